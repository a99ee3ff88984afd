use std::fs;
use std::path::PathBuf;

use pulsar_host::ClockSetting;
use serde_json::{Value, json};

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

#[test]
fn a_slot_signed_on_a_fast_clock_is_skipped_by_a_new_key_and_after_a_restore() {
    let net = Network::start();
    let (owner, other, clock) = (net.node(0), net.node(1), net.dir().join("clock"));
    let pool = own_pool(&owner);
    let true_time = ClockSetting::read(&clock).unwrap();
    net.stop(Service::Node(1));
    net.advance_clock(1_800);
    net.regtest("generate 1 --node 0");
    let slot = number(&owner.json("node block 1")["slot"]);

    net.stop(Service::Node(0));
    true_time.write(&clock).unwrap();
    net.restart(Service::Node(1));
    net.regtest("generate 3 --node 1");
    net.restart(Service::Node(0));
    wait_until("the block to be outgrown", || owner.json("node status")["height"] == 3);
    let problem = || owner.json("pool status")["pools"][0]["problem"].take();
    assert!(text(&problem()).contains(&format!("slot {slot}")), "{}", problem());

    let next_slot_after_certify = || {
        owner.json(&format!("pool certify {pool}"));
        ClockSetting::Frozen(slot - 1).write(&clock).unwrap();
        let slots = owner.json("pool slots");
        let mut slots = slots.as_array().unwrap().iter().map(|row| number(&row["slot"]));
        slots.find(|&won| won >= slot).unwrap()
    };
    assert!(next_slot_after_certify() > slot);

    let backup = net.dir().join("backup");
    owner.json(&format!("backup {}", backup.display()));
    net.kill(Service::Participant(0));
    fs::remove_dir_all(owner.dir()).unwrap();
    owner.json(&format!("restore {}", backup.display()));
    net.restart(Service::Node(0));
    assert!(next_slot_after_certify() > slot);
    net.regtest("generate 1 --node 0");
    wait_until("the block to spread", || other.json("node status")["height"] == 4);
    net.generate(3);
    assert_eq!(other.json(&format!("pool show {pool}"))["status"], "open");
}

#[test]
fn a_bad_key_file_stops_one_pool_is_named_once_and_its_remedy_works() {
    let net = Network::with("--manual --param kes_period=1000");
    let (node, log) = (net.node(0), net.dir().join("logs/node0-node.log"));
    let (pool, files) = (own_pool(&node), key_files(&node));
    let file = |extension| files.iter().find(|f| f.extension().unwrap() == extension).unwrap();
    let other_pool = own_pool(&net.node(1));
    net.stop(Service::Participant(1));
    copy_keys(&net.node(1), &node);

    let assert_named_once = |file: &PathBuf, cause: &str| {
        let name = file.file_name().unwrap().to_str().unwrap();
        let cause = cause.replace("FILE", file.to_str().unwrap());
        wait_until(&cause, || fs::read_to_string(&log).unwrap().contains(&cause));
        net.generate(3);
        assert_eq!(node.json("node block")["pool"], other_pool.as_str());
        let doctor = node.command("doctor --json").output().unwrap().stdout;
        let doctor: Value = serde_json::from_slice(&doctor).unwrap();
        let checks = doctor["checks"].as_array().unwrap().iter();
        let checks = checks.filter(|check| text(&check["message"]).contains(name));
        assert_eq!(Vec::from_iter(checks.map(|check| text(&check["result"]))), ["failed"]);
        assert_eq!(node.json("status")["warnings"].to_string().matches(name).count(), 1);
        assert_eq!(fs::read_to_string(&log).unwrap().matches(&cause).count(), 1);
    };
    let await_recovery = || {
        wait_until("the pool to recover", || {
            row(&node.json("pool status")["pools"], "pool", &pool)["problem"].is_null()
        });
    };

    // A directory stands in for a file that cannot be written, since root may write any file.
    net.restart(Service::Node(0));
    let (kes, aside) = (file("kes"), net.dir().join("aside"));
    fs::rename(kes, &aside).and_then(|()| fs::create_dir(kes)).unwrap();
    fs::set_permissions(kes, fs::metadata(&aside).unwrap().permissions()).unwrap();
    net.advance_clock(1_000);
    // The keys evolve in this slot. It gets no block if the failing pool alone leads it.
    Pulsar::at(net.dir()).try_json("regtest generate 1").ok();
    assert_named_once(kes, "cannot write FILE");
    fs::remove_dir(kes).and_then(|()| fs::rename(aside, kes)).unwrap();
    await_recovery();

    let vrf_key = fs::read(file("vrf")).unwrap();
    let remedies: [(_, &dyn Fn()); 3] = [
        ("vrf", &|| fs::write(file("vrf"), &vrf_key).unwrap()),
        ("certificate", &|| drop(node.json(&format!("pool certify {pool}")))),
        ("signed", &|| fs::remove_file(file("signed")).unwrap()),
    ];
    for (extension, remedy) in remedies {
        net.stop(Service::Node(0));
        fs::write(file(extension), "").unwrap();
        net.restart(Service::Node(0));
        assert_named_once(file(extension), "FILE is damaged");
        remedy();
        await_recovery();
    }
    await_block_of(&net, &pool);
}

#[test]
fn the_steps_that_a_restore_prints_void_what_the_old_machine_signed_since() {
    let net = Network::start();
    let (owner, other, backup) = (net.node(0), net.node(1), net.dir().join("backup"));
    let pool = own_pool(&owner);
    owner.json(&format!("backup {}", backup.display()));
    // Neither the backup nor the chain knows of this key.
    let unknown = number(&owner.json(&format!("pool certify {pool}"))["counter"]);
    net.kill(Service::Participant(0));
    fs::remove_dir_all(owner.dir()).unwrap();
    let said = owner.command(&format!("restore {}", backup.display())).output().unwrap();
    let said = String::from_utf8([said.stdout, said.stderr].concat()).unwrap();
    let steps = said.split('`').filter_map(|command| command.strip_prefix("pulsar pool "));
    let [revoke, certify] = Vec::from_iter(steps)[..] else { panic!("{said}") };

    net.restart(Service::Node(0));
    assert_refused(&owner, &format!("pool revoke {pool}"), "give --counter 1000");
    owner.json(&format!("pool {revoke}"));
    wait_until("the revocation", || {
        net.generate(1);
        number(&other.json(&format!("pool show {pool}"))["counter"]) > unknown
    });
    owner.json(&format!("pool {certify}"));
    await_block_of(&net, &pool);
}
