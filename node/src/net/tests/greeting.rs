//! Greetings of this release, of the first, and of later ones.

use pulsar_consensus::{BlockId, Ceiling, KNOWN_RULES, Network, Upgrade, encode};

use crate::fixtures::upgraded;
use crate::net::greeting::{Agreement, features};
use crate::net::wire::{Features, Hello, MAX_HELLO, MAX_UPGRADES};

fn hello(network: &Network) -> Hello {
    let (genesis, features) = (network.genesis_id(), features(network));
    Hello { genesis, port: Some(9641), agent: "a".repeat(64), features }
}

/// A network with upgrades at the heights 10, 20 and so on.
fn with_upgrades(count: u64) -> Network {
    let mut file = upgraded(10).network.file().clone();
    let first = file.upgrades[0];
    file.upgrades.extend((2..=count).map(|n| Upgrade { height: 10 * n, ..first }));
    Network::new(file).unwrap()
}

#[test]
fn the_first_release_has_edition_1_and_reads_the_start_of_our_greeting() {
    let ours = hello(&with_upgrades(1));
    let released = encode(&(ours.genesis, ours.port, &ours.agent));
    assert!(encode(&ours).starts_with(&released));
    assert_eq!(Hello::decode(&released), Some(Hello { features: Features::RELEASED, ..ours }));
    let agreement = Agreement::with(&with_upgrades(2), &Features::RELEASED);
    assert_eq!(agreement, Agreement { ends_at: 10, unknown_upgrade: None, is_stated: false });
}

#[test]
fn a_longer_greeting_of_a_later_release_is_read_and_one_that_is_cut_short_is_not() {
    let network = with_upgrades(1);
    let mut later = hello(&network);
    let upgrade = Upgrade { height: 500, rules: KNOWN_RULES + 1, block_size: 1_000_000 };
    later.features.upgrades.as_mut().unwrap().push((upgrade, Ceiling::Off));
    (later.features.edition, later.features.messages) = (KNOWN_RULES + 1, 200);
    let bytes = encode(&later);
    assert_eq!(Hello::decode(&[&bytes[..], &[7; 100]].concat()).as_ref(), Some(&later));
    assert_eq!(Hello::decode(&bytes[..bytes.len() - 1]), None);

    assert!(later.features.knows_snapshots());
    let agreement = Agreement::with(&network, &later.features);
    assert_eq!((agreement.ends_at, agreement.unknown_upgrade), (500, Some(500)));
}

#[test]
fn a_greeting_with_any_number_of_upgrades_fits_the_bound_of_the_first_release() {
    assert_eq!(MAX_HELLO, 1_000);
    let ours = hello(&with_upgrades(200));
    assert!(encode(&ours).len() <= MAX_HELLO);
    assert_eq!(Hello::decode(&encode(&ours)), Some(ours));
}

#[test]
fn peers_with_more_upgrades_than_a_greeting_holds_still_find_where_they_part() {
    let count = MAX_UPGRADES as u64 + 8;
    let [fewer, more] = [count, count + 1].map(with_upgrades);
    let parting = |ours, theirs| {
        let agreement = Agreement::with(ours, &features(theirs));
        (agreement.ends_at, agreement.unknown_upgrade)
    };
    let last = 10 * (count + 1);
    assert_eq!(parting(&more, &more), (u64::MAX, None));
    assert_eq!(parting(&more, &fewer), (last, None));
    assert_eq!(parting(&fewer, &more), (last, Some(last)));
}

#[test]
fn a_count_of_upgrades_that_the_greeting_cannot_hold_is_refused() {
    let start = (BlockId::ZERO, None::<u16>, "agent", KNOWN_RULES, 21_u8);
    assert!(Hello::decode(&encode(&(start, Some(0_u32)))).is_some());
    assert_eq!(Hello::decode(&encode(&(start, Some(u32::MAX)))), None);
}

#[test]
fn an_upgrade_at_height_0_still_leaves_genesis_in_common() {
    let upgrade = Upgrade { height: 0, rules: 2, block_size: 0 };
    let peer = Features { upgrades: Some(vec![(upgrade, Ceiling::Off)]), ..Features::RELEASED };
    assert_eq!(Agreement::with(&with_upgrades(1), &peer).ends_at, 1);
}
