//! The node's view of Bitcoin, through reorgs and through a Bitcoin Core that misbehaves.

use std::fs;
use std::sync::Once;

use serde_json::{Value, json};

use super::stranger::mine;
use super::{bitcoin_tip, lone_participant, pay_self, wait_for_bitcoin_tip, wait_for_obstacle};
use crate::harness::proxy::{Answer, Call, Proxy};
use crate::harness::{Network, Pulsar, Service, number, wait_until};

fn tip(participant: &Pulsar) -> Value {
    participant.json("node status")["tip"].clone()
}

fn holds(participant: &Pulsar, height: u64, txid: &Value) -> bool {
    let block = participant.json(&format!("node block {height}"));
    block["transactions"].as_array().unwrap().contains(txid)
}

#[test]
fn a_bitcoin_reorg_rolls_back_a_payment_which_is_confirmed_again() {
    let (net, a) = lone_participant();
    let fork = net.generate(2);
    net.mine(2);
    let txid = pay_self(&a);
    net.generate(3);
    assert!(holds(&a, fork + 1, &txid));
    let rolled_back = a.json(&format!("node block {}", fork + 1));

    net.reorg(2);
    assert_eq!(a.json("node status")["height"], fork);
    net.generate(1);
    let again = a.json(&format!("node block {}", fork + 1));
    assert!(holds(&a, fork + 1, &txid) && again["id"] != rolled_back["id"]);
    assert_eq!(again["bitcoin_ref"], bitcoin_tip(&net));
}

#[test]
fn reorgs_that_shrink_are_undone_or_strike_mid_way_end_as_a_fresh_node_would() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.generate(2);
    let fork = tip(&a);
    net.mine(3);
    net.generate(3);
    let (branch, referenced) = (tip(&a), bitcoin_tip(&net)["hash"].clone());

    // The tip shrinks, and comes back after the node has restarted.
    net.bitcoin("invalidateblock", json!([referenced]));
    wait_for_bitcoin_tip(&net, &a);
    assert_eq!(tip(&a), fork);
    net.restart(Service::Node(0));
    net.bitcoin("reconsiderblock", json!([referenced]));
    wait_until("the suspended blocks to return", || tip(&a) == branch);

    // While the anchor is down, Bitcoin grows. As it catches up, all of that is replaced and more.
    net.stop(Service::Anchor(0));
    let grown: Vec<_> = (0..20).map(|_| mine(net.bitcoin_client(), &[])).collect();
    let once = Once::new();
    proxy.set(move |call| {
        if call.method == "getblock" && call.params[0] == grown[10] {
            once.call_once(|| {
                call.core
                    .call::<Value>("invalidateblock", std::slice::from_ref(&referenced))
                    .unwrap();
                (0..25).for_each(|_| drop(mine(&call.core, &[])));
            });
        }
        call.forward()
    });
    net.restart(Service::Anchor(0));
    wait_until("the reorg to be followed", || tip(&a) == fork);
    let height = number(&a.json("node block 2")["bitcoin_ref"]["height"]) + 2 + 25;
    wait_until("the new branch", || bitcoin_tip(&net)["height"] == height);
    wait_for_bitcoin_tip(&net, &a);

    net.generate(2);
    let fresh = net.join();
    wait_until("a fresh node to agree", || tip(&fresh) == tip(&a));
    assert_eq!(fresh.json("node audit")["state_digest"], a.json("node audit")["state_digest"]);
}

#[test]
fn a_lost_final_reference_raises_an_alarm_until_bitcoin_returns_or_the_operator_rewinds() {
    let net = Network::with("--nodes 1 --manual --param max_reorg=4");
    let a = net.node(0);
    let alarms = || a.json("node status")["alarms"].as_array().unwrap().len();
    let standing = net.generate(2);
    net.mine(1);
    net.generate(8);
    let (kept, referenced) = (tip(&a), bitcoin_tip(&net)["hash"].clone());
    a.fails("node rewind");

    net.bitcoin("invalidateblock", json!([referenced]));
    wait_until("the alarm", || alarms() > 0);
    net.bitcoin("reconsiderblock", json!([referenced]));
    wait_until("the alarm to end", || alarms() == 0);
    assert_eq!(tip(&a), kept);

    net.reorg(1);
    net.restart(Service::Node(0));
    assert!(alarms() > 0);
    Pulsar::at(net.dir()).fails("regtest generate 1");
    assert_eq!(tip(&a), kept);

    a.json("node rewind");
    assert_eq!((number(&a.json("node status")["height"]), alarms()), (standing, 0));
    assert_eq!(net.generate(2), standing + 2);
    assert_eq!(a.json("node audit")["supply_ok"], true);
}

/// Answers as a Core whose tip is at `height`.
fn behind(call: &Call, height: u64, initial_download: bool) -> Answer {
    match call.method.as_str() {
        "getblockhash" if number(&call.params[0]) > height => Answer::Error(-8, "range".into()),
        "getblockheader" => Answer::Error(-5, "Block not found".into()),
        _ => call.edit("getblockchaininfo", |info| {
            info["bestblockhash"] = call.core.call("getblockhash", &[json!(height)]).unwrap();
            info["blocks"] = json!(height);
            info["headers"] = json!(height + u64::from(initial_download));
            info["initialblockdownload"] = json!(initial_download);
        }),
    }
}

#[test]
fn no_fault_of_bitcoin_core_rolls_anything_back_and_each_passes_by_itself() {
    let (net, a) = lone_participant();
    a.configure("bitcoin.timeout_seconds", 2);
    let proxy = Proxy::install(&net);
    let old = net.mine(1);
    net.mine(2);
    net.generate(2);
    let kept = tip(&a);

    let survive = |cause: &str, fault: Box<dyn Fn(&Call) -> Answer + Send + Sync>| {
        let view = a.json("node status")["bitcoin"].clone();
        proxy.set(fault);
        mine(net.bitcoin_client(), &[]);
        wait_for_obstacle(&a, "following_obstacle", cause);
        assert_eq!(
            (tip(&a), &a.json("node status")["bitcoin"]["hash"]),
            (kept.clone(), &view["hash"])
        );
        proxy.heal();
        wait_for_bitcoin_tip(&net, &a);
    };
    survive("unavailable", Box::new(|_| Answer::HangUp));
    survive("Loading", Box::new(|_| Answer::Error(-28, "Loading block index".into())));
    survive("503", Box::new(|_| Answer::Http(503)));
    survive("credentials", Box::new(|_| Answer::Http(401)));
    survive("catching up", Box::new(move |call| behind(call, old, true)));
    survive("catching up", Box::new(move |call| behind(call, old, false)));
    survive(
        "signet",
        Box::new(|call| call.edit("getblockchaininfo", |i| i["chain"] = json!("signet"))),
    );
    survive(
        "pruned",
        Box::new(|call| match call.method.as_str() {
            "getblock" => Answer::Error(-1, "Block not available (pruned data)".into()),
            _ => call.forward(),
        }),
    );
    survive(
        "background sync",
        Box::new(|call| match call.method.as_str() {
            "getblock" => Answer::Error(-1, "Block not available (not fully downloaded)".into()),
            _ => call.forward(),
        }),
    );
    survive("unavailable", Box::new(|_| Answer::Silence));

    // A real restart, which also changes the cookie.
    net.kill(Service::Bitcoin);
    wait_for_obstacle(&a, "following_obstacle", "unavailable");
    assert_eq!(net.generate(1), 3);
    net.restart(Service::Bitcoin);
    net.mine(1);
    assert_eq!(net.generate(1), 4);
    assert_eq!(a.json("node block 4")["bitcoin_ref"], bitcoin_tip(&net));
}

#[test]
fn a_core_far_behind_its_headers_is_followed_but_not_taken_for_synced() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    let headers_ahead = |ahead: u64| {
        proxy.set(move |call| {
            call.edit("getblockchaininfo", |i| i["headers"] = json!(number(&i["blocks"]) + ahead))
        });
        mine(net.bitcoin_client(), &[]);
        wait_for_bitcoin_tip(&net, &a);
        a.json("node status")["bitcoin_synced"] == true
    };
    let mentions = || {
        let log = fs::read_to_string(net.dir().join("logs/node0-anchor.log")).unwrap();
        log.matches("behind its own headers").count()
    };

    // The block of a stray header may never come.
    assert!(headers_ahead(1));
    assert_eq!(mentions(), 0);

    assert!(!headers_ahead(50) && !headers_ahead(49));
    wait_for_obstacle(&a, "following_obstacle", "behind its own headers");
    wait_until("the bridge to take no swap", || a.json("bridge status")["ready"] == false);
    assert_eq!(mentions(), 1);

    assert!(headers_ahead(0));
    wait_until("the bridge to be ready", || a.json("bridge status")["ready"] == true);
}

#[test]
fn a_core_on_another_network_or_chain_is_refused_at_start_up() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.stop(Service::Anchor(0));
    proxy.set(|call| call.edit("getblockchaininfo", |info| info["chain"] = json!("main")));
    assert!(a.fails("anchor run").contains("runs on `main`"));
    proxy.set(|call| call.edit("getblockhash", |hash| *hash = json!("11".repeat(32))));
    assert!(a.fails("anchor run").contains("start block"));
}
