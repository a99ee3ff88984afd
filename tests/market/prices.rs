//! A maker loses neither on its fees, nor to a taker who waits to see where the price goes.

use super::ledger::{Sums, assert_books};
use super::stranger::{Kind, Opened, Stranger, await_lock};
use super::*;
use crate::harness::wait_for;
use crate::swaps::{show, start};

#[test]
fn the_smallest_swaps_at_20_sats_a_vbyte_pay_the_makers_fees() {
    let net = open_market(2, &[("min_sats_per_vbyte", 20)]);
    let (taker, before) = (net.node(TAKER), Sums::held(&net));
    let orders = [
        "buy --btc 0.001",
        "buy --coins 1",
        "buy --btc 0.001 --pay-first",
        "buy --coins 1 --pay-first",
        "sell --btc 0.001",
        "sell --coins 1.05",
    ];
    complete(&net, &orders.map(|order| start(&taker, order)));

    for entry in assert_books(&net, before) {
        let quoted = number(&show(&taker, &entry.id)["maker_fee_sats"]) as i64;
        assert!(entry.fees.sats > 20 * 130, "{entry:?}");
        assert!(entry.net.worth() > 0, "{entry:?}");
        // A transaction that just misses a block is replaced at a slightly higher fee.
        assert!(quoted.abs_diff(entry.fees.worth()) * 10 < quoted as u64, "{quoted}: {entry:?}");
    }
}

#[track_caller]
fn assert_called_off_for_the_price(net: &Network, swap: &Opened) -> Value {
    let shown = wait_for("the maker to decide", || {
        let shown = show(&net.node(MAKER), &swap.id);
        assert!(shown["bitcoin"]["spend_txid"].is_null(), "{shown:#}");
        Some(shown).filter(|shown| shown["called_off"].is_string())
    });
    assert!(text(&shown["called_off"]).contains("price"), "{shown:#}");
    shown
}

#[test]
fn a_lock_on_time_is_filled_at_any_price_and_a_late_one_only_if_the_price_allows() {
    let net = open_market(2, &[]);
    let (maker, stranger, opened_at) = (net.node(MAKER), Stranger::new(&net), height(&net));
    let set_price = |price| maker.json(&format!("maker set --price {price}"));
    let await_claim = |buy: &Opened| {
        wait_until("the maker's claim", || {
            let shown = show(&maker, &buy.id);
            assert!(shown["called_off"].is_null(), "{shown:#}");
            shown["bitcoin"]["spend_txid"].is_string()
        });
    };
    let open = |kind| stranger.open(kind, 1_000_000).unwrap();
    let (buys, sales) = ([Kind::Buy; 3].map(open), [Kind::Sale; 3].map(open));
    let paying_first = open(Kind::PayFirst);
    // A taker of the first release is told no deadline, and has the same one.
    let released = stranger.open_as_released(Kind::Buy, 1_000_000).unwrap();
    let deadlines = [&sales[0], &paying_first, &buys[0]].map(|it| u64::from(it.offer.pay_by));
    assert_eq!(deadlines, [6, 6, 24].map(|blocks| opened_at + blocks));

    set_price(PRICE / 2);
    mine_to(&net, opened_at + 5);
    stranger.lock([&sales[0]]);
    await_lock(&net, &sales[0], "bitcoin");

    // Each of these is in the last block that is on time.
    set_price(PRICE * 2);
    stranger.pay(&paying_first);
    net.mine(1);
    await_lock(&net, &paying_first, "pulsar");
    mine_to(&net, opened_at + 23);
    stranger.pay(&buys[0]);
    net.mine(1);
    await_claim(&buys[0]);

    stranger.pay(&released);
    net.mine(1);
    assert_called_off_for_the_price(&net, &released);
    mine_to(&net, opened_at + 45);
    stranger.pay(&buys[1]);
    net.mine(1);
    assert_called_off_for_the_price(&net, &buys[1]);
    stranger.lock([&sales[1]]);
    await_lock(&net, &sales[1], "bitcoin");

    set_price(PRICE / 2);
    stranger.pay(&buys[2]);
    net.mine(1);
    await_claim(&buys[2]);
    stranger.lock([&sales[2]]);
    assert!(assert_called_off_for_the_price(&net, &sales[2])["bitcoin"]["lock_txid"].is_null());
    wait_until("the release", || show(&maker, &sales[2].id)["released"] == true);
}
