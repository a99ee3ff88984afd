//! Moving a network to edition 2, and a participant to a pruned store.

mod command;
mod fixture;
mod missed;
mod moving;
mod released;
mod released_swaps;
mod stores;

use std::fs;
use std::path::Path;

use serde_json::Value;

use crate::harness::{FREE_PORTS, Network, Pulsar, Running, number, text, wait_until};

/// Epochs and a cool-down that a test can wait out.
const SHORT_EPOCHS: &str = "--manual --param max_reorg=2 --param epoch=6 --param cool_down=14";

#[track_caller]
fn status(pulsar: &Pulsar, key: &str) -> u64 {
    number(&pulsar.json("node status")[key])
}

/// The message of the node's warning of this kind, if it has one.
fn warning(pulsar: &Pulsar, kind: &str) -> Option<String> {
    let status = pulsar.json("node status");
    let found = status["warnings"].as_array().unwrap().iter().find(|it| it["kind"] == kind);
    found.map(|warning| text(&warning["message"]).into())
}

#[track_caller]
fn assert_refused(pulsar: &Pulsar, command: &str, cause: &str) {
    let error = pulsar.fails(command);
    assert!(error.contains(cause), "`{command}` should say \"{cause}\", but said: {error}");
}

/// The answer of a command that must succeed, and what it says on standard error.
#[track_caller]
fn with_remarks(pulsar: &Pulsar, command: &str) -> (Value, String) {
    let output = pulsar.command(&format!("--json {command}")).output().unwrap();
    let remarks = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "`{command}` failed: {remarks}");
    (serde_json::from_slice(&output.stdout).unwrap(), remarks)
}

fn network_file(dir: &Path) -> String {
    fs::read_to_string(dir.join("network.toml")).unwrap()
}

/// Runs the node of a directory that regtest does not know, with no peer.
fn run_node(pulsar: &Pulsar, sandbox: &Path) -> Running {
    let name = pulsar.dir().file_name().unwrap().to_str().unwrap();
    let mut run = pulsar.command("node run --set node.peers=[] --set node.produce=false");
    let running = Running::start(run.envs(FREE_PORTS), sandbox, name);
    wait_until("the node", || pulsar.try_json("node status").is_ok());
    running
}

/// Both nodes of the network are connected, and neither has held anything against the other.
#[track_caller]
fn assert_no_ban(net: &Network) {
    for index in [0, 1] {
        let peers = net.node(index).json("node peers")["peers"].take();
        assert_eq!(peers[0]["penalty"], 0, "node{index} has the peers {peers}");
        let log = fs::read_to_string(net.dir().join(format!("logs/node{index}-node.log"))).unwrap();
        assert!(!log.contains("banned"), "{log}");
    }
}

/// The height that a node's only peer has claimed.
fn peer_height(pulsar: &Pulsar) -> Option<u64> {
    pulsar.json("node peers")["peers"][0]["height"].as_u64()
}
