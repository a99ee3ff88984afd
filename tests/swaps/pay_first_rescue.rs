//! Finishing pay-first swaps after the bridge's database is gone.

use bitcoin::XOnlyPublicKey;
use miniscript::descriptor::Tr;
use pulsar_consensus::{Htlc, SecretKey};

use super::cheating::{Seller, agreed_lock};
use super::ledger::Ledger;
use super::outside::{buy_external, pay, pay_address};
use super::*;

/// Searches the chains, and returns the ids of the swaps that were taken up.
fn recover(party: &Pulsar) -> BTreeSet<String> {
    let found = party.json("swap recover");
    found.as_array().unwrap().iter().map(|swap| text(&swap["id"]).to_owned()).collect()
}

#[test]
fn a_buyer_completes_by_its_file_and_by_its_words_alone_gets_its_btc_back_despite_a_decoy() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let before = Funds::of(&taker);
    let [exported, filled, unfilled] = [(); 3].map(|()| buy_external(&taker, "0.01"));
    let file = net.dir().join("rescue").display().to_string();
    taker.json(&format!("swap export {exported} {file}"));
    net.kill(Service::Bridge(TAKER));
    maker.json(&format!("swap cancel {unfilled}"));
    for id in [&exported, &filled, &unfilled] {
        pay(&net, &maker, id, "0.01");
    }
    net.mine(1);
    await_pulsar_mempools(&net, 2);
    // These name the buyer's key and hash, but would lead it to another Bitcoin script.
    let decoy = |id: &String| {
        let (swap, refund_key) = (show(&maker, id), SecretKey::from_seed(&[6; 32]).public_key());
        (2 * number(&swap["pulsar"]["atoms"]), Htlc { refund_key, ..agreed_lock(&swap) })
    };
    Seller::new(&net).lock(&net, &[decoy(&filled), decoy(&unfilled)]);

    lose_database(&net, TAKER);
    taker.json(&format!("swap recover {file}"));
    settle(&net, &[MAKER, TAKER], &[&exported], "completed");
    assert_eq!(recover(&taker), BTreeSet::from([filled.clone(), unfilled.clone()]));
    for id in [&filled, &unfilled] {
        assert_eq!(show(&taker, id)["bitcoin"]["address"], show(&maker, id)["bitcoin"]["address"]);
    }
    settle(&net, &[TAKER], &[&unfilled], "refunded");

    // The words do not tell how many coins were agreed, so the secret is kept.
    let swap = show(&taker, &filled);
    assert_eq!(swap["pulsar"], show(&maker, &filled)["pulsar"]);
    assert_eq!(swap["pulsar"]["spend_txid"], Value::Null);
    assert_eq!(swap["state"], "awaiting_refund");
    mine_to(&net, number(&swap["bitcoin"]["refund_height"]));
    settle(&net, &[MAKER, TAKER], &[&filled], "refunded");
    let ledger = Ledger::read(&net);
    let fee = |id| ledger.bitcoin_fee(text(&show(&taker, id)["bitcoin"]["spend_txid"]));
    assert_eq!(Funds::of(&taker).sats, before.sats + 2_000_000 - fee(&filled) - fee(&unfilled));
}

#[test]
fn a_maker_claims_and_refunds_by_its_words_alone_and_takes_up_no_decoy() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    let (before, cheat) = (Funds::of(&maker), Seller::new(&net));
    let [claimed, left, unpaid] = [(); 3].map(|()| buy_external(&taker, "0.01"));
    pay(&net, &taker, &claimed, "0.01");
    pay(&net, &taker, &left, "0.01");
    net.mine(1);
    await_pulsar_mempools(&net, 2);
    net.kill(Service::Bridge(MAKER));
    taker.json(&format!("swap cancel {left}"));
    settle(&net, &[TAKER], &[&claimed], "completed");
    // A buyer knows the maker's key in any swap, so it can make locks that seem to be the maker's.
    let decoy = |id: &String| {
        let swap = show(&taker, id);
        let lock = agreed_lock(&swap);
        (2 * number(&swap["pulsar"]["atoms"]), Htlc { grace: lock.grace + 1, ..lock })
    };
    cheat.lock(&net, &[&claimed, &left, &unpaid].map(decoy));

    lose_database(&net, MAKER);
    assert_eq!(recover(&maker), BTreeSet::from([claimed.clone(), left.clone()]));
    settle(&net, &[MAKER], &[&claimed], "completed");
    let lock = show(&maker, &left)["pulsar"].take();
    assert_eq!(lock, show(&taker, &left)["pulsar"]);
    mine_to(&net, number(&lock["refund_height"]));
    settle(&net, &[MAKER], &[&left], "refunded");
    assert_eq!(Funds::of(&maker), Ledger::read(&net).expected(before, &maker, &[&claimed, &left]));
}

#[test]
fn a_buyer_that_has_claimed_is_done_and_a_maker_passes_over_larger_btc_that_times_out_at_once() {
    let net = Network::start();
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    // With such time-outs, the search for the BTC reaches down to heights that have passed.
    for party in [MAKER, TAKER] {
        net.node(party).configure("bridge.bitcoin_timeout", 216);
        net.node(party).configure("bridge.pulsar_timeout", 432);
        net.restart(Service::Bridge(party));
    }
    let id = buy_external(&taker, "0.01");
    let agreed = show(&taker, &id)["bitcoin"].take();
    let (descriptor, _checksum) = text(&agreed["descriptor"]).split_once('#').unwrap();
    let timeout = |height: &Value| format!("after({height})");
    let now = net.bitcoin("getblockcount", json!([]));
    let decoy = descriptor.replace(&timeout(&agreed["refund_height"]), &timeout(&now));
    let decoy = decoy.parse::<Tr<XOnlyPublicKey>>().unwrap().address(bitcoin::Network::Regtest);
    pay_address(&net, &decoy.to_string(), "0.011");
    pay(&net, &taker, &id, "0.01");
    net.mine(1);
    await_pulsar_mempools(&net, 1);
    net.kill(Service::Bridge(MAKER));
    settle(&net, &[TAKER], &[&id], "completed");

    for party in [TAKER, MAKER] {
        lose_database(&net, party);
        assert_eq!(recover(&net.node(party)), BTreeSet::from([id.clone()]));
        settle(&net, &[party], &[&id], "completed");
    }
    assert_eq!(show(&maker, &id)["bitcoin"]["address"], agreed["address"]);
}
