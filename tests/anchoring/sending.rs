//! Sending, sweeping and bumping BTC from the command line.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Address, ScriptBuf, Transaction};
use serde_json::{Value, json};

use super::account::REGTEST;
use super::{lone_participant, mempool, wait_for_obstacle};
use crate::harness::proxy::{Answer, Call, Proxy};
use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

fn payee() -> Address {
    Address::p2wsh(&ScriptBuf::new(), REGTEST)
}

const OP_TRUE: [u8; 1] = [0x51];

fn anyone() -> Address {
    Address::p2wsh(&ScriptBuf::from_bytes(OP_TRUE.into()), REGTEST)
}

/// Spends a payment to [`anyone`]. What is not `kept` is the fee.
fn spend_as_payee(net: &Network, sent: &Value, kept: u64) {
    let input = bitcoin::TxIn {
        previous_output: bitcoin::OutPoint::new(text(&sent["txid"]).parse().unwrap(), 0),
        witness: bitcoin::Witness::from_slice(&[OP_TRUE]),
        ..Default::default()
    };
    let value = bitcoin::Amount::from_sat(kept);
    let child = Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: vec![input],
        output: vec![bitcoin::TxOut { value, script_pubkey: payee().script_pubkey() }],
    };
    net.bitcoin_client().broadcast(&child).unwrap();
}

fn sats(participant: &Pulsar) -> u64 {
    number(&participant.json("wallet balance")["sats"])
}

/// The transaction that a command reports, which must be alone in the mempool.
#[track_caller]
fn relayed(net: &Network, report: &Value) -> Transaction {
    assert_eq!(mempool(net), [report["txid"].clone()]);
    let hex = net.bitcoin("getrawtransaction", json!([report["txid"]]));
    let transaction: Transaction = deserialize_hex(text(&hex)).unwrap();
    assert_eq!(transaction.output[0].script_pubkey, payee().script_pubkey());
    assert_eq!(transaction.output[0].value.to_sat(), number(&report["amount_sats"]));
    transaction
}

#[track_caller]
fn assert_refused(participant: &Pulsar, command: &str, cause: &str) {
    let error = participant.fails(command);
    assert!(error.contains(cause), "`{command}` said: {error}");
}

fn answering_sends(answer: fn() -> Answer) -> impl Fn(&Call) -> Answer {
    move |call| if call.method == "sendrawtransaction" { answer() } else { call.forward() }
}

#[test]
fn a_uri_is_paid_at_a_fractional_rate_and_bumped() {
    let (net, a) = lone_participant();
    let (before, uri) = (sats(&a), format!("bitcoin:{}", payee()));
    let foreign = Address::p2wsh(&ScriptBuf::new(), bitcoin::Network::Bitcoin);
    let own = a.json("wallet address")["address"].take();
    for (arguments, cause) in [
        (format!("--btc {uri}"), "name an amount"),
        (format!("--btc {uri}?amount=0.1 0.2"), "asks for 0.1 BTC"),
        (format!("--btc {uri}?amount=0.1 all"), "asks for 0.1 BTC"),
        (format!("--btc {uri}?amount=0.1&req-escrow=1"), "req-escrow"),
        (format!("--btc bitcoin:{foreign}?amount=0.1"), "regtest network"),
        (format!("--btc {uri} 0.1 --fee-rate 1,5"), "ambiguous"),
        (format!("--btc {uri} 0.1 --fee-rate 0"), "must be from 0.1"),
        (format!("{uri} 0.1"), "add --btc"),
        (format!("{} 1 --fee-rate 1.5", text(&own)), "whole number"),
    ] {
        assert_refused(&a, &format!("wallet send {arguments}"), cause);
    }

    let scanned = format!("{uri}?label=shop&amount=0.25").to_uppercase();
    let sent = a.json(&format!("wallet send --btc {scanned} --fee-rate 1.5"));
    assert_eq!((relayed(&net, &sent).vsize(), number(&sent["fee_sats"])), (154, 231));
    let bump = format!("wallet bump --btc {}", text(&sent["txid"]));
    assert_refused(&a, &format!("{bump} --fee-rate 2"), "must pay 2.5 sat/vB");
    let bumped = a.json(&bump);
    assert_eq!((number(&bumped["fee_sats"]), &bumped["replaces"]), (385, &sent["txid"]));
    relayed(&net, &bumped);
    let again = a.json(&format!("{bump} --fee-rate 10"));
    assert_eq!(relayed(&net, &again).output[0].value.to_sat(), 25_000_000);
    net.mine(1);
    assert_eq!(sats(&a), before - 25_000_000 - 1_540);
    assert_refused(&a, &bump, "confirmed already");
    assert_refused(&a, &format!("wallet bump --btc {}", "ab".repeat(32)), "no pending payment");
}

#[test]
fn a_sweep_stays_a_sweep_of_the_same_coins_when_it_is_bumped() {
    let (net, a) = lone_participant();
    let before = sats(&a);
    // A coin that confirms while the sweep waits must not be drawn into it.
    net.regtest(&format!("fund {} 0.5", text(&a.json("wallet address --btc")["address"])));
    let [funding] = mempool(&net).try_into().unwrap();
    let swept = a.json(&format!("wallet send --btc {} all --fee-rate 1", payee()));
    assert_eq!(number(&swept["amount_sats"]) + number(&swept["fee_sats"]), before);
    net.bitcoin("generateblock", json!([payee(), [funding]]));
    assert_eq!(sats(&a), 50_000_000);
    let first = relayed(&net, &swept);

    let bumped = a.json(&format!("wallet bump --btc {} --fee-rate 7", text(&swept["txid"])));
    let second = relayed(&net, &bumped);
    assert_eq!((second.input.len(), second.output.len()), (first.input.len(), 1));
    assert_eq!(number(&bumped["amount_sats"]), before - 7 * second.vsize() as u64);
    net.mine(1);
    assert_eq!(sats(&a), 50_000_000);
}

#[test]
fn a_swaps_lock_is_not_bumped_by_hand() {
    let net = Network::start();
    let taker = net.node(1);
    taker.json("swap buy --btc 0.01 --yes");
    let lock = wait_for("the lock", || {
        net.generate(1);
        mempool(&net).pop()
    });
    assert_refused(&taker, &format!("wallet bump --btc {}", text(&lock)), "belongs to a swap");
    assert_eq!(mempool(&net), [lock]);
}

#[test]
fn nothing_is_reported_as_sent_that_was_not_and_a_refused_payment_lets_go_of_its_coin() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.restart(Service::Bridge(0));
    let (before, send) = (sats(&a), format!("wallet send --btc {} 0.1 --fee-rate 2", payee()));
    let warnings = || a.json("bridge status")["warnings"].to_string();

    proxy.set(answering_sends(|| Answer::Http(403)));
    let error = a.fails(&send);
    assert!(error.contains("nothing was sent") && error.contains("sendrawtransaction"), "{error}");
    assert_eq!(sats(&a), before);
    net.generate(1);
    assert_refused(&a, "anchor post", "`sendrawtransaction` is forbidden");
    wait_for_obstacle(&a, "posting_obstacle", "`sendrawtransaction` is forbidden");

    proxy.set(answering_sends(|| Answer::HangUp));
    assert_refused(&a, &send, "may have been sent");
    proxy.set(answering_sends(|| Answer::Error(-26, "scriptpubkey".into())));
    net.mine(1);
    wait_until("the refusal to be named", || warnings().contains("scriptpubkey"));
    assert!(sats(&a) < before);
    net.mine(6);
    wait_until("the coin to be free", || sats(&a) == before);
    assert!(!warnings().contains("scriptpubkey"));
    let is_noted = || {
        let history = a.command("wallet history --btc").output().unwrap();
        String::from_utf8_lossy(&history.stderr).contains("no longer sent")
    };
    assert!(is_noted());

    // Made again, it is the same transaction. A replacement that is refused leaves it as it was.
    proxy.heal();
    let sent = a.json(&send);
    assert!(!is_noted());
    proxy.set(answering_sends(|| Answer::Error(-26, "insufficient fee".into())));
    assert_refused(&a, &format!("wallet bump --btc {}", text(&sent["txid"])), "nothing was sent");
    let history = a.json("wallet history --btc");
    assert_eq!(history.as_array().unwrap().last().unwrap()["txid"], sent["txid"]);
}

#[test]
fn the_anchors_funds_are_swept_in_place_of_its_pending_checkpoint() {
    let (net, a) = lone_participant();
    net.generate(1);
    let posted = a.json("anchor post");
    let sweep = format!("anchor sweep bitcoin:{}", payee());
    assert_refused(&a, &format!("{sweep}?amount=0.1"), "names an amount");
    assert_refused(&a, &format!("{sweep} --fee-rate 101"), "max_fee_rate");
    assert_eq!(mempool(&net), [posted["txid"].clone()]);

    relayed(&net, &a.json(&sweep));
    let bumped = a.json(&format!("{sweep} --fee-rate 20"));
    assert_eq!(relayed(&net, &bumped).output[0].value.to_sat(), 100_000_000 - 20 * 111);
    net.kill(Service::Bitcoin);
    net.restart(Service::Bitcoin);
    wait_until("the sweep to be sent again", || mempool(&net) == [bumped["txid"].clone()]);
    net.mine(1);
    assert_eq!(number(&a.json("anchor status")["balance_sats"]), 0);
}

#[test]
fn a_refused_sweep_leaves_what_was_pending_as_it_was() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.generate(1);
    let (posted, sweep) = (a.json("anchor post"), format!("anchor sweep {}", payee()));
    let refuse = || proxy.set(answering_sends(|| Answer::Error(-26, "scriptpubkey".into())));
    refuse();
    assert_refused(&a, &sweep, "nothing was sent");
    assert_eq!(a.json("anchor status")["pending"]["txid"], posted["txid"]);

    // The same command signs the same transaction, which other mempools may still hold.
    proxy.heal();
    let sweep = format!("{sweep} --fee-rate 5");
    let swept = a.json(&sweep);
    refuse();
    net.kill(Service::Bitcoin);
    net.restart(Service::Bitcoin);
    wait_until("the refusal to be named", || {
        a.json("anchor status")["warnings"].to_string().contains("refuses the sweep")
    });
    assert_refused(&a, &sweep, "scriptpubkey");
    proxy.heal();
    wait_until("the sweep to be sent again", || mempool(&net) == [swept["txid"].clone()]);
}

#[test]
fn no_sweep_passes_the_highest_rate_to_outbid_what_a_payee_has_built() {
    let (net, a) = lone_participant();
    let sweep = format!("anchor sweep {} --fee-rate", anyone());
    spend_as_payee(&net, &a.json(&format!("{sweep} 1")), 99_750_000);
    let send = format!("wallet send --btc {} all --fee-rate 1", anyone());
    let sent = a.json(&send);
    spend_as_payee(&net, &sent, number(&sent["amount_sats"]) - 20_000);
    let before = mempool(&net);
    assert_eq!(before.len(), 4);

    assert_refused(&a, &format!("{sweep} 2"), "highest fee rate");
    net.stop(Service::Bridge(0));
    fs::remove_file(a.dir().join("bridge/wallet.json")).unwrap();
    a.configure("bridge.max_sats_per_vbyte", 50);
    net.restart(Service::Bridge(0));
    assert_refused(&a, &send, "highest fee rate");
    assert_eq!(mempool(&net), before);
}

#[test]
fn a_sweep_that_confirmed_in_a_pruned_block_is_not_asked_for_again() {
    let net = Network::with("--nodes 1 --manual --prune");
    let a = net.node(0);
    let address = a.json("anchor status")["address"].take();
    let swept = a.json(&format!("anchor sweep {}", anyone()));
    net.stop(Service::Anchor(0));
    spend_as_payee(&net, &swept, 99_990_000);
    net.mine(1);
    net.prune();
    net.regtest(&format!("fund {} 0.5", text(&address)));
    net.mine(1);

    net.restart(Service::Anchor(0));
    let status = wait_for("the new funds", || {
        let status = a.json("anchor status");
        (status["balance_sats"] == "50000000" && status["stale"] == false).then_some(status)
    });
    assert_eq!(status["warnings"], json!([]));
    let log = fs::read_to_string(net.dir().join("logs/node0-anchor.log")).unwrap();
    assert_eq!(log.matches("check that its payee got it").count(), 1);
}

#[test]
fn an_anchor_with_a_newer_wallet_file_follows_bitcoin_and_leaves_the_file_alone() {
    let (net, a) = lone_participant();
    let file = a.dir().join("anchor/wallet.json");
    net.stop(Service::Anchor(0));
    fs::write(&file, r#"{"format":2}"#).unwrap();
    net.restart(Service::Anchor(0));
    net.mine(1);
    wait_for_obstacle(&a, "posting_obstacle", "upgrade pulsar");
    assert_eq!(a.json("anchor status")["warnings"], json!([]));
    assert_refused(&a, &format!("anchor sweep {}", payee()), "upgrade pulsar");
    assert_eq!(fs::read_to_string(&file).unwrap(), r#"{"format":2}"#);
}

#[test]
fn a_rising_estimate_does_not_outbid_what_the_payee_has_built_on_a_payment() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.restart(Service::Bridge(0));
    let sent = a.json(&format!("wallet send --btc {} 0.01", anyone()));
    spend_as_payee(&net, &sent, 750_000);
    let before = mempool(&net);
    assert_eq!(before.len(), 2);

    let resent = Arc::new(AtomicBool::new(false));
    let noted = resent.clone();
    proxy.set(move |call| {
        let answer = call.edit("estimatesmartfee", |fee| *fee = json!({"feerate": 0.000_04}));
        noted.fetch_or(call.method == "sendrawtransaction", Ordering::SeqCst);
        answer
    });
    net.mine_empty(1);
    wait_until("the payment to be sent again", || resent.load(Ordering::SeqCst));
    assert_eq!(mempool(&net), before);
}
