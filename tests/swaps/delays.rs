//! Claims and new swaps while Bitcoin Core keeps calls waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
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
        // The others pile up behind it, 32 served and 192 waiting, until the maker turns one away.
        scope.spawn(|| stranger.quote().is_ok());
        withheld.await_call("gettxspendingprevout");
        let mut flood = Vec::from_iter((0..32 + 192).map(|_| scope.spawn(|| stranger.quote())));
        let ended = wait_for("an answer", || flood.iter().position(|quote| quote.is_finished()));
        let refusal = flood.swap_remove(ended).join().unwrap().unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::ResourceExhausted);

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

#[test]
fn a_swap_that_waits_for_core_does_not_open_once_the_market_has_closed() {
    let (net, proxy) = start_with_patient_maker();
    let (maker, seller) = (net.node(MAKER), Seller::new(&net));
    let quote = seller.quote().unwrap();
    let refusal = thread::scope(|scope| {
        let withheld = proxy.withhold(|call, _| call.method == "estimatesmartfee");
        let opening = scope.spawn(|| seller.open(&quote));
        withheld.await_call("estimatesmartfee");
        maker.json("maker close");
        drop(withheld);
        opening.join().unwrap().unwrap_err()
    });
    assert!(refusal.message().contains("closed"), "{refusal}");
    assert_eq!(maker.json("swap list"), json!([]));
}

#[test]
fn only_seven_of_many_swaps_call_a_core_that_keeps_them_waiting() {
    let (net, proxy) = start_with_patient_maker();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let ids = [(); 9].map(|()| start(&taker, "buy --btc 0.002"));
    net.kill(Service::Bridge(TAKER));
    for id in &ids {
        net.regtest(&format!("fund {} 0.002", text(&show(&maker, id)["bitcoin"]["address"])));
    }
    net.mine(1);
    let locks = ids.map(|id| text(&show(&maker, &id)["bitcoin"]["lock_txid"]).to_owned());

    let [polls, waiting] = [(); 2].map(|()| Arc::new(AtomicUsize::new(0)));
    let counts = (polls.clone(), waiting.clone());
    let _withheld = proxy.withhold(move |call, waiting| {
        if call.method == "getblockchaininfo" && waiting >= 7 {
            counts.0.fetch_add(1, Ordering::SeqCst);
            counts.1.fetch_max(waiting, Ordering::SeqCst);
        }
        let asks_for = |lock: &String| json!(call.params).to_string().contains(lock);
        call.method == "gettxspendingprevout" && locks.iter().any(asks_for)
    });
    // Every poll asks each swap for a round, and these outlast any wait that a swap gives up.
    wait_until("sixteen polls of the tip", || polls.load(Ordering::SeqCst) > 16);
    assert_eq!(waiting.load(Ordering::SeqCst), 7);
}
