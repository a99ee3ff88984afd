//! Joining an old network from a snapshot.

mod afterwards;
mod agreement;
mod edition_1;
mod long_range;
mod relay;
mod resuming;

use std::fs;

use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

const MAX_REORG: u64 = 3;
const EPOCH: u64 = 9;

/// A network with short epochs. These tests need no bridge, so those are stopped.
fn start(founders: usize, options: &str) -> Network {
    let net = Network::with(&format!(
        "--manual --nodes {founders} --param max_reorg={MAX_REORG} --param epoch={EPOCH} \
         --param cool_down={} {options}",
        3 * EPOCH
    ));
    (0..founders).for_each(|index| net.stop(Service::Bridge(index)));
    net
}

/// The next participant, stopped, and set to join from a snapshot.
fn newcomer(net: &Network) -> Pulsar {
    let pulsar = Pulsar::at(text(&net.regtest("join --stopped")["dir"]));
    pulsar.configure("node.sync", "snapshot");
    pulsar
}

/// Restarts a participant's node, and returns once an anchor has given it all of Bitcoin.
#[track_caller]
fn run(net: &Network, index: usize) {
    net.restart(Service::Node(index));
    net.regtest(&format!("start {}", Service::Anchor(index)));
    wait_until("the view of Bitcoin", || {
        net.node(index).json("node status")["bitcoin_synced"] == true
    });
}

#[track_caller]
fn status(pulsar: &Pulsar, key: &str) -> u64 {
    number(&pulsar.json("node status")[key])
}

/// Whether the node's `alarms` or `warnings` have one of this kind.
fn has_notice(pulsar: &Pulsar, list: &str, kind: &str) -> bool {
    let status = pulsar.json("node status");
    status[list].as_array().unwrap().iter().any(|notice| notice["kind"] == kind)
}

/// Where a running node listens.
fn address(pulsar: &Pulsar) -> String {
    wait_for("a node to listen", || {
        Some(pulsar.try_json("node peers").ok()?["addresses"][0].as_str()?.to_owned())
    })
}

/// Waits until each of `others` has the state that `leader` has now.
#[track_caller]
fn await_state_of(leader: &Pulsar, others: &[&Pulsar]) {
    let audit = leader.json("node audit");
    assert_eq!(audit["supply_ok"], true);
    for other in others {
        wait_until("one state", || other.json("node audit") == audit);
    }
}

/// Sends a payment to the sender's own wallet, and returns its txid.
#[track_caller]
fn pay_self(pulsar: &Pulsar) -> String {
    let address = pulsar.json("wallet address")["address"].take();
    text(&pulsar.json(&format!("wallet send {} 1", text(&address)))["txid"]).into()
}

/// Gives a stopped node the pool keys of another.
fn copy_keys(from: &Pulsar, to: &Pulsar) {
    let keys = to.dir().join("node/keys");
    pulsar_host::create_private_dir(&keys).unwrap();
    for file in fs::read_dir(from.dir().join("node/keys")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), keys.join(file.file_name())).unwrap();
    }
}

#[track_caller]
fn assert_pruned(pulsar: &Pulsar, command: &str) {
    let error = pulsar.fails(command);
    assert!(error.contains("pruned"), "`{command}` should say \"pruned\", but said: {error}");
}
