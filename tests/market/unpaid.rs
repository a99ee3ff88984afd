//! A maker keeps only so many swaps that nobody has paid.

use std::fs;

use super::stranger::{Kind, Stranger, await_lock};
use super::*;

const KEPT: usize = 256;

#[test]
fn a_flood_of_unpaid_swaps_is_bounded_and_a_forgotten_buyer_is_served_once_it_pays() {
    let net = open_market(2, &[]);
    let (maker, taker, stranger) = (net.node(MAKER), net.node(TAKER), Stranger::new(&net));
    let honest = taker.json("swap buy --btc 0.001 --external --yes");
    let id = text(&honest["id"]).to_owned();
    let forgotten = stranger.open(Kind::PayFirst, SMALLEST).unwrap();
    let [_, _, sale] = [LARGEST; 3].map(|sats| stranger.open(Kind::Sale, sats).unwrap());
    assert!(!sale.offer.reserves);
    // The three that reserve nothing are now the oldest, and their offers have expired.
    net.advance_clock(121);
    net.generate(1);

    at_once(0..8, |_| (0..34).for_each(|_| drop(stranger.open(Kind::PayFirst, SMALLEST).unwrap())));
    wait_until("the oldest to go", || maker.json("maker status")["unpaid_swaps"] == KEPT);
    let kept = states(&maker);
    assert_eq!(kept.len(), KEPT + 2, "the two reserved sales stay");
    assert!([&id, &forgotten.id, &sale.id].iter().all(|&id| !kept.contains_key(id)));
    // Each has its file and a copy.
    let files = || fs::read_dir(maker.dir().join("bridge/swaps")).unwrap().count();
    wait_until("the files to be bounded", || files() <= 2 * kept.len());

    // The last two are real outputs, and one has the right amount, but neither pays these swaps.
    let txid = pay(&net, &honest["address"], SMALLEST);
    net.mine(1);
    let invented = format!("{}:0", "ab".repeat(32));
    for payment in ["", "paid", &invented, &format!("{txid}:0"), &format!("{txid}:1")] {
        for swap in [&forgotten, &sale] {
            assert!(stranger.reopen(swap, payment).is_err(), "{payment}");
        }
    }
    assert_refused(&maker, &format!("swap show {}", forgotten.id), "there is no swap");

    wait_until("the reopening", || maker.try_json(&format!("swap show {id}")).is_ok());
    complete(&net, &[id]);

    // A sale is reopened by its lock, and not by the change beside that.
    let txid = stranger.lock([&sale]);
    assert!(stranger.reopen(&sale, &format!("{txid}:1")).is_err());
    stranger.reopen(&sale, &format!("{txid}:0")).unwrap();
    await_lock(&net, &sale, "bitcoin");
}
