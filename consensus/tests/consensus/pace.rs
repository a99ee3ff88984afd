//! The threshold, the spacing that it keeps, and each pool's share of the slots.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

const MAXIMUM: &str =
    "115792089237316195423570985008687907853269984665640564039457584007913129639935";

fn tau(text: &str) -> Threshold {
    text.parse().unwrap()
}

#[test]
fn the_threshold_follows_the_span_within_its_swing_and_its_bounds() {
    let p = Parameters::default();
    let next = |previous, span, gaps| tau(previous).adjusted(&p, span, gaps).to_string();
    assert_eq!(next("1000000", 12_000, 100), "1000000");
    assert_eq!(next("1000000", 12_005, 100), "1000416");
    assert_eq!(next("1000000", 11_995, 100), "999583");
    assert_eq!(next("1000000", u64::MAX, 100), "1001000");
    assert_eq!(next("1000000", 100, 100), "999000");
    assert_eq!(next("1000000", 0, 0), "1000000");
    assert_eq!(next("1000", 1, 1), "1000");
    assert_eq!(next("1000", 999, 1), "1001");
    assert_eq!(next(MAXIMUM, u64::MAX, 1), MAXIMUM);

    assert_eq!(tau("1000000").rescaled(Amount(1), Amount(3)), tau("333333"));
    assert_eq!(tau("1000000").rescaled(Amount(1), Amount(u64::MAX)), tau("1000"));
    assert_eq!(tau(MAXIMUM).rescaled(Amount(u64::MAX), Amount(1)), tau(MAXIMUM));
    for refused in ["999", "", "-5", "1e9", &format!("{MAXIMUM}0")] {
        assert_eq!(refused.parse::<Threshold>(), Err(ThresholdError));
    }
}

#[test]
fn a_pool_leads_with_an_output_strictly_below_its_bound() {
    let output = |value: u16| {
        let mut bytes = [0; 32];
        bytes[30..].copy_from_slice(&value.to_be_bytes());
        VrfOutput(bytes)
    };
    assert!(tau("1000").admits(&output(2_999), Amount(3)));
    assert!(!tau("1000").admits(&output(3_000), Amount(3)));
    assert!(tau(MAXIMUM).admits(&VrfOutput([0xff; 32]), Amount(2)));
}

#[test]
fn a_chain_steers_by_its_last_gaps_and_rescales_when_the_stake_changes() {
    let mut file = file();
    // A wide swing, so that the exact span shows.
    file.parameters = Parameters { threshold_window: 4, threshold_swing: 2, ..parameters() };
    let mut chain = Chain::of(file);
    chain.earliest_slot = GENESIS_TIME + 10_000;
    let mut slots = Vec::new();
    for height in 1..=4 * EPOCH {
        let total = |chain: &Chain| chain.view().snapshot(chain.epoch()).unwrap().unwrap();
        let (before, old_total) = (chain.threshold(), total(&chain).effective);
        let block = if height == 3 { chain.slash(2) } else { chain.extend(Vec::new()).unwrap() };
        slots.push(block.link.slot);
        let window = &slots[slots.len().saturating_sub(5)..];
        let (span, gaps) = (block.link.slot - window[0], window.len() as u64 - 1);

        let unslashed = chain.producers.iter().map(|p| chain.leader(chain.epoch(), p.pool));
        let new_total = Amount::sum(unslashed.map(|leader| leader.unwrap().effective)).unwrap();
        assert_eq!(total(&chain).effective, new_total);
        let steered = before.adjusted(chain.network.parameters(), span, gaps);
        assert_eq!(chain.threshold(), steered.rescaled(old_total, new_total), "block {height}");
    }
}

const SPACING: u64 = 4;
const LONG_EPOCH: u64 = 100;

/// Makes 10,000 blocks. A slot can have several leaders and each counts, since which of them keeps
/// its block is for chain selection to say.
fn assert_fair_and_on_pace(chain: &mut Chain) {
    let (mut led, mut weights) = ([0.0; 3], [0.0; 3]);
    let mut slots = vec![chain.tip.slot];
    for _ in 0..10_000 {
        let election = |p: &Producer| {
            LeaderElection::new(&chain.network, &chain.state, p.pool).unwrap().unwrap()
        };
        let elections: Vec<_> = chain.producers.iter().map(election).collect();
        let slot = chain.extend(Vec::new()).unwrap().link.slot;
        for (n, election) in elections.iter().enumerate() {
            led[n] += f64::from(u8::from(election.wins(&chain.producers[n].vrf, slot)));
            weights[n] += election.leader.effective.0 as f64;
        }
        slots.push(slot);
    }
    let shares = |values: [f64; 3]| values.map(|value| value / values.iter().sum::<f64>());
    for (found, expected) in shares(led).into_iter().zip(shares(weights)) {
        let deviation = (expected * (1.0 - expected) / 10_000.0).sqrt();
        assert!((found - expected).abs() < 4.0 * deviation, "a share of {found} for {expected}");
    }
    let error =
        |blocks: usize| (slots[blocks] - slots[0]) as f64 / (blocks as u64 * SPACING) as f64 - 1.0;
    assert!(error(10_000).abs() < 0.05, "the spacing is off by {}", error(10_000));
    // Steering alone would take 2,300 blocks to absorb a tenfold change.
    assert!(error(500).abs() < 0.2, "the first blocks are off by {}", error(500));
}

#[test]
fn shares_follow_effective_stake_and_the_pace_holds_when_stake_changes_tenfold() {
    let parameters = Parameters {
        block_spacing: SPACING,
        epoch: LONG_EPOCH,
        cool_down: 3 * LONG_EPOCH,
        saturation_pools: 8,
        subsidies: vec![Amount::coins(1)],
        ..parameters()
    };
    let pledges = [1_000_000, 3_000_000, 6_000_000].map(Amount::coins);
    let mut chain = Chain::of(network_file(parameters, &pledges, None));
    let enter_second_next_epoch = |chain: &mut Chain| {
        chain.run_to((chain.epoch() + 2) * LONG_EPOCH);
        let total = |epoch| chain.view().snapshot(epoch).unwrap().unwrap().effective.0 as f64;
        total(chain.epoch()) / total(chain.epoch() - 1)
    };
    assert_fair_and_on_pace(&mut chain);

    // The first pool goes far past saturation, which is 50 million coins.
    let delegations = [(0, 200_000_000), (1, 30_000_000), (2, 11_000_000)]
        .map(|(n, coins)| chain.delegate(chain.pool_id(n), Amount::coins(coins)));
    assert!((9.5..10.5).contains(&enter_second_next_epoch(&mut chain)));
    assert_fair_and_on_pace(&mut chain);

    delegations.into_iter().for_each(|id| chain.unstake(id, Portion::All));
    assert!((0.095..0.105).contains(&enter_second_next_epoch(&mut chain)));
    assert_fair_and_on_pace(&mut chain);
    chain.audit();
}
