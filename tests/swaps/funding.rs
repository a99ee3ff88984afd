//! A swap is accepted only if the wallet's real coins can pay its lock.

use std::{fs, thread};

use super::outside::{Exchange, output};
use super::*;
use crate::harness::proxy::Answer;

/// Pays a participant `count` coins of `sats` each, in one block.
fn pay_coins(net: &Network, party: &Pulsar, count: usize, sats: u64) {
    let coin = output(text(&party.json("wallet address --btc")["address"]), sats);
    Exchange::new(net).pay(net, &vec![coin; count]);
    net.mine(1);
}

#[track_caller]
fn assert_refused(net: &Network, party: &Pulsar, order: &str, cause: &str) {
    let open = || net.node(MAKER).json("swap list").as_array().unwrap().len();
    let before = open();
    let error = party.fails(&format!("swap {order} --yes"));
    assert!(error.contains(cause), "{error}");
    assert_eq!(open(), before, "the maker was asked to lock");
}

#[test]
fn a_buy_that_the_coins_cannot_pay_is_refused_before_the_maker_locks() {
    let net = Network::start();
    let party = newcomer(&net);
    let address = party.json("wallet address --btc")["address"].clone();
    net.bitcoin("generatetoaddress", json!([1, address]));
    net.mine(1);
    assert_refused(&net, &party, "buy --btc 0.01", "free to spend now");
    assert_refused(&net, &party, "sell --coins 20", "free to spend now");

    // Enough for the fee of one input, but not for that of five.
    pay_coins(&net, &party, 5, 200_000);
    assert_refused(&net, &party, "buy --btc 0.0099969", "free to spend now");
    // The first swap takes three coins, and its change is not there in time for the second.
    let id = start(&party, "buy --btc 0.0045");
    assert_refused(&net, &party, "buy --btc 0.0045", "free to spend now");
    settle(&net, &[MAKER, 2], &[&id], "completed");
}

#[test]
fn swaps_that_start_at_once_are_not_promised_the_same_coin() {
    let net = Network::start();
    let party = newcomer(&net);
    pay_coins(&net, &party, 1, 1_000_000);
    let buy = || party.try_json("swap buy --btc 0.006 --yes");
    let started = thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(buy)).map(|buying| buying.join().unwrap())
    });
    assert_eq!(started.iter().flatten().count(), 1, "{started:?}");
    assert_eq!(net.node(MAKER).json("swap list").as_array().unwrap().len(), 1);
}

#[test]
fn a_swap_whose_saved_lock_is_too_large_to_relay_ends() {
    let (net, proxy) = start_behind_proxy();
    let maker = net.node(MAKER);
    let id = start(&net.node(TAKER), "sell --coins 20");
    proxy.set(|call| match call.method.as_str() {
        "sendrawtransaction" => Answer::Error(-26, "tx-size".into()),
        _ => call.forward(),
    });
    generate_until(&net, &maker, &id, "locking_btc");
    wait_until("the refusal", || show(&maker, &id)["problem"].to_string().contains("tx-size"));
    net.kill(Service::Bridge(MAKER));
    // The first release signed locks of any size.
    let file = maker.dir().join("bridge/wallet.json");
    let mut wallet: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
    let lock = &mut wallet["payments"][format!("swap/{id}")][0]["transaction"];
    lock["input"][0]["script_sig"] = json!("00".repeat(100_000));
    fs::write(file, wallet.to_string()).unwrap();

    net.restart(Service::Bridge(MAKER));
    await_state(&maker, &id, "cancelled");
}

#[test]
fn a_quote_shows_the_fee_that_many_small_coins_really_cost() {
    let net = Network::start();
    let party = newcomer(&net);
    pay_coins(&net, &party, 100, 2_500);
    assert_refused(&net, &party, "buy --btc 0.0025", "free to spend now");

    let quoted = number(&party.json("swap quote buy --btc 0.002")["bitcoin_fee_sats"]);
    let id = start(&party, "buy --btc 0.002");
    generate_until(&net, &party, &id, "locking_btc");
    assert!(quoted > 9_000, "{quoted}");
    assert_eq!(fee_in_sats(&net, &next_transaction(&net, "")), quoted);
}

#[test]
fn a_late_lock_of_many_coins_is_taken_back_in_a_fee_spike() {
    let net = Network::start();
    let party = newcomer(&net);
    pay_coins(&net, &party, 100, 2_500);
    let id = start(&party, "buy --btc 0.002");
    generate_until(&net, &party, &id, "locking_btc");
    let lock = next_transaction(&net, "");
    net.kill(Service::Bridge(2));
    net.mine_empty(60);
    // At this rate the replacement would cost more than the whole lock.
    party.configure("bridge.min_sats_per_vbyte", 50);

    net.restart(Service::Bridge(2));
    assert!((90_000..=100_000).contains(&fee_in_sats(&net, &next_transaction(&net, &lock))));
    settle(&net, &[2], &[&id], "cancelled");
}
