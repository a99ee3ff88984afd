//! A join that is killed while it loads the state.

use std::fs;
use std::path::Path;

use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key, with_edition_2};
use pulsar_consensus::{
    Allocation, Amount, Destination, Lock, Output, Parameters, PublicKey, TransactionBody,
};
use pulsar_node::ExportWriter;
use rustix::process::Signal;

use super::relay::Relay;
use super::{address, await_state_of, status};
use crate::harness::{FREE_PORTS, Pulsar, Running, Sandbox, number, wait_for};

const MEGABYTE: u64 = 1_000_000;
/// Each of these first blocks adds a megabyte to the state.
const FULL_BLOCKS: u64 = 14;
const MAX_REORG: u64 = 5;
const EPOCH: u64 = 15;

/// Exports a stand-alone chain whose state is large and quick to make: a few payments with very
/// many large outputs. The blocks after its pinned commitment are empty.
fn export(path: &Path) {
    let parameters = Parameters { max_reorg: MAX_REORG, epoch: EPOCH, ..Parameters::regtest() };
    let mut file = with_edition_2(network_file(parameters, &[Amount::coins(100_000)], None), 1);
    let mut rest = file.outputs.remove(0);
    rest.amount = rest.amount.minus(Amount::coins(FULL_BLOCKS)).unwrap();
    file.outputs =
        vec![Allocation { amount: Amount::coins(1), ..rest.clone() }; FULL_BLOCKS as usize];
    file.outputs.push(rest);
    let mut forge = Forge::new(file).unwrap();
    let network = forge.network.clone();

    let keys = (0..15).map(|byte| PublicKey([byte; 32])).collect();
    let lock = Lock::Pay(Destination::Multisig { required: 1, keys });
    let outputs = vec![Output { value: Amount(1_000), lock }; 1_990];
    let mut writer = ExportWriter::create(path, &network).unwrap();
    for (outpoint, coin) in network.genesis_outputs().take(FULL_BLOCKS as usize) {
        let body = TransactionBody::new(vec![outpoint], outputs.clone(), None);
        let payment = sign(&network, body, &[coin], &user_key(0), None);
        writer.add(&forge.extend(vec![payment]).unwrap().block).unwrap();
    }
    for block in forge.extend_by(EPOCH + 1 + MAX_REORG - FULL_BLOCKS).unwrap() {
        writer.add(&block).unwrap();
    }
    writer.finish().unwrap();
}

#[test]
fn a_join_shows_its_progress_and_goes_on_from_there_after_a_kill() {
    let sandbox = Sandbox::new();
    let [peer, newcomer] = ["peer", "newcomer"].map(|name| Pulsar::at(sandbox.dir().join(name)));
    let run = |pulsar: &Pulsar, log| {
        let running =
            Running::start(pulsar.command("node run").envs(FREE_PORTS), sandbox.dir(), log);
        (running, address(pulsar))
    };
    let chain = sandbox.dir().join("chain");
    export(&chain);
    peer.json(&format!("node import {}", chain.display()));
    let (_peer, peer_address) = run(&peer, "peer");
    pulsar_host::create_private_dir(newcomer.dir()).unwrap();
    fs::copy(peer.dir().join("network.toml"), newcomer.dir().join("network.toml")).unwrap();
    fs::write(newcomer.dir().join("pulsar.toml"), "[node]\nsync = \"snapshot\"\n").unwrap();

    // The link stops before the whole state has passed, so the kill cannot come too late.
    let narrow = Relay::to(&peer_address, 11 * MEGABYTE);
    newcomer.configure("node.peers", vec![narrow.address]);
    let (mut killed, _) = run(&newcomer, "killed");
    let shown = wait_for("half of the state", || {
        let status = newcomer.json("node status");
        let join = &status["join"];
        (join["stage"] == "state" && number(&join["percent"]) >= 50).then_some(status)
    });
    let (done, total) = (number(&shown["join"]["done"]), number(&shown["join"]["total"]));
    assert!(done < total && total > 13 * MEGABYTE, "{shown}");
    assert!(shown["join"]["seconds_left"].is_u64() && shown["height"] == 0, "{shown}");
    assert_eq!(shown["sync"]["target_height"], status(&peer, "height"));
    killed.stop(Signal::KILL);

    let wide = Relay::to(&peer_address, u64::MAX);
    newcomer.configure("node.peers", vec![wide.address.clone()]);
    let _resumed = run(&newcomer, "resumed");
    await_state_of(&peer, &[&newcomer]);
    assert_eq!(status(&newcomer, "history_from"), EPOCH + 1);
    // The kill may have cost the reply that was being written.
    assert!(wide.passed() < total - done + 3 * MEGABYTE, "{} bytes came again", wide.passed());
    wait_for("the join to end", || newcomer.json("node status")["join"].as_null());
}
