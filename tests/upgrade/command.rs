//! Choosing a new network's rules, and `pulsar network upgrade`.

use std::fs;
use std::path::Path;

use pulsar_consensus::NetworkFile;
use serde_json::json;

use super::{assert_refused, network_file, run_node, status, with_remarks};
use crate::harness::{Network, Pulsar, Sandbox, Service};

/// The founder of a stand-alone chain, whose published file is `NAME.toml`.
fn founder(dir: &Path, name: &str, options: &str) -> Pulsar {
    let (pulsar, file) = (Pulsar::at(dir.join(name)), dir.join(format!("{name}.toml")));
    pulsar.json("init");
    let out = format!("--out {}", file.display());
    pulsar.json(&format!("network new --name trial --bitcoin none {out} {options}"));
    pulsar.json(&format!("init --network {}", file.display()));
    pulsar
}

#[test]
fn a_new_network_has_edition_2_unless_its_founder_asks_for_1() {
    let dir = tempfile::tempdir().unwrap();
    let entry = json!([{"height": 1, "rules": 2, "block_size": 20_000}]);
    for (name, options, rules, ceiling, upgrades) in
        [("new", "", 2, "1.1", entry), ("old", "--edition 1", 1, "off", json!([]))]
    {
        let pulsar = founder(dir.path(), name, &format!("--param block_size=20000 {options}"));
        let shown = pulsar.json("network show");
        assert_eq!(shown["founding_rules"], rules);
        assert_eq!(shown["founding_ceiling"], ceiling);
        // This type refuses every key that the first release does.
        let file: NetworkFile = toml::from_str(&network_file(pulsar.dir())).unwrap();
        assert_eq!(json!(file.upgrades), upgrades);
    }
    let pulsar = Pulsar::at(dir.path().join("new"));
    let out = dir.path().join("refused.toml");
    for (options, cause) in [
        ("--rules 3", "--rules"),
        ("--rules 1 --threshold-ceiling 1.2", "edition 1 has no ceiling"),
        ("--threshold-ceiling 0.5", "must be at least 1"),
        ("--threshold-ceiling high", "is not a ceiling"),
    ] {
        let new = format!("network new --name x --bitcoin none --out {} {options}", out.display());
        assert_refused(&pulsar, &new, cause);
        assert!(!out.exists());
    }
}

#[test]
fn a_ceiling_survives_init_a_backup_and_an_export_and_its_loss_is_noticed() {
    let sandbox = Sandbox::new();
    let path = |name: &str| sandbox.dir().join(name).display().to_string();
    let pulsar = founder(sandbox.dir(), "founder", "--rules 2 --threshold-ceiling off");
    drop(run_node(&pulsar, sandbox.dir()));
    pulsar.json("network upgrade --height 9 --threshold-ceiling 1.25");
    let shown = pulsar.json("network show");
    let entry =
        json!({"height": 9, "rules": 2, "block_size": 1_000_000, "threshold_ceiling": "1.25"});
    assert_eq!((&shown["founding_ceiling"], &shown["upgrades"]), (&json!("off"), &json!([entry])));

    pulsar.json(&format!("backup {}", path("backup")));
    pulsar.json(&format!("node export {}", path("chain")));
    for (name, command) in [
        ("restored", format!("restore {}", path("backup"))),
        ("imported", format!("node import {}", path("chain"))),
        ("joined", format!("init --network {}", path("founder/network.toml"))),
    ] {
        let copy = Pulsar::at(path(name));
        copy.json(&command);
        assert_eq!(copy.json("network show"), shown, "{name}");
    }

    fs::write(path("other.toml"), network_file(pulsar.dir()).replace("\"1.25\"", "\"2\"")).unwrap();
    let (_, remarks) = with_remarks(&pulsar, &format!("init --network {}", path("other.toml")));
    assert!(remarks.contains("lacks a checkpoint or an upgrade"), "{remarks}");
}

#[test]
fn init_says_what_a_snapshot_join_trusts() {
    let dir = tempfile::tempdir().unwrap();
    let pulsar = Pulsar::at(dir.path());
    assert!(!with_remarks(&pulsar, "init").1.contains("trusts"));
    pulsar.configure("node.sync", "snapshot");
    assert!(with_remarks(&pulsar, "init").1.contains("trusts the majority of the stake"));
}

#[test]
fn the_entry_is_written_once_and_never_at_a_height_that_the_chain_has_reached() {
    let net = Network::with("--manual --nodes 1 --rules 1");
    let (pulsar, root) = (net.node(0), Pulsar::at(net.dir()));
    let before = format!("# Ask Ann before you change this.\n{}", network_file(pulsar.dir()));
    fs::write(pulsar.dir().join("network.toml"), &before).unwrap();
    net.generate(3);
    assert_refused(&root, "regtest up --rules 2", "was made with --rules 1");
    assert_refused(&root, "regtest upgrade --height 3", "has reached block 3");
    assert_refused(&pulsar, "network upgrade --height 3", "has reached block 3");
    net.stop(Service::Node(0));
    assert_refused(&pulsar, "network upgrade --height 2", "has reached block 3");
    assert_refused(&pulsar, "network upgrade --height 0", "--height");
    assert_eq!(network_file(pulsar.dir()), before);

    let after = format!("{before}\n[[upgrades]]\nheight = 4\nrules = 2\nblock_size = 1000000\n");
    for changed in [true, false] {
        let (answer, remarks) = with_remarks(&pulsar, "network upgrade --height 4");
        let expected = json!({
            "changed": changed, "height": 4, "rules": 2, "block_size": 1_000_000,
            "threshold_ceiling": "1.1", "first_commitment": 3_601,
        });
        assert_eq!((answer, network_file(pulsar.dir())), (expected, after.clone()));
        for advice in ["a swap can last", "Restart", "stops at block 3", "at block 3601 or later"] {
            assert!(remarks.contains(advice), "{remarks}");
        }
        assert!(!remarks.contains("cannot read"), "{remarks}");
    }
    assert_refused(&pulsar, "network upgrade --height 4 --block-size 20000", "another upgrade");
    assert_refused(&pulsar, "network upgrade --height 5", "would change nothing");
    assert_eq!(network_file(pulsar.dir()), after);

    // Another copy, for a height that no swap reaches.
    let copy = net.dir().join("copy.toml");
    fs::write(&copy, &before).unwrap();
    let far = format!("network upgrade {} --height 100000 --threshold-ceiling off", copy.display());
    let (_, remarks) = with_remarks(&pulsar, &far);
    assert!(remarks.contains("cannot read this file") && !remarks.contains("swap"), "{remarks}");

    net.up();
    assert_eq!(net.generate(2), 5);
    assert_eq!(status(&pulsar, "edition"), 2);
    assert_eq!(pulsar.json("network upgrade --height 4")["changed"], false);
}
