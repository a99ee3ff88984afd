//! The schedule, fees, and a checkpoint's way into a block.

use std::sync::mpsc;

use bitcoin::{Address, Amount, TxOut};
use serde_json::{Value, json};

use super::stranger::{Coin, checkpoint_of_tip, mine};
use super::{listed, lone_participant, mempool, wait_for_bitcoin_tip, wait_for_obstacle};
use crate::harness::proxy::{Answer, Call, Proxy};
use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

const HOUR: u64 = 3_600;
const VSIZE: u64 = 171;

/// Waits until the mempool holds our pending checkpoint alone, and that meets `condition`.
#[track_caller]
fn wait_for_pending(
    net: &Network,
    participant: &Pulsar,
    condition: impl Fn(&Value) -> bool,
) -> Value {
    wait_for("a pending checkpoint", || {
        let pending = participant.json("anchor status")["pending"].clone();
        let sent = mempool(net) == [pending["txid"].clone()];
        (sent && condition(&pending)).then_some(pending)
    })
}

/// The status after a whole round in which the anchor and its node both stood at Bitcoin's tip.
#[track_caller]
fn settled(net: &Network, participant: &Pulsar) -> Value {
    wait_for_bitcoin_tip(net, participant);
    wait_for("the anchor to settle", || {
        let status = participant.json("anchor status");
        (status["stale"] == false && status["posting_obstacle"].is_null()).then_some(status)
    })
}

fn post_hourly(participant: &Pulsar) {
    participant.configure("anchor.schedule", true);
    participant.configure("anchor.interval_seconds", HOUR.cast_signed());
}

fn to_anchor(participant: &Pulsar, sats: u64) -> TxOut {
    let address: Address<_> = text(&participant.json("anchor status")["address"]).parse().unwrap();
    TxOut { value: Amount::from_sat(sats), script_pubkey: address.assume_checked().script_pubkey() }
}

fn estimate(sats_per_vbyte: u64) -> impl Fn(&Call) -> Answer {
    let btc_per_kvb = Amount::from_sat(sats_per_vbyte * 1_000).to_btc();
    move |call| call.edit("estimatesmartfee", |answer| *answer = json!({"feerate": btc_per_kvb}))
}

#[test]
fn the_schedule_follows_the_clock_and_skips_what_others_have_covered() {
    let (net, a) = lone_participant();
    let mut coin = Coin::mined(&net);
    post_hourly(&a);
    net.restart(Service::Anchor(0));
    net.generate(2);

    // The schedule follows the clock, so a day's worth of Bitcoin blocks makes nothing due.
    net.mine(144);
    assert_eq!(settled(&net, &a)["pending"], Value::Null);

    net.advance_clock(HOUR);
    let first = wait_for_pending(&net, &a, |pending| pending["height"] == 2);

    // An hour later the checkpoint is still pending, and is replaced by one of a newer block.
    net.generate(1);
    net.advance_clock(HOUR);
    let moved = wait_for_pending(&net, &a, |pending| pending["height"] == 3);
    assert!(number(&moved["fee_sats"]) > number(&first["fee_sats"]));
    net.mine(1);

    // A stalled chain needs no second checkpoint, however long it stalls.
    net.advance_clock(HOUR);
    assert_eq!(settled(&net, &a)["pending"], Value::Null);

    // One is overdue, but a stranger's has confirmed by the time the anchor looks.
    net.stop(Service::Anchor(0));
    net.generate(1);
    mine(net.bitcoin_client(), &[coin.pay(vec![checkpoint_of_tip(&a)])]);
    net.restart(Service::Anchor(0));
    net.generate(1);
    let status = settled(&net, &a);
    assert_eq!((&status["pending"], &status["fees_paid_sats"]), (&Value::Null, &moved["fee_sats"]));
    assert_eq!(status["next_due_time"], number(&a.json("node block 4")["slot"]) + HOUR);
    assert_eq!(listed(&a).len(), 2);
}

#[test]
fn one_coin_is_bumped_ten_times_within_the_cap_and_the_budget() {
    let (net, a) = lone_participant();
    a.configure("anchor.max_fee_rate", 40);
    a.configure("anchor.daily_budget_sats", 50 * VSIZE as i64);
    let proxy = Proxy::install(&net);
    let funds = number(&settled(&net, &a)["balance_sats"]);
    net.generate(1);
    assert_eq!(number(&a.json("anchor post")["fee_sats"]), VSIZE);

    for (step, rate) in (2..).zip([2, 3, 5, 8, 9, 13, 20, 21, 30, 500]) {
        net.generate(1);
        proxy.set(estimate(rate));
        let fee = rate.min(40) * VSIZE;
        let pending = wait_for_pending(&net, &a, |pending| number(&pending["fee_sats"]) == fee);
        assert_eq!((number(&pending["height"]), number(&pending["vsize"])), (step, VSIZE));
        let entry = net.bitcoin("getmempoolentry", json!([pending["txid"]]));
        assert_eq!(
            Amount::from_btc(entry["fees"]["base"].as_f64().unwrap()).unwrap().to_sat(),
            fee
        );
    }
    net.generate(1);
    assert!(a.fails("anchor post").contains("max_fee_rate"));
    net.mine(1);
    let status = settled(&net, &a);
    assert_eq!(number(&status["fees_paid_sats"]), 40 * VSIZE);
    assert_eq!(number(&status["balance_sats"]), funds - 40 * VSIZE);
    assert_eq!(number(&status["days_left"]), (funds - 40 * VSIZE) / (50 * VSIZE));
    assert_eq!(listed(&a).len(), 1);

    // The rest of the day's budget buys one more, and the next day brings a new budget.
    assert_eq!(number(&a.json("anchor post")["fee_sats"]), 10 * VSIZE);
    net.mine(1);
    assert!(a.fails("anchor post").contains("daily_budget_sats"));
    net.advance_clock(25 * HOUR);
    assert_eq!(number(&a.json("anchor post")["fee_sats"]), 40 * VSIZE);
}

#[test]
fn a_checkpoint_that_is_priced_out_evicted_or_reorged_out_gets_in_after_all() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.generate(1);

    proxy.set(|call| match call.method.as_str() {
        "sendrawtransaction" => Answer::Error(-26, "mempool min fee not met".into()),
        _ => call.edit("getmempoolinfo", |info| info["mempoolminfee"] = json!(0.005)),
    });
    assert!(a.fails("anchor post").contains("too low"));
    // With the spike over, the same coin pays for a newer block at the new price.
    net.generate(1);
    proxy.set(|call| match call.method.as_str() {
        "sendrawtransaction" => Answer::Error(-26, "mempool min fee not met".into()),
        _ => call.forward(),
    });
    a.fails("anchor post");
    proxy.heal();
    let posted = wait_for_pending(&net, &a, |pending| pending["height"] == 2);
    assert_eq!(number(&posted["fee_sats"]), VSIZE);

    net.kill(Service::Bitcoin);
    net.restart(Service::Bitcoin);
    wait_for_pending(&net, &a, |pending| *pending == posted);
    net.mine(1);
    assert_eq!(settled(&net, &a)["pending"], Value::Null);

    net.reorg(1);
    assert!(listed(&a).is_empty());
    net.kill(Service::Bitcoin);
    net.restart(Service::Bitcoin);
    wait_for_pending(&net, &a, |pending| *pending == posted);
    net.mine(1);
    assert_eq!(listed(&a)[0]["txid"], posted["txid"]);
    assert_eq!(number(&settled(&net, &a)["fees_paid_sats"]), VSIZE);
}

#[test]
fn an_anchor_watches_without_funds_and_goes_on_when_its_funding_is_reorged_out_for_good() {
    let (net, _) = lone_participant();
    let (coin, b) = (Coin::mined(&net), net.join());
    wait_for_bitcoin_tip(&net, &b);
    let status = settled(&net, &b);
    assert!(b.fails("anchor post").contains(text(&status["address"])));

    let funding = |sats| [{ coin }.pay(vec![to_anchor(&b, sats)])];
    let funded = mine(net.bitcoin_client(), &funding(50_000));
    assert_eq!(number(&settled(&net, &b)["balance_sats"]), 50_000);
    b.json("anchor post");
    net.mine(1);
    b.json("anchor post");

    net.bitcoin("invalidateblock", json!([funded]));
    mine(net.bitcoin_client(), &funding(70_000));
    net.mine_empty(2);
    let status = settled(&net, &b);
    assert_eq!((number(&status["balance_sats"]), number(&status["fees_paid_sats"])), (70_000, 0));
    assert_eq!(status["pending"], Value::Null);
    let posted = b.json("anchor post");
    net.mine(1);
    assert_eq!(listed(&b).iter().map(|c| &c["txid"]).collect::<Vec<_>>(), [&posted["txid"]]);
}

#[test]
fn a_checkpoint_never_takes_a_second_coin_but_moves_to_a_larger_one() {
    let (net, _) = lone_participant();
    let (mut coin, b) = (Coin::mined(&net), net.join());
    let mut fund = |amounts: &[u64]| {
        let outputs = amounts.iter().map(|&sats| to_anchor(&b, sats)).collect();
        mine(net.bitcoin_client(), &[coin.pay(outputs)]);
        wait_for_bitcoin_tip(&net, &b);
    };
    let post_new_tip = || {
        net.generate(1);
        b.try_json("anchor post")
    };
    fund(&[450, 440]);
    // The change would be dust, so the whole coin is the fee.
    assert_eq!(number(&post_new_tip().unwrap()["fee_sats"]), 450);
    assert!(post_new_tip().unwrap_err().contains("send bitcoin"));
    fund(&[50_000]);
    let moved = post_new_tip().unwrap();
    assert_eq!((number(&moved["fee_sats"]), number(&moved["vsize"])), (VSIZE, VSIZE));
}

#[test]
fn a_kill_or_time_out_at_any_step_pays_for_one_checkpoint() {
    let (net, a) = lone_participant();
    post_hourly(&a);
    let proxy = Proxy::install(&net);

    // The steps: before signing, saved and not sent, sent and not answered.
    let steps = [
        ("gettxspendingprevout", false),
        ("sendrawtransaction", false),
        ("sendrawtransaction", true),
    ];
    for (round, (method, takes_effect)) in (1..).zip(steps) {
        net.generate(1);
        let (reached, reaching) = mpsc::channel();
        proxy.set(move |call| {
            if call.method != method {
                return call.forward();
            }
            takes_effect.then(|| call.forward());
            reached.send(()).ok();
            Answer::Silence
        });
        net.advance_clock(HOUR);
        wait_until("the step", || reaching.try_recv().is_ok());
        net.kill(Service::Anchor(0));
        proxy.heal();
        net.restart(Service::Anchor(0));
        wait_for_pending(&net, &a, |pending| pending["height"] == round);

        // It confirms while the anchor is down, so at the restart the node does not know of it yet.
        net.kill(Service::Anchor(0));
        net.bitcoin("generateblock", json!([bitcoin_payee(), mempool(&net)]));
        net.restart(Service::Anchor(0));
        let status = settled(&net, &a);
        assert_eq!(status["pending"], Value::Null);
        assert_eq!(number(&status["fees_paid_sats"]), round * VSIZE);
    }

    // A broadcast whose answer is lost counts as sent: asking again makes no second transaction.
    proxy.set(|call| match (call.method.as_str(), call.forward()) {
        ("sendrawtransaction", _) => Answer::HangUp,
        (_, answer) => answer,
    });
    net.generate(1);
    assert!(a.fails("anchor post").contains("may have been sent"));
    assert_eq!(mempool(&net), [a.json("anchor post")["txid"].clone()]);

    // Even with its file lost, the wallet replaces that transaction and does not add to it.
    proxy.heal();
    net.kill(Service::Anchor(0));
    std::fs::remove_file(a.dir().join("anchor/wallet.json")).unwrap();
    net.restart(Service::Anchor(0));
    settled(&net, &a);
    assert_eq!(number(&a.json("anchor post")["fee_sats"]), 2 * VSIZE);
    net.mine(1);
    assert_eq!(listed(&a).len(), 4);
}

#[test]
fn a_lost_wallet_with_too_high_a_birthday_keeps_its_funds_and_its_budget() {
    let (net, a) = lone_participant();
    a.configure("anchor.daily_budget_sats", 3 * VSIZE as i64);
    for _ in 0..3 {
        net.generate(1);
        a.json("anchor post");
        net.mine(1);
    }
    let tip = net.mine(2);
    let before = settled(&net, &a);

    net.kill(Service::Anchor(0));
    std::fs::remove_file(a.dir().join("anchor/wallet.json")).unwrap();
    a.configure("anchor.wallet_birthday", (tip - 1).cast_signed());
    net.restart(Service::Anchor(0));
    let after = settled(&net, &a);
    for key in ["balance_sats", "fees_paid_sats", "fees_paid_today_sats", "address"] {
        assert_eq!(after[key], before[key], "{key}");
    }
    net.generate(1);
    assert!(a.fails("anchor post").contains("daily_budget_sats"));
}

fn bitcoin_payee() -> Address {
    Address::p2wsh(&bitcoin::ScriptBuf::new(), bitcoin::Network::Regtest)
}

#[test]
fn a_newer_core_may_drop_every_field_that_we_do_not_read() {
    const READ: [&str; 13] = [
        "chain",
        "blocks",
        "headers",
        "bestblockhash",
        "initialblockdownload",
        "confirmations",
        "value",
        "scriptPubKey",
        "hex",
        "spendingtxid",
        "height",
        "nTx",
        "feerate",
    ];
    fn prune(value: &mut Value) {
        if let Some(object) = value.as_object_mut() {
            object.retain(|key, _| READ.contains(&key.as_str()));
            object.values_mut().for_each(prune);
            object.insert("new".into(), json!({"type": "witness_v9_unheard_of"}));
        }
        value.as_array_mut().into_iter().flatten().for_each(prune);
    }
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    proxy.set(|call| call.edit(&call.method, prune));
    for _ in 0..2 {
        net.generate(1);
        a.json("anchor post");
    }
    net.mine(1);
    assert_eq!((listed(&a).len(), &listed(&a)[0]["height"]), (1, &json!(2)));
    proxy.set(|call| call.edit("getblockchaininfo", |info| *info = json!({"chain": "regtest"})));
    wait_for_obstacle(&a, "posting_obstacle", "missing field");
}
