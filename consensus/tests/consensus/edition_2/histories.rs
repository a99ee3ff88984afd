//! Random operations, evidence and reorgs across a random schedule of upgrades.

use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use super::recorded::*;
use super::threshold_model::heights_at_the_ceiling;
use crate::chain::*;
use crate::histories::{History, accounts, config};
use crate::plan::{BlockPlan, Plan, plans};

/// Edition 2 from any place in an epoch, perhaps with a second upgrade, and with windows from one
/// block to several epochs.
fn schedules(file: NetworkFile) -> impl Strategy<Value = NetworkDefinition> {
    let ceilings = || select(vec!["1", "1.1", "1.1", "off"]);
    let first = (prop_oneof![1 => Just(1), 2 => 2..=4 * EPOCH], ceilings());
    let second = option::of((1..=8 * EPOCH, ceilings()));
    (first, second, 1..=3 * EPOCH).prop_map(move |(first, second, threshold_window)| {
        let mut definition = NetworkDefinition::from(file.clone());
        definition.file.parameters.threshold_window = threshold_window;
        definition.file.parameters.threshold_swing = 8;
        let second = second.map(|(later, ceiling)| (first.0 + later, ceiling));
        for (height, ceiling) in [first].into_iter().chain(second) {
            definition.file = with_edition_2(definition.file, height);
            definition.ceilings.insert(height, ceiling.parse().unwrap());
        }
        definition
    })
}

/// Whether slashing the nth pool would leave less than a twentieth of T to lead. Edition 2 does not
/// rescale τ for that, so the search for the next leader could take billions of slots.
fn would_stall(chain: &Chain, accused: usize) -> bool {
    let pools = accounts(chain).0;
    let is_left = |pool| pool != pools[accused % pools.len()] && !chain.pool(pool).slashed;
    [chain.epoch(), chain.epoch() + 1].into_iter().any(|epoch| {
        let stake = |pool: &PoolId| chain.leader(epoch, *pool).map_or(0, |l| l.effective.0);
        let left: u64 = pools.iter().filter(|pool| is_left(**pool)).map(stake).sum();
        left < pools.iter().map(stake).sum::<u64>().div_ceil(20)
    })
}

/// Runs the plan, and keeps the sums as a store does: from each block's changes and undo alone.
fn run_keeping_sums(definition: NetworkDefinition, plan: &Plan) -> Recorded {
    let mut history = History::new(definition, plan);
    let mut sums = BucketSums::of_memory(&history.chain.state);
    let assert_fresh = |sums: &BucketSums, state: &Changes| {
        let fresh = Manifest::new(&BucketSums::of_memory(state));
        assert!(Manifest::new(sums) == fresh, "the kept sums differ from fresh ones");
    };
    for block in &plan.blocks {
        let accused = block.accused.filter(|(pool, _)| !would_stall(&history.chain, *pool));
        let connected = history.extend(&BlockPlan { accused, ..block.clone() });
        if let Some(committed) = &connected.committed {
            assert!(Manifest::new(&sums) == committed.manifest, "the kept sums are not committed");
        }
        sums.apply(&connected.delta);
        if block.then_disconnect > 0 {
            assert_fresh(&sums, &history.chain.state);
        }
        for undone in (0..block.then_disconnect).map_while(|_| history.disconnect()) {
            sums.apply(&Delta { changes: undone.delta.undo, undo: undone.delta.changes });
        }
    }
    assert_fresh(&sums, &history.chain.state);
    Recorded { blocks: history.blocks().cloned().collect(), chain: history.chain }
}

fn assert_headers_agree(chain: &Recorded) {
    let first = chain.network.first_commitment().unwrap();
    if first == 1 {
        chain.checked();
    }
    for height in first..=chain.tip.height {
        // The first start runs to the tip, and each other one past the next commitment.
        let length = if height == first { usize::MAX } else { EPOCH as usize + 1 };
        let rest = &chain.blocks[height as usize..];
        assert_follows(chain.resumed(height), &rest[..rest.len().min(length)]);
    }
}

fn run(definition: NetworkDefinition, plan: &Plan) {
    let chain = run_keeping_sums(definition, plan);
    heights_at_the_ceiling(&chain);
    assert_headers_agree(&chain);
}

/// Stakes from one atom to a quarter of 2^64.
fn extreme_file() -> NetworkFile {
    let parameters = Parameters {
        genesis_supply: Amount(u64::MAX - (1 << 62)),
        subsidies: vec![Amount(1 << 56)],
        subsidy_period: 1 << 6,
        saturation_pools: 1,
        minimum_pledge: Amount(1),
        ..parameters()
    };
    network_file(parameters, &[Amount(1), Amount(1 << 40), Amount(1 << 62)], None)
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_histories_agree_on_sums_thresholds_and_headers(
        definition in schedules(file()),
        plan in plans(46),
    ) {
        run(definition, &plan);
    }

    #[test]
    fn random_histories_with_the_largest_supply_agree_too(
        definition in schedules(extreme_file()),
        plan in plans(62),
    ) {
        run(definition, &plan);
    }
}
