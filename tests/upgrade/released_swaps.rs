//! Swaps with the first release. `PULSAR_RELEASED` names its `pulsar` program.

use serde_json::json;

use super::released::program;
use crate::harness::{Network, Pulsar, Service, number, text, wait_until};
use crate::market::ledger::{self, Sums, assert_books};
use crate::market::{
    assert_refused, assert_states, await_ready, complete, finish, height, mine_to, states,
};
use crate::swaps::{generate_until, mempool, start};

const MAKER: usize = 0;
const TAKER: usize = 1;
const ORDERS: [&str; 2] = ["buy --btc 0.01", "sell --coins 20"];

fn move_to_this_build(net: &Network, index: usize) {
    net.restart(Service::Participant(index));
    net.up();
    net.generate(1);
    await_ready(&net.node(index));
}

/// Completes a swap each way, and cancels one each way before any BTC is locked.
fn trade_and_cancel(net: &Network, taker: &Pulsar) {
    complete(net, &ORDERS.map(|order| start(taker, order)));

    let cancelled = ORDERS.map(|order| start(taker, order));
    for id in &cancelled {
        taker.json(&format!("swap cancel {id}"));
    }
    net.generate(1);
    time_out(net, &cancelled);
    let ([buy, sale], maker) = (cancelled.map(|id| [id]), net.node(MAKER));
    assert_states(taker, &buy, "cancelled");
    assert_states(&maker, &buy, "refunded");
    assert_states(taker, &sale, "refunded");
    assert_states(&maker, &sale, "cancelled");
}

/// Edition 1 has no release, so coins come back only at their time-out.
fn time_out(net: &Network, ids: &[String]) {
    mine_to(net, height(net) + 144);
    finish(net, &[MAKER, TAKER], ids);
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn a_released_taker_trades_with_a_new_maker() {
    let net = Network::started_by(&program(), "--manual");
    move_to_this_build(&net, MAKER);
    let (taker, before) = (net.node(TAKER).run_by(&program()), Sums::held(&net));
    // It cannot be shown the maker's fee, which is in the amounts all the same.
    assert!(number(&taker.json("swap quote buy --coins 10")["sats"]) > 1_010_000);
    trade_and_cancel(&net, &taker);
    assert_books(&net, before);

    // The new commands beside the released bridge.
    assert_eq!(net.node(TAKER).json("swap quote buy --coins 10")["flow"], "coins_first");
    for command in ["swap offers", "swap buy --btc 0.01 --external --yes"] {
        assert_refused(&net.node(TAKER), command, "restart");
    }

    net.node(MAKER).json("maker set --max-unanswered 0.015");
    start(&taker, ORDERS[0]);
    assert_refused(&taker, "swap buy --btc 0.01 --yes", "--pay-first");
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn a_new_taker_trades_with_a_released_maker() {
    let net = Network::started_by(&program(), "--manual");
    move_to_this_build(&net, TAKER);
    let (maker, taker) = (net.node(MAKER).run_by(&program()), net.node(TAKER));
    for (side, sats) in [("buy", "1010000"), ("sell", "990000")] {
        let offer = taker.json(&format!("swap offers {side} --coins 10"))[0].take();
        let stated = ["maker", "sats", "maker_fee_sats", "pay_by"].map(|key| &offer[key]);
        assert_eq!(json!(stated), json!([maker.json("maker status")["address"], sats, "0", null]));
    }
    assert_eq!(taker.json("swap offers")[0]["sats"], "1000000");
    for flag in ["--external", "--pay-first"] {
        assert_refused(&taker, &format!("swap buy --btc 0.01 {flag} --yes"), "0.1.0");
    }
    assert_eq!([&maker, &taker].map(|party| states(party).len()), [0, 0]);
    trade_and_cancel(&net, &taker);
}

#[test]
#[ignore = "needs the first release's program, in PULSAR_RELEASED"]
fn swaps_that_the_release_has_saved_finish_and_are_in_the_books() {
    let net = Network::started_by(&program(), "--manual");
    let [maker, taker] = [MAKER, TAKER].map(|index| net.node(index).run_by(&program()));
    let before = Sums::held(&net);
    let start_both = || ORDERS.map(|order| start(&taker, order));
    let await_payments = |ids: &[String]| {
        ids.iter().for_each(|id| generate_until(&net, &taker, id, "locking_btc"));
        wait_until("both locks", || {
            let waiting = mempool(&net);
            ids.iter().zip([&taker, &maker]).all(|(id, buyer)| {
                let lock = buyer.json(&format!("swap show {id}"))["bitcoin"]["lock_txid"].take();
                lock.is_string() && waiting.iter().any(|txid| txid == text(&lock))
            })
        });
    };

    // The release ends this one, and puts it in its archive.
    let archived = start(&taker, ORDERS[0]);
    complete(&net, std::slice::from_ref(&archived));
    mine_to(&net, height(&net) + 288);
    net.generate(7);
    maker.json(&format!("swap show {archived}"));

    let claiming = start_both();
    await_payments(&claiming);
    net.mine(1);
    wait_until("both claims", || mempool(&net).len() == 2);
    let paying = start_both();
    await_payments(&paying);
    let (opened, cancelled) = (start_both(), [start(&taker, ORDERS[0])]);
    taker.json(&format!("swap cancel {}", cancelled[0]));

    for index in [MAKER, TAKER] {
        net.kill(Service::Bridge(index));
    }
    for index in [MAKER, TAKER] {
        net.restart(Service::Participant(index));
    }
    net.up();
    complete(&net, &[claiming, paying, opened].concat());
    time_out(&net, &cancelled);
    assert_states(&maker, &cancelled, "refunded");

    // Only the fees of the archived swap are missing from the books.
    let (entries, books) = (ledger::entries(&net), &net.node(MAKER).json("maker status")["books"]);
    let unknown = entries.iter().find(|entry| entry.id == archived).unwrap().fees;
    let counts = ["completed_swaps", "failed_swaps", "swaps_without_fees"].map(|key| &books[key]);
    assert_eq!(counts, [7, 1, 1], "{books:#}");
    let fees = Sums::total(entries.iter().map(|entry| entry.fees));
    assert_eq!(Sums::total([Sums::read(books, "fee_"), unknown]), fees);
    let held = Sums::total([before, Sums::read(books, "net_")]);
    assert_eq!(Sums::total([Sums::held(&net), unknown]), held);
}
