//! Claims while Bitcoin Core keeps other calls waiting.

use std::{fs, thread};

use bitcoin::Transaction;
use bitcoin::consensus::encode::deserialize_hex;

use super::cheating::Seller;
use super::*;

/// The maker's bridge alone reaches Core through the proxy, and waits an hour for an answer. So a
/// claim that depended on a withheld call would not go out within the test.
fn start_with_patient_maker() -> (Network, Proxy) {
    let net = Network::start();
    net.node(MAKER).configure("bitcoin.timeout_seconds", 3_600);
    let proxy = Proxy::install_before(&net, Service::Bridge(MAKER));
    (net, proxy)
}

#[test]
fn a_bitcoin_claim_waits_for_no_quote_no_wallet_no_fee_estimate_and_no_other_swap() {
    let (net, proxy) = start_with_patient_maker();
    let taker = net.node(TAKER);
    let ids = [start(&taker, "buy --btc 0.01"), start(&taker, "buy --btc 0.02")];
    let [slow, claimed] = [ids[0].as_str(), ids[1].as_str()];
    for id in [slow, claimed] {
        generate_until(&net, &taker, id, "locking_btc");
    }
    wait_until("both Bitcoin locks", || mempool(&net).len() == 2);
    let lock = text(&show(&taker, claimed)["bitcoin"]["lock_txid"]).to_owned();

    let stranger = Seller::new(&net);
    thread::scope(|scope| {
        let own_lock = lock.clone();
        let withheld = proxy.withhold(move |call, waiting| match call.method.as_str() {
            "gettxspendingprevout" => !call.params[0].to_string().contains(&own_lock),
            "estimatesmartfee" => waiting > 0,
            _ => false,
        });
        // The first quote sticks while it selects coins, so the BTC wallet can no longer sync.
        // The others pile up behind it, until the maker turns one away.
        scope.spawn(|| stranger.quote().is_ok());
        withheld.await_call("gettxspendingprevout");
        let flood = Vec::from_iter((0..32).map(|_| scope.spawn(|| stranger.quote())));
        wait_until("a quote to be turned away", || flood.iter().any(|quote| quote.is_finished()));

        net.mine(1);
        withheld.await_call("estimatesmartfee");
        let claim = net.bitcoin("getrawtransaction", json!([next_transaction(&net, "")]));
        let claim: Transaction = deserialize_hex(text(&claim)).unwrap();
        assert_eq!(claim.input[0].previous_output.txid.to_string(), lock);
    });
    settle(&net, &[MAKER, TAKER], &[slow, claimed], "completed");
}

#[test]
fn a_pulsar_claim_with_a_known_secret_goes_out_while_core_answers_nothing() {
    let (net, proxy) = start_with_patient_maker();
    let (maker, id) = (net.node(MAKER), sell_and_vanish(&net, "--coins 20"));
    // Without its node, the maker learns the secret and cannot use it yet.
    assert_eq!(maker.json("node status")["mempool_transactions"], 0);
    net.stop(Service::Node(MAKER));
    net.restart(Service::Bridge(TAKER));
    wait_until("the maker to learn the secret", || {
        let file = fs::read(maker.dir().join(format!("bridge/swaps/{id}.json"))).unwrap();
        serde_json::from_slice::<Value>(&file).unwrap()["swap"]["learned"].is_string()
    });
    let withheld = proxy.withhold(|_, _| true);
    withheld.await_call("getblockchaininfo");

    net.restart(Service::Node(MAKER));
    wait_until("the claim", || maker.json("node status")["mempool_transactions"] == 1);
    assert_eq!(maker.json("bridge status")["ready"], false);

    drop(withheld);
    settle(&net, &[MAKER, TAKER], &[&id], "completed");
}
