//! `pulsar backup` and `pulsar restore`.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use serde_json::json;

use super::{FREE_PORTS, Running, assert_refused, await_ready, files_in, stand_alone};
use crate::harness::{Network, Pulsar, Sandbox, Service, number, text, wait_until};

/// What a backup leaves out on purpose. A new kind of file goes here, or into backups.
fn is_left_out(file: &str) -> bool {
    let name = file.rsplit('/').next().unwrap();
    name.starts_with('.')
        || name == "endpoint"
        || name.ends_with(".cookie")
        || name.ends_with(".kes")
}

#[test]
fn a_busy_pool_is_backed_up_and_signs_again_only_with_a_new_key() {
    let net = Network::start();
    let (pulsar, backup) = (net.node(0), net.dir().join("backup"));
    let payee = text(&net.node(1).json("wallet address")["address"]).to_owned();
    let paid = text(&pulsar.json(&format!("wallet send {payee} 7"))["txid"]).to_owned();
    wait_until("the payment", || {
        net.generate(1);
        pulsar.json(&format!("node transaction {paid}"))["height"].is_number()
    });
    let (kept, is_done) = (files_in(pulsar.dir()), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                net.generate(5);
            }
        });
        let made = pulsar.try_json(&format!("backup {}", backup.display()));
        is_done.store(true, Ordering::Relaxed);
        made.unwrap();
    });
    let copied = files_in(&backup);
    for file in kept.iter().filter(|file| !file.starts_with("node/chain/")) {
        assert_eq!(copied.contains(file), !is_left_out(file), "{file}");
    }
    for path in copied.iter().map(|file| backup.join(file)).chain([backup.clone()]) {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0);
    }
    assert!(!pulsar.dir().join("node/snapshot").exists());

    net.kill(Service::Participant(0));
    fs::remove_dir_all(pulsar.dir()).unwrap();
    let pool = text(&pulsar.json(&format!("restore {}", backup.display()))["pools"][0]).to_owned();
    // With no peer, all that it knows is from the backup.
    net.stop(Service::Node(1));
    net.restart(Service::Node(0));
    assert_eq!(pulsar.json("node audit")["supply_ok"], true);
    assert!(pulsar.json(&format!("node transaction {paid}"))["height"].is_number());

    net.up();
    let height = net.generate(1);
    assert_eq!(pulsar.json("node audit"), net.node(1).json("node audit"));
    assert_eq!(pulsar.json("maker status")["open"], false);
    assert!(text(&pulsar.json("pool status")["pools"][0]["problem"]).contains("not on this node"));
    assert_ne!(pulsar.json(&format!("node block {height}"))["pool"], pool.as_str());
    pulsar.json(&format!("pool certify {pool}"));
    net.regtest("generate 1 --node 0");
    assert_eq!(pulsar.json("node block")["pool"], pool.as_str());
}

#[test]
fn a_restored_swap_is_never_funded() {
    let net = Network::start();
    let (taker, backup) = (net.node(1), net.dir().join("backup"));
    let show = format!("swap show {}", text(&taker.json("swap buy --btc 0.01 --yes")["id"]));
    taker.json(&format!("backup {}", backup.display()));
    net.kill(Service::Participant(1));
    fs::remove_dir_all(taker.dir()).unwrap();
    taker.json(&format!("restore {}", backup.display()));
    net.up();
    await_ready(&taker);

    // The lost machine may have paid by now, in a transaction that this one cannot see.
    wait_until("the maker's lock", || {
        net.generate(1);
        taker.json(&show)["state"] == "locking_btc"
    });
    net.mine(60);
    wait_until("the swap to end", || {
        net.generate(1);
        taker.json(&show)["state"] != "locking_btc"
    });
    let swap = taker.json(&show);
    assert_eq!(
        (&swap["state"], &swap["bitcoin"]["lock_txid"]),
        (&json!("cancelled"), &json!(null))
    );
    assert_eq!(number(&taker.json("wallet balance")["sats"]), 30 * 100_000_000);
}

#[test]
fn nothing_is_replaced_and_a_damaged_backup_is_refused_whole() {
    let sandbox = Sandbox::new();
    let (pulsar, backup) = (stand_alone(sandbox.dir()), sandbox.dir().join("backup"));
    let (make, restore) = ["backup", "restore"].map(|c| format!("{c} {}", backup.display())).into();
    let start = |pulsar: &Pulsar| {
        let mut run = pulsar.command("node run --set node.produce=false");
        let node = Running::start(run.envs(FREE_PORTS), sandbox.dir(), "node");
        wait_until("the node", || pulsar.try_json("node status").is_ok());
        node
    };
    let node = start(&pulsar);
    let audit = pulsar.json("node audit");
    drop(node);
    pulsar.json(&make);
    assert_refused(&pulsar, &make, "exists already");
    assert_refused(&pulsar, &restore, "not empty");

    let heir = Pulsar::at(sandbox.dir().join("heir"));
    assert_refused(&heir, &format!("restore {}", pulsar.dir().display()), "name a backup");
    for (file, damage, cause) in [
        ("wallet/seed.json", Some("{}"), "seed.json is not as it was"),
        ("node/chain/CURRENT", None, "CURRENT is not as it was"),
        ("backup.toml", Some("format = 2"), "newer version"),
    ] {
        let path = backup.join(file);
        let whole = fs::read(&path).unwrap();
        damage.map_or_else(|| fs::remove_file(&path), |damage| fs::write(&path, damage)).unwrap();
        assert_refused(&heir, &restore, cause);
        assert!(files_in(heir.dir()).is_empty());
        fs::write(path, whole).unwrap();
    }

    let key = files_in(pulsar.dir()).into_iter().find(|file| file.ends_with(".kes")).unwrap();
    fs::copy(pulsar.dir().join(&key), backup.join(&key)).unwrap();
    heir.json(&restore);
    assert!(!heir.dir().join(key).exists());
    let _node = start(&heir);
    assert_eq!(heir.json("node audit"), audit);
}
