//! Wallets, swaps and the dashboard beside a node that keeps only recent blocks.

mod swaps;
mod unjoined;
mod wallet;

use serde_json::Value;

use crate::harness::{Network, Pulsar, Service, number, text, wait_until};

const FULL: usize = 0;
const PRUNING: usize = 1;

/// Two participants, of which the second prunes.
fn start() -> Network {
    let parameters = "--param max_reorg=2 --param epoch=6 --param cool_down=14";
    let net = Network::with(&format!("--manual --rules 2 {parameters}"));
    net.node(PRUNING).configure("node.prune", true);
    net.restart(Service::Node(PRUNING));
    net
}

/// Moves both chains on until every block that exists now is pruned.
fn prune_all(net: &Network) {
    let last = net.generate(1);
    net.mine(1_005);
    wait_until("the blocks to be pruned", || {
        net.generate(6);
        history_from(&net.node(PRUNING)) > last
    });
}

/// Asks the node first, since the bridge may not have noticed its restart yet.
fn await_ready(party: &Pulsar) {
    wait_until("the anchor", || party.json("node status")["bitcoin_synced"] == true);
    wait_until("the bridge", || party.json("bridge status")["ready"] == true);
}

fn history_from(party: &Pulsar) -> u64 {
    number(&party.json("node status")["history_from"])
}

#[track_caller]
fn field(party: &Pulsar, command: &str, key: &str) -> String {
    text(&party.json(command)[key]).to_owned()
}

fn row(history: &Value, txid: &str) -> Value {
    let row = history.as_array().unwrap().iter().find(|row| row["txid"] == txid);
    row.unwrap_or_else(|| panic!("{txid} is not in {history}")).clone()
}

/// The answer of a command that must succeed, and what it says on standard error.
#[track_caller]
fn noted(party: &Pulsar, command: &str) -> (Value, String) {
    let output = party.command(&format!("--json {command}")).output().unwrap();
    let notes = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "`{command}` failed: {notes}");
    (serde_json::from_slice(&output.stdout).unwrap(), notes)
}

#[track_caller]
fn assert_says(said: &str, words: &str) {
    assert!(said.contains(words), "\"{words}\" is not in: {said}");
}
