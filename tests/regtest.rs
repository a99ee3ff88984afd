//! `pulsar regtest` itself: what it starts, stops, keeps and refuses.

use std::fs;
use std::net::TcpStream;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Network, Pulsar, Sandbox, Service, number, text, wait_until};

/// Bitcoin's pid, then each participant's three.
fn pids(overview: &Value) -> Vec<Option<u64>> {
    let nodes = overview["nodes"].as_array().unwrap().iter();
    let services = nodes.flat_map(|node| ["node", "anchor", "bridge"].map(|s| &node["pids"][s]));
    [&overview["bitcoin"]["pid"]].into_iter().chain(services).map(Value::as_u64).collect()
}

fn endpoints(net: &Network, overview: &Value) -> Vec<String> {
    let read = |service| fs::read_to_string(net.dir().join(service).join("endpoint")).unwrap();
    let mut endpoints = ["node0/node", "node0/anchor", "node1/bridge"].map(read).to_vec();
    endpoints.push(text(&overview["bitcoin"]["rpc_url"]).replace("http://", ""));
    endpoints
}

#[test]
fn up_starts_whatever_is_stopped_on_the_same_data_and_ports() {
    let net = Network::start();
    let first = net.up();
    assert!(["core", "embedded"].contains(&text(&first["bitcoin"]["backend"])));
    assert!(Path::new(text(&first["bitcoin"]["cookie_file"])).is_file());
    assert!(text(&first["nodes"][1]["dir"]).ends_with("/node1"));
    let mut distinct: Vec<u64> = pids(&first).into_iter().flatten().collect();
    distinct.sort_unstable();
    distinct.dedup();
    assert_eq!(distinct.len(), 7);
    let ports = endpoints(&net, &first);

    net.generate(3);
    let (bitcoin_height, time) = (net.mine(2), net.advance_clock(0));
    let before = net.node(1).json("node audit");

    net.kill(Service::Bitcoin);
    net.kill(Service::Node(1));
    let second = net.up();
    let same: Vec<_> = pids(&first).into_iter().zip(pids(&second)).map(|(a, b)| a == b).collect();
    assert_eq!(same, [false, true, true, true, false, true, true]);
    assert_eq!(net.bitcoin("getblockcount", json!([])), bitcoin_height);

    net.regtest("down");
    assert_eq!(pids(&net.regtest("status")), [None; 7]);
    assert!(ports.iter().all(|port| TcpStream::connect(port.trim()).is_err()));
    let root = Pulsar::at(net.dir());
    assert!(root.fails("regtest generate 1").contains("regtest up"));
    assert!(root.fails("regtest mine 1").contains("regtest up"));
    net.regtest("down");

    let third = net.up();
    assert_eq!(endpoints(&net, &third), ports);
    assert_eq!(net.advance_clock(0), time);
    assert_eq!(net.node(1).json("node audit"), before);
    assert_eq!((net.generate(1), net.mine(1)), (4, bitcoin_height + 1));
}

#[test]
fn services_start_in_any_order() {
    let net = Network::start();
    net.regtest("down");
    for part in ["node1/bridge", "node1/anchor", "node0/anchor", "node1/node", "bitcoin", "node0"] {
        net.regtest(&format!("start {part}"));
    }
    let height = net.mine(1);
    net.generate(1);
    assert_eq!(net.node(1).json("node block 1")["bitcoin_ref"]["height"], height);
    net.node(1).json("anchor post");
    wait_until("the bridge to reach its node and its maker", || {
        net.node(1).try_json("swap buy --btc 0.01 --yes").is_ok()
    });
}

#[test]
fn bitcoin_keeps_the_regtest_time_however_far_it_runs() {
    let net = Network::with("--nodes 1 --manual");
    let time = net.advance_clock(30 * 86_400);
    net.restart(Service::Bitcoin);
    assert_eq!(net.bitcoin("getblockchaininfo", json!([]))["initialblockdownload"], false);
    net.generate(5);
    net.mine(1);
    let slot = number(&net.node(0).json("node block 5")["slot"]);
    assert!(slot > time);
    assert_eq!(net.bitcoin("getblockchaininfo", json!([]))["time"], slot);
}

#[test]
fn a_network_lives_on_after_bitcoin_has_pruned_every_block_that_it_had() {
    let net = Network::with("--nodes 1 --manual --prune");
    let (a, last) = (net.node(0), net.mine(1));
    let sats = || number(&a.json("wallet balance")["sats"]);
    let before = sats();
    let kept = net.prune();
    assert!(kept > last);

    net.kill(Service::Bitcoin);
    net.stop(Service::Participant(0));
    net.up();
    assert_eq!(net.bitcoin("getblockchaininfo", json!([]))["pruneheight"], kept);
    let gone = net.bitcoin_client().block_at(last.try_into().unwrap());
    assert!(matches!(gone, Err(pulsar_mainchain::Error::Pruned(_))), "{gone:?}");
    assert!(Pulsar::at(net.dir()).fails("regtest reorg 289").contains("pruned"));

    let address = a.json("wallet address --btc")["address"].take();
    net.regtest(&format!("fund {} 1", text(&address)));
    net.mine(1);
    wait_until("the faucet's payment", || sats() == before + 100_000_000);
    assert_eq!(net.generate(1), 1);
}

#[test]
fn a_stopped_node_and_a_new_one_catch_up() {
    let net = Network::with("--manual --param max_reorg=5 --param epoch=15 --param cool_down=35");
    net.stop(Service::Participant(1));
    net.mine(2);
    assert_eq!(net.generate(50), 50);
    let expected = net.node(0).json("node audit");
    assert_eq!(net.node(0).json("node status")["final_height"], 45);
    net.up();
    for node in [net.node(1), net.join()] {
        wait_until("the node to catch up", || node.json("node audit") == expected);
    }
}

#[test]
fn without_manual_both_chains_advance_and_a_swap_completes_unattended() {
    let net = Network::with("");
    let (taker, bitcoin_start) = (net.node(1), net.bitcoin("getblockcount", json!([])));
    let id = taker.json("swap buy --btc 0.01 --yes")["id"].clone();
    wait_until("the swap", || {
        taker.json(&format!("swap show {}", text(&id)))["state"] == "completed"
    });
    wait_until("a checkpoint", || taker.json("anchor list")[0]["counts"] == true);
    assert!(number(&net.bitcoin("getblockcount", json!([]))) > number(&bitcoin_start));

    let height = number(&taker.json("node status")["height"]);
    let generated = net.generate(20);
    assert!(generated >= height + 20);
    wait_until("the clock to run again", || {
        number(&taker.json("node status")["height"]) > generated
    });
}

#[test]
fn what_cannot_be_done_is_refused_with_the_reason() {
    let net = Network::with("--nodes 1 --manual");
    let root = Pulsar::at(net.dir());
    let height = net.bitcoin("getblockcount", json!([]));
    for (command, reason) in [
        ("up --nodes 2", "was made with --nodes 1"),
        ("up --param max_reorg=9", "other parameters"),
        ("up --param max_reog=9", "max_reorg"),
        ("up --prune", "no --prune"),
        ("up --threshold-ceiling 2", "was made with --threshold-ceiling"),
        ("prune", "up --prune"),
        ("up --nodes 0", "--nodes"),
        ("reorg 0", "from 1 to"),
        ("reorg 1000", "start block"),
        ("generate 1 --node 4", "node4"),
        ("stop node4", "node0 to node0"),
        ("stop node0/wallet", "nodeN/bridge"),
        ("start miner", "manual"),
        ("fund bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4 1", "regtest addresses"),
        ("fund bcrt1qw508d6qejxtdg4y5r3zarvary0c5xw7kygt080 51", "50 BTC"),
        ("demo", "new directory"),
    ] {
        let error = root.fails(&format!("regtest {command}"));
        assert!(error.contains(reason), "{command}: {error}");
    }
    assert_eq!(net.bitcoin("getblockcount", json!([])), height);
    assert_eq!(net.generate(1), 1);
}

#[test]
fn a_failed_first_start_leaves_nothing_running_and_nothing_in_the_way() {
    let sandbox = Sandbox::new();
    let root = Pulsar::at(sandbox.dir());
    assert!(root.fails("regtest down").contains("no regtest network"));
    for exe in ["/no/such/bitcoind", "true"] {
        let output = root.command("regtest up").env("BITCOIND_EXE", exe).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8_lossy(&output.stderr).contains("BITCOIND_EXE"));
    }

    assert!(root.fails("regtest up --manual --param epoch=10").contains("parameters.epoch"));
    assert_eq!(pids(&root.json("regtest status")), [None; 7]);
    root.json("regtest up --nodes 1 --manual");
    assert_eq!(root.json("regtest generate 1")["height"], 1);
}

#[test]
fn up_overwrites_nothing_that_it_did_not_make() {
    let dir = tempfile::tempdir().unwrap();
    let precious = dir.path().join("node0/wallet");
    fs::create_dir_all(&precious).unwrap();
    assert!(Pulsar::at(dir.path()).fails("regtest up").contains("another directory"));
    assert!(precious.exists());
}

#[test]
fn generate_needs_neither_bitcoin_nor_every_anchor() {
    let net = Network::start();
    net.stop(Service::Anchor(1));
    net.mine(1);
    assert_eq!(net.generate(3), 3);
    assert_eq!(net.node(1).json("node status")["height"], 0);

    net.up();
    net.generate(0);
    net.stop(Service::Bitcoin);
    assert_eq!(net.generate(3), 6);
    assert_eq!(net.node(1).json("node status")["height"], 6);
}
