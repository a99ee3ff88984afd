use std::collections::BTreeSet;
use std::thread;

use serde_json::json;

use super::{COIN, SHORT_EPOCHS, address, assert_refused, balance, field, path, row, transfer};
use crate::harness::{Network, number, text, wait_until};

#[test]
fn a_payment_goes_from_pending_through_a_bump_to_final() {
    let net = Network::with(SHORT_EPOCHS);
    let (alice, bob) = (net.node(0), net.node(1));
    let (start, to) = (balance(&alice, "atoms"), address(&bob));
    let first = alice.json(&format!("wallet send {} 1.5 --fee-rate 20", to.to_uppercase()));
    let first_id = text(&first["txid"]);
    let size = number(&alice.json(&format!("node transaction {first_id}"))["size"]);
    assert_eq!(number(&first["fee_atoms"]), 20 * size);
    assert_eq!(transfer(&alice, first_id)["state"], "pending");
    wait_until("the payee to see it", || balance(&bob, "pending_atoms") == 3 * COIN / 2);
    assert_refused(&alice, &format!("wallet abandon {first_id}"), "can confirm");

    let second_id = field(&alice, &format!("wallet bump {first_id} --fee-rate 50"), "txid");
    assert_eq!(transfer(&alice, first_id)["state"], "contested");
    assert_eq!(alice.json("node mempool")["transactions"][0]["txid"], second_id);
    wait_until("the replacement to spread", || {
        bob.try_json(&format!("node transaction {second_id}")).is_ok()
    });
    net.generate(1);
    let replaced = transfer(&alice, first_id);
    assert_eq!((&replaced["state"], &replaced["rival"]), (&json!("conflicted"), &json!(second_id)));
    assert_eq!(balance(&alice, "atoms"), start - 3 * COIN / 2 - 50 * size);
    assert_refused(&alice, &format!("wallet bump {second_id}"), "confirmed already");

    let received = transfer(&bob, &second_id);
    assert_eq!(
        (number(&received["net_atoms"]), &received["state"]),
        (3 * COIN / 2, &json!("confirmed"))
    );
    assert_ne!(address(&bob), to);
    net.generate(2);
    let received = transfer(&bob, &second_id);
    assert_eq!((&received["state"], &received["confirmations"]), (&json!("final"), &json!(3)));

    // The journal drops what is final, and the history stays.
    alice.json(&format!("wallet send {to} 1"));
    assert_refused(&alice, &format!("wallet bump {second_id}"), "no unsettled transaction");
    assert_eq!(transfer(&alice, &second_id)["state"], "final");
}

#[test]
fn a_time_lock_holds_until_its_height_and_a_refusal_costs_nothing() {
    let net = Network::with("--manual --nodes 1");
    let (alice, bob) = (net.node(0), net.join());
    let (back, to) = (address(&alice), address(&bob));
    let before = alice.json("wallet balance");
    for (arguments, cause) in [
        (format!("{to} 999999999"), "can be spent now"),
        (format!("{to} 0"), "smallest payment"),
        (format!("{to} 1 --fee-rate 0"), "must be at least"),
        (format!("{to} 1 --fee-rate 9999999"), "above the limit"),
        (format!("{to} 1 --lock-until 0"), "name a later one"),
        (format!("{to} 1 --out {}", path(&net, "no/such/file")), "cannot write"),
        (format!("{} 1", &to[..to.len() - 1]), "mistyped"),
        (format!("{} 1", field(&alice, "wallet address --btc", "address")), "add --btc"),
    ] {
        assert_refused(&alice, &format!("wallet send {arguments}"), cause);
    }
    assert_eq!(alice.json("wallet balance"), before);

    alice.json(&format!("wallet send {to} 7 --lock-until 4"));
    net.generate(2);
    assert_eq!((balance(&bob, "atoms"), balance(&bob, "locked_atoms")), (0, 7 * COIN));
    assert_refused(&bob, &format!("wallet send {back} 1"), "0 can be spent now");
    net.generate(1);
    let txid = field(&bob, &format!("wallet send {back} all"), "txid");
    net.generate(1);
    let swept = transfer(&bob, &txid);
    assert_eq!((&swept["height"], &swept["net_atoms"]), (&json!(4), &json!("-700000000")));
}

#[test]
fn payments_at_the_same_time_never_share_an_input() {
    let net = Network::with("--manual --nodes 1");
    let (alice, to) =
        (net.node(0), field(&super::offline_wallet(&net, "payee"), "wallet address", "address"));
    let txids: BTreeSet<String> = thread::scope(|scope| {
        let send = || field(&alice, &format!("wallet send {to} 1"), "txid");
        let senders: Vec<_> = (0..8).map(|_| scope.spawn(send)).collect();
        senders.into_iter().map(|sender| sender.join().unwrap()).collect()
    });
    net.generate(1);
    assert_eq!(txids.len(), 8);
    assert_eq!(number(&alice.json(&format!("wallet balance --address {to}"))["atoms"]), 8 * COIN);
}

#[test]
fn btc_is_received_and_sent() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    let before = (balance(&alice, "sats"), balance(&bob, "sats"));
    let to = field(&bob, "wallet address --btc", "address");
    let sent = alice.json(&format!("wallet send --btc {to} 0.25 --fee-rate 3"));
    net.mine(1);
    let after = (before.0 - COIN / 4 - number(&sent["fee_sats"]), before.1 + COIN / 4);
    wait_until("both balances", || (balance(&alice, "sats"), balance(&bob, "sats")) == after);
    let received = row(&bob.json("wallet history --btc"), "txid", text(&sent["txid"]));
    assert_eq!(number(&received["net_sats"]), COIN / 4);
}
