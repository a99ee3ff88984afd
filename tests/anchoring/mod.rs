//! Following Bitcoin, posting checkpoints, and proofs (sections 7 and 8 of `docs/protocol.md`).

mod account;
mod bitcoin_wallet;
mod checkpoints;
mod following;
mod other_nodes;
mod posting;
mod proofs;
mod pruned_core;
mod reserved_coins;
mod restoring;
mod sending;
mod stranger;

use serde_json::{Value, json};

use crate::harness::proxy::{Answer, Call};
use crate::harness::{Network, Pulsar, text, wait_until};

/// One participant, and no block until one is asked for.
fn lone_participant() -> (Network, Pulsar) {
    let net = Network::with("--nodes 1 --manual");
    let participant = net.node(0);
    (net, participant)
}

fn mempool(net: &Network) -> Vec<Value> {
    net.bitcoin("getrawmempool", json!([])).as_array().unwrap().clone()
}

fn forbid_scans(call: &Call) -> Answer {
    if call.method == "scantxoutset" { Answer::Http(403) } else { call.forward() }
}

fn bitcoin_tip(net: &Network) -> Value {
    let info = net.bitcoin("getblockchaininfo", json!([]));
    json!({"height": info["blocks"], "hash": info["bestblockhash"]})
}

#[track_caller]
fn wait_for_bitcoin_tip(net: &Network, participant: &Pulsar) {
    wait_until("the node to see Bitcoin's tip", || {
        let view = &participant.json("node status")["bitcoin"];
        json!({"height": view["height"], "hash": view["hash"]}) == bitcoin_tip(net)
    });
}

/// Waits until `anchor status` mentions `cause` under `key`.
#[track_caller]
fn wait_for_obstacle(participant: &Pulsar, key: &str, cause: &str) {
    wait_until(&format!("{key} to mention `{cause}`"), || {
        participant.json("anchor status")[key].as_str().is_some_and(|said| said.contains(cause))
    });
}

fn listed(participant: &Pulsar) -> Vec<Value> {
    participant.json("anchor list").as_array().unwrap().clone()
}

/// Pays the participant itself, and returns the transaction's id.
fn pay_self(participant: &Pulsar) -> Value {
    let address = participant.json("wallet address")["address"].clone();
    participant.json(&format!("wallet send {} 1", text(&address)))["txid"].clone()
}
