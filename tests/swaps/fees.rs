//! Swaps while fees are high, and how the fee of a claim or refund climbs.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Transaction};

use super::*;
use crate::harness::proxy::Answer;

#[test]
fn a_seller_keeps_the_secret_while_its_claim_could_not_pay_the_going_fee() {
    let (net, proxy) = start_behind_proxy();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let id = start(&taker, "buy --btc 0.001");
    generate_until(&net, &taker, &id, "locking_btc");
    next_transaction(&net, "");
    proxy.set(|call| call.edit("estimatesmartfee", |fee| *fee = json!({"feerate": 0.005})));
    net.mine(1);

    let held = wait_for("the lock to be seen", || {
        Some(show(&maker, &id)).filter(|swap| swap["state"] != "locking_btc")
    });
    assert_eq!((text(&held["state"]), mempool(&net)), ("locked", vec![]));
    assert!(text(&held["problem"]).contains("fees are too high"));
    assert!(maker.json("status")["warnings"].to_string().contains("fees are too high"));

    assert!(taker.fails("swap quote buy --btc 0.001").contains("fees"));
    proxy.set(|call| call.edit("estimatesmartfee", |fee| *fee = json!({"feerate": 0.02})));
    assert!(taker.fails("swap quote buy --btc 0.05").contains("max_sats_per_vbyte"));

    proxy.heal();
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
}

#[test]
fn a_stray_lock_that_cannot_be_refunded_does_not_stop_the_real_refund_from_climbing() {
    let (net, proxy) = start_behind_proxy();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let id = start(&taker, "sell --coins 20");
    generate_until(&net, &maker, &id, "locking_btc");
    next_transaction(&net, "");
    net.kill(Service::Bridge(TAKER));
    let lock = show(&maker, &id)["bitcoin"].clone();
    net.regtest(&format!("fund {} 0.00002", text(&lock["address"])));
    proxy.set(|call| {
        let pays_dust = |raw: &Value| {
            let tx: Transaction = deserialize_hex(text(raw)).unwrap();
            tx.output[0].value < Amount::from_sat(2_000)
        };
        if call.method == "sendrawtransaction" && pays_dust(&call.params[0]) {
            return Answer::Error(-26, "mempool min fee not met".into());
        }
        call.forward()
    });
    net.mine(number(&lock["refund_height"]) - number(&net.bitcoin("getblockcount", json!([]))));

    let refund = next_transaction(&net, "");
    let first_fee = fee_of(&net, &refund);
    assert!(text(&show(&maker, &id)["problem"]).contains("too low"));
    net.mine_empty(20);
    assert!(fee_of(&net, &next_transaction(&net, &refund)) > first_fee);
}

#[test]
fn a_refund_climbs_to_half_the_lock_while_the_wallet_cannot_sync_and_the_node_is_away() {
    let (net, proxy) = start_behind_proxy();
    let maker = net.node(MAKER);
    maker.json("maker set --max 0.5 --max-open 1 --max-unanswered 1");
    let id = sell_and_vanish(&net, "--btc 0.5");
    let swap = show(&maker, &id);
    net.kill(Service::Bridge(MAKER));
    std::fs::write(maker.dir().join("bridge/wallet.json"), r#"{"format": 999}"#).unwrap();
    net.restart(Service::Bridge(MAKER));
    mine_to(&net, number(&swap["bitcoin"]["refund_height"]));
    net.stop(Service::Node(MAKER));
    proxy.set(|call| match call.method.as_str() {
        "estimatesmartfee" | "getmempoolinfo" => Answer::Http(403),
        _ => call.forward(),
    });

    let deadline = number(&swap["pulsar"]["refund_height"]) - 18;
    let mut fees = Vec::new();
    for height in [deadline - 53, deadline - 18, deadline, deadline + 5] {
        show(&maker, &id);
        mine_to(&net, height);
        show(&maker, &id);
        fees.push(fee_in_sats(&net, &next_transaction(&net, "")));
    }
    // A claim of 100 kvB at 2 sat/vB, which we may never see, is outbid well before the deadline.
    assert!(fees[0] < 1_000 && fees[1] > 200_155, "{fees:?}");
    assert_eq!(fees[2..], [25_000_000; 2]);
}

#[test]
fn blocks_that_came_while_the_bridge_was_off_do_not_cost_half_the_lock() {
    let net = Network::start();
    let maker = net.node(MAKER);
    maker.json("maker set --max 0.5 --max-open 1 --max-unanswered 1");
    let id = sell_and_vanish(&net, "--btc 0.5");
    mine_to(&net, number(&show(&maker, &id)["bitcoin"]["refund_height"]));
    let refund = next_transaction(&net, "");
    show(&maker, &id);
    net.kill(Service::Bridge(MAKER));
    net.mine_empty(60);

    net.restart(Service::Bridge(MAKER));
    assert!(fee_in_sats(&net, &next_transaction(&net, &refund)) <= 3_100);
    show(&maker, &id);
    net.mine_empty(6);
    wait_until("half the lock", || {
        show(&maker, &id);
        fee_in_sats(&net, &next_transaction(&net, "")) == 25_000_000
    });
}

#[test]
fn a_refund_that_is_refused_for_its_fee_from_the_start_climbs_until_it_is_taken() {
    let (net, proxy) = start_behind_proxy();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--btc 0.01"));
    proxy.set(|call| {
        let is_cheap = |raw: &Value| {
            let tx: Transaction = deserialize_hex(text(raw)).unwrap();
            tx.output[0].value > Amount::from_sat(995_000)
        };
        if call.method == "sendrawtransaction" && call.params.first().is_some_and(is_cheap) {
            return Answer::Error(-26, "insufficient fee, rejecting replacement".into());
        }
        call.forward()
    });
    mine_to(&net, number(&show(&maker, &id)["bitcoin"]["refund_height"]));
    wait_until("a refusal", || show(&maker, &id)["problem"].to_string().contains("too low"));
    assert!(maker.fails(&format!("swap refund {id}")).contains("too low"));
    net.mine_empty(25);
    assert!(fee_in_sats(&net, &next_transaction(&net, "")) >= 5_000);
}

#[test]
fn a_pulsar_claim_that_a_full_mempool_would_leave_behind_is_replaced() {
    let net = Network::with("--manual --param block_size=10000");
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let id = start(&taker, "buy --btc 0.01");
    generate_until(&net, &taker, &id, "locking_btc");
    next_transaction(&net, "");
    net.mine(1);
    let claim = || show(&taker, &id)["pulsar"]["spend_txid"].as_str().map(str::to_owned);
    let first = wait_for("the claim", claim);

    let to = text(&maker.json("wallet address")["address"]).to_owned();
    while number(&taker.json("node status")["mempool_transactions"]) < 70 {
        maker.json(&format!("wallet send {to} 1 --fee-rate 40"));
    }
    let second = wait_for("its replacement", || claim().filter(|txid| *txid != first));
    net.generate(1);
    let mined = show(&taker, &id)["pulsar"].clone();
    assert_eq!((text(&mined["spend_txid"]), number(&mined["spend_confirmations"])), (&*second, 1));
}
