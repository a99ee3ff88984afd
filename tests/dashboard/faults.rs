//! The metrics, what is refused, and services that are down or absent.

use std::fs;
use std::net::TcpStream;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use super::http::{Running, Site};
use crate::harness::{Network, Pulsar, Service, wait_for};

const RULES: &str = include_str!("../../packaging/prometheus-alerts.yml");
const MANUAL: &str = include_str!("../../docs/dashboard.md");

fn metric_names(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("pulsar_"))
}

fn up(service: &str, value: u8) -> String {
    format!("\npulsar_up{{service=\"{service}\"}} {value}\n")
}

#[test]
fn the_metrics_and_alarms_follow_the_services_down_and_up() {
    let net = Network::with("--nodes 1 --manual");
    let site = Site::of(&net);
    net.generate(3);
    let all_up = ["node", "anchor", "bridge"].map(|service| up(service, 1));
    let all_up = all_up.each_ref().map(String::as_str);
    site.await_parts("/metrics", &all_up);
    let figures = ["\npulsar_node_height 3\n", "\npulsar_anchor_balance_sats 100000000\n"];
    site.await_parts("/metrics", &figures);

    // Without Bitcoin every service has something to say, so every metric has a sample.
    net.stop(Service::Bitcoin);
    let kinds = ["bitcoin_behind", "not_following", "not_swapping"];
    site.await_parts("/alarms", &kinds);
    let metrics = site.await_parts("/metrics", &kinds);
    let samples = metrics.lines().filter(|line| !line.starts_with('#'));
    let served: Vec<&str> = samples.filter_map(|line| metric_names(line).next()).collect();
    assert!(metric_names(RULES).count() > 10);
    for name in metric_names(RULES).chain(metric_names(MANUAL)) {
        assert!(served.contains(&name), "{name} is not in {metrics}");
    }
    for name in served {
        assert!(metric_names(MANUAL).any(|known| known == name), "{name} is not in the manual");
    }

    net.kill(Service::Node(0));
    site.await_parts("/metrics", &[&up("node", 0), &up("anchor", 1), &up("bridge", 1)]);
    site.expect("/", 200, &["pulsar node run", "Latest swaps"]);
    site.expect("/anchoring", 200, &["pulsar node run", "Funding address"]);
    site.expect("/block/1", 503, &["pulsar node run"]);

    net.up();
    net.kill(Service::Anchor(0));
    net.kill(Service::Bridge(0));
    site.await_parts("/", &["The two chains", "pulsar anchor run", "pulsar bridge run"]);
    site.expect("/pools", 200, &["100.0%"]);
    site.expect("/swaps", 503, &["pulsar bridge run"]);
    net.up();
    site.await_parts("/metrics", &all_up);

    for service in ["node", "anchor", "bridge"] {
        fs::remove_file(net.node(0).dir().join(service).join("admin.cookie")).unwrap();
    }
    site.await_parts("/metrics", &all_up);
    net.regtest("down");
    assert!(TcpStream::connect(&site.address).is_err());
}

#[test]
fn a_stand_alone_chain_is_served_read_only_and_to_loopback_names_only() {
    let dir = tempfile::tempdir().unwrap();
    let pulsar = Pulsar::at(dir.path().join("founder"));
    let file = dir.path().join("network.toml").display().to_string();
    pulsar.json("init");
    pulsar.json(&format!("network new --name <marquee> --bitcoin none --out {file}"));
    pulsar.json(&format!("init --network {file}"));

    let (site, mut dashboard) = Site::serve(&pulsar);
    site.expect("/", 200, &["pulsar node run"]);
    let taken = pulsar.fails(&format!("dashboard --set dashboard.listen={}", site.address));
    assert!(taken.contains("choose another address"), "{taken}");

    let node = "node run --set node.rpc=127.0.0.1:0 --set node.listen=/ip4/127.0.0.1/tcp/0";
    let _node = Running(pulsar.command(node).stderr(Stdio::null()).spawn().unwrap());
    let front = site.await_parts("/", &["The chain", "&lt;marquee&gt;", "a majority by itself"]);
    for absent in ["<marquee", "Bitcoin", ">anchor", "bridge", "Swaps"] {
        assert!(!front.contains(absent), "{absent} is in {front}");
    }
    for path in ["/blocks", "/block/0", "/mempool", "/pools", "/peers", "/alarms"] {
        site.expect(path, 200, &[]);
    }
    for path in ["/swaps", "/anchoring"] {
        site.expect(path, 404, &["stands alone"]);
    }
    assert_eq!(site.expect("/metrics", 200, &[&up("node", 1)]).matches("pulsar_up{").count(), 1);

    for (method, host, status) in [
        ("GET", "localhost:8080", 200),
        ("HEAD", "[::1]", 200),
        ("GET", "elsewhere.test", 421),
        ("POST", "localhost", 405),
    ] {
        let answer = site.request(method, "/metrics", host);
        assert_eq!(answer.status, status, "{method} as {host}");
        assert_eq!(answer.body.contains("pulsar_up"), (method, status) == ("GET", 200));
        assert!(
            answer.header("content-security-policy").unwrap().starts_with("default-src 'none'")
        );
    }

    kill_process(Pid::from_child(&dashboard.0), Signal::TERM).unwrap();
    assert!(wait_for("the dashboard to stop", || dashboard.0.try_wait().unwrap()).success());
}
