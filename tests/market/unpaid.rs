//! A maker keeps only so many swaps that nobody has paid.

use std::fs;

use super::stranger::{Kind, Stranger};
use super::*;

const KEPT: usize = 256;

#[test]
fn a_flood_of_unpaid_swaps_is_bounded_and_a_forgotten_buyer_is_served_once_it_pays() {
    let net = open_market(2, &[]);
    let (maker, taker, stranger) = (net.node(MAKER), net.node(TAKER), Stranger::new(&net));
    let honest = taker.json("swap buy --btc 0.001 --external --yes");
    let id = text(&honest["id"]).to_owned();
    let forgotten = stranger.open(Kind::PayFirst, SMALLEST).unwrap();
    // These two are now the oldest, and their offers have expired.
    net.advance_clock(121);
    net.generate(1);

    at_once(0..8, |_| (0..34).for_each(|_| drop(stranger.open(Kind::PayFirst, SMALLEST).unwrap())));
    wait_until("the oldest to go", || maker.json("maker status")["unpaid_swaps"] == KEPT);
    let kept = states(&maker);
    assert_eq!(kept.len(), KEPT);
    assert!(!kept.contains_key(&id) && !kept.contains_key(&forgotten.id));
    // Each has its file and a copy.
    let files = || fs::read_dir(maker.dir().join("bridge/swaps")).unwrap().count();
    wait_until("the files to be bounded", || files() <= 2 * KEPT);

    // The last two are real outputs, and one has the right amount, but neither pays this swap.
    let txid = pay(&net, &honest["address"], SMALLEST);
    net.mine(1);
    let invented = format!("{}:0", "ab".repeat(32));
    for payment in ["", "paid", &invented, &format!("{txid}:0"), &format!("{txid}:1")] {
        assert!(stranger.reopen(&forgotten, payment).is_err(), "{payment}");
    }
    assert_refused(&maker, &format!("swap show {}", forgotten.id), "there is no swap");

    wait_until("the reopening", || maker.try_json(&format!("swap show {id}")).is_ok());
    complete(&net, &[id]);
}
