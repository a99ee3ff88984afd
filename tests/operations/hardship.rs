//! Services that run short of descriptors or of disk, or whose small files are damaged.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use pulsar_proto::{ADMIN_COOKIE, READ_ONLY_COOKIE, Target, v1};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;
use tokio::runtime::Runtime;

use super::{FREE_PORTS, Running, stand_alone};
use crate::harness::{Network, Pulsar, Sandbox, Service, text, wait_until};

const DESCRIPTORS: u64 = 96;

/// Leaves the taker's BTC locked in a swap whose maker has gone, and the taker's bridge stopped.
fn lock_btc(net: &Network) {
    let taker = net.node(1);
    let id = text(&taker.json("swap buy --btc 0.01 --yes")["id"]).to_owned();
    wait_until("the coins to be locked", || {
        taker.json(&format!("swap show {id}"))["state"] == "locking_btc" || net.generate(1) == 0
    });
    await_bitcoin_transaction(net);
    net.kill(Service::Bridge(0));
    net.mine(1);
    net.stop(Service::Bridge(1));
}

fn await_bitcoin_transaction(net: &Network) {
    wait_until("a Bitcoin transaction", || net.bitcoin("getrawmempool", json!([])) != json!([]));
}

/// Starts a service after these shell commands.
fn start_limited(net: &Network, service: &str, limits: &str) -> Running {
    let pulsar = net.node(1).command(&format!("{service} run"));
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{limits}; exec \"$@\""), "sh"]);
    command.arg(pulsar.get_program()).args(pulsar.get_args());
    for (name, _) in pulsar.get_envs() {
        command.env_remove(name);
    }
    let running = Running::start(&mut command, net.dir(), &format!("limited-{service}"));
    wait_until("the service", || net.node(1).try_json(&format!("{service} status")).is_ok());
    running
}

fn connect(pulsar: &Pulsar, service: &str) -> TcpStream {
    let endpoint = fs::read_to_string(pulsar.dir().join(service).join("endpoint")).unwrap();
    TcpStream::connect(endpoint).unwrap()
}

#[test]
fn idle_connections_keep_out_neither_the_operator_nor_a_refund() {
    let net = Network::start();
    let taker = net.node(1);
    lock_btc(&net);
    net.stop(Service::Participant(1));
    let services = ["node", "anchor", "bridge"];
    let running =
        services.map(|name| start_limited(&net, name, &format!("ulimit -n {DESCRIPTORS}")));
    let _idle =
        services.map(|name| Vec::from_iter((0..DESCRIPTORS).map(|_| connect(&taker, name))));

    let all_running = json!({"node": "running", "anchor": "running", "bridge": "running"});
    assert_eq!(taker.json("status")["services"], all_running);
    net.mine_empty(72);
    await_bitcoin_transaction(&net);

    // So does a client that has the token, and opens a connection for each call.
    let runtime = Runtime::new().unwrap();
    let mut leaked = Vec::new();
    for _ in 0..DESCRIPTORS {
        leaked.push(runtime.block_on(async {
            let mut node = Target::Local(taker.dir().join("node")).node().unwrap();
            node.get_status(v1::GetNodeStatusRequest {}).await.map(|_| node).unwrap()
        }));
    }
    taker.json("node status");
    for service in running {
        assert_eq!(service.output().matches("too many connections").count(), 1);
    }
}

#[test]
fn a_failed_accept_is_logged_once_and_the_listener_recovers() {
    let sandbox = Sandbox::new();
    let pulsar = stand_alone(sandbox.dir());
    let node = Running::start(pulsar.command("node run").envs(FREE_PORTS), sandbox.dir(), "node");
    wait_until("the node", || pulsar.try_json("node status").is_ok());
    let limit = |current| {
        let limit = Rlimit { current, maximum: getrlimit(Resource::Nofile).maximum };
        prlimit(Some(Pid::from_child(&node.child)), Resource::Nofile, limit).unwrap().current
    };

    let before = limit(Some(3));
    let _waiting = [(); 3].map(|()| connect(&pulsar, "node"));
    wait_until("the warning", || node.output().contains("cannot accept a connection"));
    limit(before);
    pulsar.json("node status");
    assert_eq!(node.output().matches("cannot accept a connection").count(), 1);
}

#[test]
fn a_bridge_starts_and_refunds_on_a_full_disk_with_its_small_files_damaged() {
    let net = Network::start();
    let taker = net.node(1);
    lock_btc(&net);
    for file in ["wallet/journal.json", "bridge/read-only.cookie", "bridge/endpoint", "cut.pem"] {
        fs::write(taker.dir().join(file), "").unwrap();
    }
    let lock = taker.dir().join("bridge/.lock");
    fs::remove_file(&lock).unwrap();
    fs::create_dir(&lock).unwrap();
    fs::write(taker.dir().join("clock"), [0; 16]).unwrap();
    taker.configure("regtest.clock_file", "clock");
    taker.configure("bridge.tls.listen", "127.0.0.1:0");
    taker.configure("bridge.tls.certificate_file", "cut.pem");
    taker.configure("bridge.tls.key_file", "cut.pem");

    // No file can grow, as on a full disk.
    let _bridge = start_limited(&net, "bridge", "trap '' XFSZ; ulimit -f 0");
    let warnings = taker.json("bridge status")["warnings"].to_string();
    for file in [READ_ONLY_COOKIE, "endpoint", "cut.pem"] {
        assert_eq!(warnings.matches(file).count(), 1, "{warnings}");
    }
    net.mine_empty(72);
    await_bitcoin_transaction(&net);
}

#[test]
fn a_service_mends_its_address_and_tokens() {
    let sandbox = Sandbox::new();
    let pulsar = stand_alone(sandbox.dir());
    let file = |name: &str| pulsar.dir().join("node").join(name);
    let read = |name| fs::read_to_string(file(name)).unwrap_or_default();
    let saved_by_an_editor = "ab".repeat(32);
    fs::write(file(READ_ONLY_COOKIE), format!("\u{feff}{saved_by_an_editor}\r\n")).unwrap();
    fs::write(file(ADMIN_COOKIE), "the-operators-own-token").unwrap();
    let _node = Running::start(pulsar.command("node run").envs(FREE_PORTS), sandbox.dir(), "node");
    wait_until("the node", || pulsar.try_json("node status").is_ok());
    let (token, address) = (read(ADMIN_COOKIE), read("endpoint"));
    assert_eq!(token, "the-operators-own-token");
    assert!(read(READ_ONLY_COOKIE).contains(&saved_by_an_editor));

    fs::write(file(ADMIN_COOKIE), &token[..10]).unwrap();
    fs::write(file(READ_ONLY_COOKIE), [0; 64]).unwrap();
    fs::write(file("endpoint"), "").unwrap();
    wait_until("new tokens, and the address", || {
        let is_new = |token: String| {
            token.len() == 64 && !token.contains('\0') && token != saved_by_an_editor
        };
        is_new(read(ADMIN_COOKIE)) && is_new(read(READ_ONLY_COOKIE)) && read("endpoint") == address
    });
    pulsar.json("node status");
}

#[test]
fn a_tls_address_that_is_taken_stops_no_service() {
    let net = Network::start();
    let (party, taken) = (net.node(1), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    super::access::make_certificate(net.dir());
    for name in ["node", "anchor", "bridge"] {
        party.configure(&format!("{name}.tls.listen"), taken.local_addr().unwrap().to_string());
        party.configure(&format!("{name}.tls.certificate_file"), "../node.pem");
        party.configure(&format!("{name}.tls.key_file"), "../node.key");
    }
    net.restart(Service::Participant(1));
    wait_until("the bridge to be ready", || party.json("bridge status")["ready"] == true);
    for name in ["node", "anchor", "bridge"] {
        let status = party.json(&format!("{name} status")).to_string();
        assert!(status.contains("other machines are not served"), "{status}");
    }
}
