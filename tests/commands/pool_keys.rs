use std::fs;
use std::path::PathBuf;

use serde_json::json;

use super::{COIN, address, assert_refused, await_block_of, balance, field, own_pool, row};
use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

fn key_files(participant: &Pulsar) -> Vec<PathBuf> {
    let entries = fs::read_dir(participant.dir().join("node/keys")).unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}

fn copy_keys(from: &Pulsar, to: &Pulsar) {
    let keys = to.dir().join("node/keys");
    fs::create_dir_all(&keys).unwrap();
    for file in key_files(from) {
        fs::copy(&file, keys.join(file.file_name().unwrap())).unwrap();
    }
}

/// Restarts node0, which must then log the warning, and show it, before any slot is won.
fn assert_said_at_start_up(net: &Network, warning: &str) {
    let log = net.dir().join("logs/node0-node.log");
    net.stop(Service::Node(0));
    let earlier = fs::read_to_string(&log).unwrap().len();
    net.restart(Service::Node(0));
    wait_until(warning, || fs::read_to_string(&log).unwrap()[earlier..].contains(warning));
    assert!(net.node(0).json("node status")["warnings"].to_string().contains(warning));
}

#[test]
fn a_wrong_expiring_or_expired_key_is_said_at_start_up_and_replaced_on_a_stopped_chain() {
    let net = Network::with("--manual --nodes 1 --param kes_period=10");
    let owner = net.node(0);
    let pool = own_pool(&owner);
    net.advance_clock(2_400);
    assert_said_at_start_up(&net, "expires in");
    net.advance_clock(200);
    assert_said_at_start_up(&net, "has expired");

    net.stop(Service::Node(0));
    let kes_file =
        || key_files(&owner).into_iter().find(|file| file.extension().unwrap() == "kes").unwrap();
    let old_key = fs::read(kes_file()).unwrap();
    owner.json(&format!("pool certify {pool}"));
    fs::write(kes_file(), old_key).unwrap();
    assert_said_at_start_up(&net, "is damaged");

    assert_eq!(owner.json(&format!("pool certify {pool}"))["counter"], 2);
    assert!(owner.json("pool status")["pools"][0]["problem"].is_null());
    assert_eq!(net.generate(1), 1);
    assert_eq!(owner.json(&format!("pool show {pool}"))["counter"], 2);
}

#[test]
fn a_revocation_silences_a_copied_key() {
    let net = Network::start();
    let (owner, other) = (net.node(0), net.node(1));
    let pool = own_pool(&owner);
    assert_refused(&owner, &format!("pool revoke {pool}"), "run `pulsar pool certify` first");
    let thief = Pulsar::at(text(&net.regtest("join --stopped")["dir"]));
    copy_keys(&owner, &thief);

    owner.json(&format!("pool certify {pool}"));
    let txid = field(&owner, &format!("pool revoke {pool}"), "txid");
    wait_until("the revocation to spread", || {
        other.try_json(&format!("node transaction {txid}")).is_ok()
    });
    net.regtest("generate 1 --node 1");
    net.up();
    wait_until("the old key to be void", || {
        thief.json("pool status")["pools"][0]["problem"].to_string().contains("superseded")
    });
    await_block_of(&net, &pool);
}

#[test]
fn one_key_on_two_nodes_ends_with_one_chain_and_evidence_on_it() {
    let net = Network::start();
    let (owner, honest) = (net.node(0), net.node(1));
    let pool = own_pool(&owner);
    let twin = net.join();
    let id = field(&honest, &format!("stake delegate {pool} 500"), "delegation");
    net.generate(1);
    net.stop(Service::Node(1));
    net.stop(Service::Node(2));
    copy_keys(&owner, &twin);

    // Each signs the same slot while it is alone, and only one of them has a payment to include.
    owner.json(&format!("wallet send {} 1", address(&owner)));
    net.generate(1);
    let first = owner.json("node block 2");
    net.stop(Service::Node(0));
    twin.configure("node.produce", true);
    net.restart(Service::Node(2));
    let second = wait_for("the twin's block", || twin.try_json("node block 2").ok());
    assert_eq!((&first["slot"], &first["pool"]), (&second["slot"], &second["pool"]));
    assert_ne!(first["id"], second["id"]);
    twin.configure("node.produce", false);
    net.stop(Service::Node(2));

    net.up();
    wait_until("one of the two blocks", || honest.json("node status")["height"] == 2);
    wait_until("the evidence to reach a block", || {
        net.regtest("generate 1 --node 1");
        honest.json("node block")["slashed_pools"] == json!([pool])
    });
    net.generate(2);
    let audit = honest.json("node audit");
    assert_eq!(
        (&audit["supply_ok"], number(&audit["burned_atoms"]) >= 95_000 * COIN),
        (&json!(true), true)
    );
    for node in [&owner, &twin] {
        assert_eq!(node.json("node audit"), audit);
        assert!(node.json("pool status")["pools"][0]["problem"].to_string().contains("slashed"));
    }
    assert_eq!(balance(&owner, "staked_atoms") + balance(&owner, "cooling_atoms"), 0);

    let delegation = row(&honest.json("stake list")["delegations"], "delegation", &id);
    assert_eq!(
        (&delegation["pool_status"], number(&delegation["pending_atoms"])),
        (&json!("slashed"), 500 * COIN)
    );
    honest.json(&format!("stake unstake {id} all --to {}", address(&honest)));
    net.generate(1);
    assert_eq!(balance(&honest, "cooling_atoms"), 500 * COIN);
}
