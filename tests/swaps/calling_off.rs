//! Swaps that are called off before their second lock is signed, and those that no longer can be.

use std::fs;

use super::ledger::assert_exact;
use super::outside::{buy_external, pay};
use super::*;

const BUY: &str = "buy --btc 0.01";
const SELL: &str = "sell --coins 10";

/// Starts coins-first swaps, and puts their first locks in a block. They are short of their depth,
/// so no second lock is signed.
fn start_and_lock<const N: usize>(net: &Network, orders: [&str; N]) -> [String; N] {
    let ids = orders.map(|order| start(&net.node(TAKER), order));
    await_pulsar_mempools(net, N);
    net.generate(1);
    ids
}

fn cancel(party: &Pulsar, id: &str) -> Value {
    party.json(&format!("swap cancel {id}"))
}

#[test]
fn either_side_calls_off_a_buy_or_a_sale_with_no_bitcoin_block_mined() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let (before, height) = ([Funds::of(&maker), Funds::of(&taker)], bitcoin_height(&net));
    let ids = start_and_lock(&net, [BUY, BUY, SELL, SELL]);
    let ids = ids.each_ref().map(String::as_str);
    for (party, id) in [&taker, &maker, &taker, &maker].into_iter().zip(ids) {
        assert!(cancel(party, id)["called_off"].is_string());
    }
    await_pulsar_mempools(&net, 4);
    net.generate(3);

    let (buy, sale) = ((&maker, &taker), (&taker, &maker));
    for (id, (seller, buyer)) in ids.into_iter().zip([buy, buy, sale, sale]) {
        let (refunded, cancelled) = (show(seller, id), show(buyer, id));
        assert_eq!(
            (text(&refunded["state"]), text(&cancelled["state"])),
            ("refunded", "cancelled")
        );
        for swap in [refunded, cancelled] {
            assert!(swap["released"] == true && swap["called_off"].is_string(), "{swap}");
        }
    }
    assert_eq!((bitcoin_height(&net), mempool(&net)), (height, vec![]));
    let status = maker.json("maker status");
    assert_eq!((number(&status["open_swaps"]), number(&status["unanswered_sats"])), (0, 0));
    assert_exact(&net, before, &ids);
}

#[test]
fn on_edition_1_coins_wait_for_their_time_out_and_btc_is_still_released() {
    let net = Network::with("--manual --rules 1");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let [buy, sale] = start_and_lock(&net, [BUY, SELL]);
    for id in [&buy, &sale] {
        cancel(&taker, id);
        cancel(&maker, id);
    }

    // The buyer calls off a payment that it cannot take back itself.
    let paid = buy_external(&taker, "0.01");
    pay(&net, &taker, &paid, "0.01");
    cancel(&taker, &paid);
    await_state(&maker, &paid, "cancelled");
    settle(&net, &[TAKER], &[&paid], "refunded");

    let lock = show(&maker, &buy)["pulsar"].take();
    mine_to(&net, number(&lock["refund_height"]));
    net.generate(number(&lock["grace"]) - 1);
    for (id, seller, buyer) in [(&buy, &maker, &taker), (&sale, &taker, &maker)] {
        assert_eq!(show(buyer, id)["released"], false);
        assert_eq!(show(seller, id)["state"], "awaiting_refund");
    }
    settle(&net, &[MAKER], &[&buy], "refunded");
    settle(&net, &[TAKER], &[&sale], "refunded");
    assert_exact(&net, before, &[&buy, &sale, &paid]);
}

#[test]
fn nothing_is_released_once_the_second_lock_is_signed() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = [Funds::of(&maker), Funds::of(&taker)];
    let paid = start(&taker, "buy --btc 0.01 --pay-first");
    next_transaction(&net, "");
    let [buy, sale] = start_and_lock(&net, [BUY, SELL]);
    net.mine(1);
    await_pulsar_mempools(&net, 1);
    net.generate(2);
    await_mempool(&net, 2);

    // Each second lock is out, and none is deep.
    let swaps = [(&paid, &taker, &maker), (&buy, &maker, &taker), (&sale, &taker, &maker)];
    for (id, first, second) in swaps {
        cancel(first, id);
        cancel(second, id);
    }
    // Even a lock that has been taken back was once signed.
    settle(&net, &[TAKER], &[&buy], "cancelled");
    settle(&net, &[MAKER], &[&sale], "cancelled");
    for (id, first, second) in swaps {
        assert_eq!(show(second, id)["released"], false);
        assert_eq!(show(first, id)["state"], "awaiting_refund");
    }
    assert_eq!(show(&maker, &paid)["state"], "awaiting_refund");

    net.mine_empty(432);
    settle(&net, &[MAKER], &[&paid, &buy], "refunded");
    settle(&net, &[TAKER], &[&paid, &sale], "refunded");
    for (party, funds) in [&maker, &taker].into_iter().zip(before) {
        funds.assert_held_by(party, 2);
    }
}

#[test]
fn a_restored_or_recovered_swap_releases_nothing() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let path = |name: &str| net.dir().join(name).display().to_string();
    let [restored] = start_and_lock(&net, [BUY]);
    taker.json(&format!("backup {}", path("backup")));
    net.kill(Service::Participant(TAKER));
    fs::remove_dir_all(taker.dir()).unwrap();
    taker.json(&format!("restore {}", path("backup")));
    net.up();
    await_ready(&taker);

    let [recovered, found, intact] = start_and_lock(&net, [BUY; 3]);
    let paid = buy_external(&taker, "0.01");
    for (index, id) in [(TAKER, &recovered), (MAKER, &paid)] {
        net.node(index).json(&format!("swap export {id} {}", path(id)));
        forget(&net, index, id);
        net.node(index).json(&format!("swap recover {}", path(id)));
    }
    forget(&net, TAKER, &found);
    taker.json("swap recover");
    pay(&net, &taker, &paid, "0.01");
    net.mine(1);

    // The lost bridge may have signed the second lock of any of these.
    let lost = [(&taker, &restored), (&taker, &recovered), (&taker, &found), (&maker, &paid)];
    for (party, id) in lost {
        cancel(party, id);
    }
    cancel(&taker, &intact);
    settle(&net, &[MAKER], &[&intact], "refunded");
    for (party, id) in lost {
        assert_eq!(show(party, id)["released"], false);
    }
    for id in [&restored, &recovered, &found] {
        assert_eq!(show(&maker, id)["pulsar"]["spend_txid"], Value::Null);
    }
    assert_eq!(show(&taker, &paid)["bitcoin"]["spend_txid"], Value::Null);
}

/// Restarts a bridge without the record of one swap.
fn forget(net: &Network, party: usize, id: &str) {
    net.kill(Service::Bridge(party));
    fs::remove_file(net.node(party).dir().join(format!("bridge/swaps/{id}.json"))).unwrap();
    net.restart(Service::Bridge(party));
    await_ready(&net.node(party));
}
