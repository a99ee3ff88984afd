//! Swaps beside a Bitcoin Core that fails or forbids some calls, or a node that hangs.

use super::*;
use crate::harness::proxy::Answer;

#[test]
fn everything_goes_out_though_every_optional_call_fails() {
    let (net, proxy) = start_behind_proxy();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    proxy.set(|call| match call.method.as_str() {
        "gettxspendingprevout" => Answer::Error(-1, "txospenderindex is unavailable".into()),
        "getrawtransaction" | "estimatesmartfee" => Answer::Http(403),
        "getmempoolinfo" => Answer::HangUp,
        _ => call.forward(),
    });
    let ids = [start(&taker, "buy --btc 0.01"), start(&taker, "sell --coins 20")];
    settle(&net, &[MAKER, TAKER], &[&ids[0], &ids[1]], "completed");

    let refunded = sell_and_vanish(&net, "--coins 20");
    mine_to(&net, number(&show(&maker, &refunded)["bitcoin"]["refund_height"]));
    let refund = next_transaction(&net, "");
    show(&maker, &refunded);
    net.mine_empty(20);
    next_transaction(&net, &refund);
    settle(&net, &[MAKER], &[&refunded], "refunded");

    let to = text(&maker.json("wallet address --btc")["address"]).to_owned();
    let payment = maker.json(&format!("wallet send --btc {to} 0.1"));
    let checkpoint = maker.json("anchor post");
    for sent in [payment, checkpoint] {
        assert!(mempool(&net).iter().any(|txid| sent["txid"] == *txid), "{sent}");
    }
    assert!(maker.json("status")["warnings"].to_string().contains("gettxspendingprevout"));
    assert_eq!(times_logged(&net, "gettxspendingprevout"), 1);
}

#[test]
fn no_swap_starts_while_core_forbids_sending() {
    let (net, proxy) = start_behind_proxy();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    // A whitelist changes only while Core is down.
    proxy.set(|_| Answer::HangUp);
    assert_eq!(maker.json("bridge status")["ready"], false);
    proxy.set(|call| match call.method.as_str() {
        "sendrawtransaction" => Answer::Http(403),
        _ => call.forward(),
    });

    let obstacle = maker.json("bridge status")["obstacle"].to_string();
    assert!(obstacle.contains("sendrawtransaction") && obstacle.contains("rpcwhitelist"));
    for order in ["buy --btc 0.01", "sell --coins 20"] {
        assert!(taker.fails(&format!("swap {order} --yes")).contains("not ready"));
    }
    assert_eq!(maker.json("swap list"), json!([]));
    assert_eq!(times_logged(&net, "sendrawtransaction"), 1);

    proxy.heal();
    wait_until("the bridge to be ready", || maker.json("bridge status")["ready"] == true);
}

#[test]
fn a_node_that_hangs_does_not_hold_up_a_bitcoin_refund() {
    let net = Network::start();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--btc 0.01"));
    let left = number(&show(&maker, &id)["bitcoin"]["refund_height"])
        - number(&net.bitcoin("getblockcount", json!([])));
    let miner = net.node(TAKER).json("anchor status")["address"].take();
    let frozen = net.freeze_node(MAKER);
    net.bitcoin("generatetoaddress", json!([left, miner]));
    next_transaction(&net, "");

    drop(frozen);
    settle(&net, &[MAKER], &[&id], "refunded");
}
