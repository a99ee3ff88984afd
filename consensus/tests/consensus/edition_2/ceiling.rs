//! The ceiling on τ, and the total stake T.

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;
use ruint::aliases::U512;

use super::recorded::*;
use super::threshold_model::{heights_at_the_ceiling, number};
use crate::chain::*;

const WINDOW: u64 = 4;
/// How many blocks of edition 2 have no ceiling.
const UNBOUNDED: u64 = 2 + WINDOW;

/// A late block raises τ by a tenth.
fn steerable(upgrade: u64, ceiling: Option<&str>) -> Recorded {
    let parameters = Parameters { threshold_window: WINDOW, threshold_swing: 10, ..parameters() };
    Recorded::of(definition(parameters, upgrade, ceiling))
}

fn thresholds(chain: &Recorded) -> Vec<Threshold> {
    chain.blocks.iter().map(|block| block.link.threshold).collect()
}

#[test]
fn a_threshold_one_above_the_ceiling_is_invalid() {
    let mut chain = steerable(1, None);
    chain.dawdle_to(9);
    assert_eq!(heights_at_the_ceiling(&chain).last(), Some(&10));

    // T is the same in epochs 0 and 1, so it cancels.
    let highest = (4..=7).map(|height| chain.block(height).link.threshold).max().unwrap();
    let ceiling = number(highest) * U512::from(11) / U512::from(10);
    let claiming = |threshold: U512| {
        let producer = &chain.producers[0];
        let mut block = chain.block_by(producer, Body::default());
        block.header.threshold = threshold.to_string().parse().unwrap();
        block.seal(&chain.network, &producer.kes);
        let alone =
            chain.checked().extend(&[block.header.clone()], &[], &SignatureCache::default());
        let verdict = chain.judge_block(block);
        assert_eq!(alone.map(drop), verdict.clone().map_err(HeaderError::from));
        verdict
    };
    assert_eq!(claiming(ceiling), Ok(()));
    assert_eq!(claiming(ceiling + U512::ONE), Err(Violation::WrongThreshold));
    assert_eq!(claiming(ceiling - U512::ONE), Err(Violation::WrongThreshold));
}

#[test]
fn the_ceiling_starts_once_its_window_holds_only_blocks_of_edition_2() {
    for upgrade in [1, 2, EPOCH, EPOCH + 1, EPOCH + 3] {
        let first = upgrade + UNBOUNDED;
        let [mut free, mut capped] = [Some("off"), None].map(|text| steerable(upgrade, text));
        free.dawdle_to(first);
        capped.dawdle_to(first);
        assert_eq!(heights_at_the_ceiling(&capped).first(), Some(&first));

        let (free, capped) = (thresholds(&free), thresholds(&capped));
        let (free, capped) = (free.split_last().unwrap(), capped.split_last().unwrap());
        assert_eq!(free.1, capped.1);
        assert!(free.0 > capped.0);
    }
}

#[test]
fn by_default_the_first_1100_blocks_have_no_ceiling() {
    let file = network_file(Parameters::default(), &[Amount::coins(50_000)], None);
    let network = Network::new(with_edition_2(file, 5_000)).unwrap();
    let rate = |text: &str| LeaderRate { threshold: text.parse().unwrap(), stake: Amount(7) };
    let after = |height| {
        let block =
            Retarget { height, slot: 120 * height, rate: rate("9000"), next_stake: Amount(7) };
        let earlier = |at| {
            assert!((height - 1_099..=height - 1_000).contains(&at));
            Ok::<_, StorageError>(rate(if at == height - 1_099 { "2000" } else { "1000" }))
        };
        block.next_threshold(&network, |at| Ok(120 * at), earlier).unwrap().to_string()
    };
    assert_eq!([after(6_098), after(6_099)], ["9000", "2200"]);
}

#[test]
fn the_factor_is_the_upgrades_and_off_is_edition_1() {
    let after = |upgrade, ceiling| {
        let mut chain = steerable(upgrade, ceiling);
        chain.dawdle_to(4 * EPOCH);
        (heights_at_the_ceiling(&chain).len(), thresholds(&chain))
    };
    let edition_1 = after(1_000, None);
    assert_eq!(edition_1.0, 0);
    assert_eq!(after(1, Some("off")), edition_1);
    assert_eq!(after(1, Some("2")), edition_1);
    assert_eq!(after(1, None), after(1, Some("1.1")));

    let tips = ["1", "1.1", "1.2", "off"].map(|text| after(1, Some(text)).1.pop());
    assert!(tips.is_sorted_by(|a, b| a < b));
}

#[test]
fn a_later_upgrade_sets_the_ceiling_from_the_block_after_its_first() {
    let mut definition = steerable(1, None).network.definition().clone();
    definition.file = with_edition_2(with_edition_2(definition.file, 10), 15);
    definition.ceilings.insert(10, Ceiling::Off);
    let mut chain = Recorded::of(definition);
    chain.dawdle_to(17);

    // The entry at 15 has no key, which means the default. Its window may reach back before it.
    let capped = heights_at_the_ceiling(&chain);
    assert_eq!(Vec::from_iter((10..=16).filter(|height| capped.contains(height))), [10, 16]);
    chain.checked();
}

#[test]
fn the_ceiling_holds_the_product_of_threshold_and_stake() {
    let mut chain = steerable(1, Some("1"));
    let (pool, owner) = (chain.pool_id(0), user_key(1).public_key());
    let amount = Amount::coins(27_000_000);
    chain.add_operation(Operation::Delegate { pool, owner, amount }, &user_key(1));
    let delegation = DelegationId::created_by(chain.block(1).block.txids().nth(1).unwrap());
    chain.dawdle_to(2 * EPOCH);
    chain.dawdle();
    let unstake = Operation::Unstake { delegation, portion: Portion::All, to: user(1) };
    chain.add_operation(unstake, &user_key(1));
    chain.dawdle_to(5 * EPOCH);
    assert!(heights_at_the_ceiling(&chain).ends_with(&Vec::from_iter(24..=31)));

    // The stake is tenfold in epochs 2 and 3, and τ may rise again when it has left.
    let tau = |epoch| number(chain.block(epoch * EPOCH + 1).link.threshold);
    assert!(tau(2) * U512::from(5) < tau(1));
    assert!(tau(3) * U512::from(5) < tau(4));
}

#[test]
fn a_slashing_rescales_the_threshold_only_below_the_upgrade() {
    let after_slashing = |upgrade| {
        let mut chain = Recorded::upgraded_at(upgrade);
        chain.grow_to(2);
        chain.add_slashing(2);
        let percent = number(chain.threshold()) * U512::from(100) / number(chain.tip.threshold);
        chain.grow_to(3 * EPOCH);
        assert!(heights_at_the_ceiling(&chain).is_empty());
        percent.to::<u64>()
    };
    for upgrade in [1, 3] {
        assert!((99..=100).contains(&after_slashing(upgrade)));
    }
    for upgrade in [4, EPOCH, EPOCH + 1, EPOCH + 2] {
        assert!((149..=150).contains(&after_slashing(upgrade)));
    }
}

#[test]
fn a_slashing_does_not_lift_the_ceiling() {
    let mut spared = steerable(1, None);
    spared.dawdle_to(EPOCH + 1);
    spared.dawdle();
    let mut slashed = spared.clone();
    slashed.add_slashing(2);
    spared.producers.pop();
    for chain in [&mut spared, &mut slashed] {
        chain.dawdle_to(3 * EPOCH);
        assert!(heights_at_the_ceiling(chain).contains(&10));
    }
    assert_eq!(thresholds(&slashed), thresholds(&spared));
}
