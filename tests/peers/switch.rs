//! A node on a pinned forgery is given a hard checkpoint, and then the true chain.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use pulsar_consensus::synthetic::{Forge, sign, user_key};
use pulsar_consensus::{
    Amount, Audit, Checkpoint, Destination, Lock, Output, PublicKey, TransactionBody,
};
use pulsar_node::ExportWriter;

use super::cluster::{Cluster, Node};
use crate::harness::{number, wait_until};

const FORGED_BLOCKS: u64 = 13;
const TRUE_BLOCKS: u64 = 14;

/// Exports nearly full blocks, each of one payment with large outputs, which is quick to check.
fn export(forge: &mut Forge, blocks: u64, atoms: u64, path: &Path) {
    let keys = (0..15).map(|byte| PublicKey([byte; 32])).collect();
    let lock = Lock::Pay(Destination::Multisig { required: 1, keys });
    let outputs = vec![Output { value: Amount(atoms), lock }; 1_990];
    let network = forge.network.clone();
    let mut writer = ExportWriter::create(path, &network).unwrap();
    for (outpoint, coin) in network.genesis_outputs().take(blocks as usize) {
        let body = TransactionBody::new(vec![outpoint], outputs.clone(), None);
        let payment = sign(&network, body, &[coin], &user_key(0), None);
        writer.add(&forge.extend(vec![payment]).unwrap().block).unwrap();
    }
    writer.finish().unwrap();
}

/// A stopped node that has imported the forgery, the true chain's file, and its forge.
fn fooled_node(cluster: &mut Cluster) -> (Node, String, Forge) {
    cluster.file.genesis_time -= 100_000;
    cluster.file.parameters.max_reorg = 10;
    let node = cluster.node("fooled");
    let [forgery, chain] = ["forged", "true"].map(|name| node.pulsar.dir().join(name));
    let mut honest = Forge::new(cluster.file.clone()).unwrap();
    let mut forger = honest.clone();
    export(&mut forger, FORGED_BLOCKS, 1_000, &forgery);
    honest.earliest_slot = forger.tip.slot + 1;
    export(&mut honest, TRUE_BLOCKS, 2_000, &chain);

    node.pulsar.json(&format!("node import {}", forgery.display()));
    let checkpoints = [Checkpoint { height: TRUE_BLOCKS, block: honest.tip.id }];
    node.pulsar.configure("node.checkpoints", toml::Value::try_from(checkpoints).unwrap());
    (node, chain.display().to_string(), honest)
}

fn assert_follows(node: &Node, forge: &Forge) {
    assert_eq!(node.tip().id, forge.tip.id.to_string());
    let expected = Audit::of_memory(&forge.network, &forge.state).unwrap();
    assert_eq!(node.audit().state_digest, expected.digest.to_string());
}

/// Kills a command as it logs the second step of a switch, by when the first is on disk. Returns
/// false if it ended, or started a node, before that.
fn kill_within_switch(node: &Node, arguments: &str) -> bool {
    let mut command = node.pulsar.command(&format!("--log info {arguments}"));
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
    let lines = log.by_ref().map_while(Result::ok);
    let lines = lines.take_while(|line| !line.contains("the node has started"));
    let is_within = lines.filter(|line| line.contains("switching chains")).nth(1).is_some();
    child.kill().unwrap();
    child.wait().unwrap();
    is_within
}

#[test]
fn a_deep_switch_is_finished_after_any_number_of_kills() {
    let mut cluster = Cluster::new(1);
    let (mut node, chain, honest) = fooled_node(&mut cluster);
    let mut was_within = kill_within_switch(&node, &format!("node import {chain}"));
    assert!(was_within, "the switch was made in one step");
    while was_within {
        // An export shows the store as the kill left it.
        let left = node.pulsar.json(&format!("node export {chain}.left"));
        assert_eq!(number(&left["transactions"]), number(&left["height"]));
        was_within = kill_within_switch(&node, "node run");
    }
    node.start(&[]);
    assert_follows(&node, &honest);
}

#[test]
fn a_running_node_validates_a_peers_history_in_the_background_and_switches() {
    let mut cluster = Cluster::new(1);
    let (mut node, chain, honest) = fooled_node(&mut cluster);
    let mut peer = cluster.node("peer");
    peer.pulsar.json(&format!("node import {chain}"));
    peer.start(&[]);
    node.start(&[peer.address()]);
    wait_until("the switch", || node.tip().height == TRUE_BLOCKS);
    assert_follows(&node, &honest);
    assert!(node.log().contains("in the background") && !node.log().contains("banned"));
}
