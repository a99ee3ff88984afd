//! Swaps while Bitcoin's fees are high. The maker's Core is behind a proxy that says so.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Amount, Transaction};

use super::*;
use crate::harness::Service;
use crate::harness::proxy::{Answer, Proxy};

fn start_behind_proxy() -> (Network, Proxy) {
    let net = Network::start();
    let proxy = Proxy::install(&net);
    net.restart(Service::Bridge(MAKER));
    (net, proxy)
}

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
