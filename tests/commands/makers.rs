//! The makers that a network file lists.

use std::fs;

use serde_json::{Value, json};

use super::{assert_refused, path, remarks};
use crate::harness::{Network, Pulsar, Service, text, wait_until};

const KEY: &str = "f9308a019258c31049344f85f89d5229b531c845836f99b08601f113bce036f9";

#[test]
fn a_founder_lists_makers_and_they_outlast_a_join_and_an_upgrade() {
    let dir = tempfile::tempdir().unwrap();
    let (pulsar, file) = (Pulsar::at(dir.path().join("founder")), dir.path().join("network.toml"));
    pulsar.json("init");
    let new = format!("network new --name test --rules 1 --out {}", file.display());
    let on_bitcoin = format!("{new} --bitcoin signet --start 1:{}", "ab".repeat(32));
    assert_refused(&pulsar, &format!("{on_bitcoin} --maker a.test:1"), "KEY@HOST:PORT");
    assert_refused(&pulsar, &format!("{new} --bitcoin none --maker {KEY}@a.test:1"), "no swaps");
    let said = remarks(&pulsar, &format!("{on_bitcoin} --maker {KEY}@http://a.test:1/"));
    assert!(said.contains("0.1.0 cannot read this file"), "{said}");
    let init = format!("init --network {}", file.display());
    let genesis = pulsar.json(&init)["genesis_id"].take();
    assert_eq!(pulsar.json("network show")["makers"], json!([format!("{KEY}@a.test:1")]));

    // The list can change on a live network, and takes every form of an address.
    let second = format!("makers = [' {KEY}@/ip6/::1/tcp/2', ");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace("makers = [", &second)).unwrap();
    assert_eq!(pulsar.json(&init)["genesis_id"], genesis);
    pulsar.json("network upgrade --height 100000");
    let expected = json!([format!("{KEY}@[::1]:2"), format!("{KEY}@a.test:1")]);
    assert_eq!(pulsar.json("network show")["makers"], expected);
}

#[test]
fn a_bad_maker_in_the_network_file_is_named_and_stops_no_service() {
    let net = Network::with("--manual --nodes 1");
    let (pulsar, file) = (net.node(0), path(&net, "node0/network.toml"));
    let findings = || {
        let output = pulsar.command("doctor --json").output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap().iter();
        let line = |it: &Value| format!("{} {}", text(&it["result"]), text(&it["message"]));
        Vec::from_iter(checks.filter(|check| check["check"] == "makers").map(line)).join("\n")
    };
    assert!(findings().starts_with("ok"));

    let mut network: toml::Table = fs::read_to_string(&file).unwrap().parse().unwrap();
    network.insert("makers".into(), vec!["a.test:1"].into());
    pulsar_host::write_private(file.as_ref(), network.to_string().as_bytes()).unwrap();
    let mistake = "network.toml: mend or remove \"a.test:1\" in `makers`";
    let newcomer = Pulsar::at(net.dir().join("newcomer"));
    for command in
        ["init --network", "network show", "network upgrade --height 900 --block-size 20000"]
    {
        assert_refused(&newcomer, &format!("{command} {file}"), mistake);
    }
    assert!(!newcomer.dir().exists());
    assert!(findings().starts_with(&format!("failed {mistake}")));

    net.restart(Service::Node(0));
    net.restart(Service::Bridge(0));
    assert_eq!(net.generate(1), 1);
    wait_until("the bridge", || pulsar.json("bridge status")["ready"] == true);
}

#[test]
fn doctor_finds_a_price_command_that_serves_no_taker_and_does_not_run_it() {
    let dir = tempfile::tempdir().unwrap();
    let (pulsar, file) = (Pulsar::at(dir.path().join("maker")), dir.path().join("network.toml"));
    pulsar.json("init");
    pulsar.json(&format!("network new --name test --bitcoin none --out {}", file.display()));
    pulsar.json(&format!("init --network {}", file.display()));
    let ran = dir.path().join("ran");
    pulsar.configure("bridge.price_command", format!("touch {}", ran.display()));
    let warns = || {
        let report = pulsar.command("doctor").output().unwrap().stdout;
        String::from_utf8(report).unwrap().contains("no taker can reach this bridge")
    };
    assert!(warns());
    pulsar.configure("bridge.maker_listen", "127.0.0.1:0");
    assert!(!warns() && !ran.exists());
}
