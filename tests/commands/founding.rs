//! New networks, started as docs/starting-a-network.md describes.

use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::{COIN, address, assert_refused, balance, field, offline_wallet, own_pool, path, row};
use crate::harness::{Network, Pulsar, Sandbox, number, text, wait_for, wait_until};

struct Node(Child);

impl Node {
    fn start(pulsar: &Pulsar, options: &str) -> Self {
        let ports = "--set node.rpc=127.0.0.1:0 --set node.listen=/ip4/127.0.0.1/tcp/0";
        let mut command = pulsar.command(&format!("node run {ports} {options}"));
        let node = Self(command.stderr(Stdio::null()).spawn().unwrap());
        wait_until("the node", || pulsar.try_json("node status").is_ok());
        node
    }

    fn stop(mut self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
        assert!(wait_for("the node to stop", || self.0.try_wait().unwrap()).success());
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
fn two_operators_start_a_stand_alone_chain_without_sharing_a_secret() {
    let sandbox = Sandbox::new();
    let file = |name: &str| sandbox.dir().join(name).display().to_string();
    let [ann, ben, founder, auditor] =
        ["ann", "ben", "founder", "auditor"].map(|name| Pulsar::at(file(name)));
    let contributions = [&ann, &ben].map(|operator| {
        operator.json("init");
        field(operator, "network contribute --pledge 500000", "file")
    });
    let network = file("network.toml");
    let new = format!(
        "network new --name trial --bitcoin none --out {network} {}",
        contributions.join(" ")
    );
    assert_refused(&founder, &format!("{new} --param saturation_pools=2000"), "above saturation");
    assert_refused(&founder, &format!("{new} --param spacing=2"), "`block_spacing`");
    let genesis = field(&founder, &format!("{new} --param block_spacing=2"), "genesis_id");
    assert_eq!(
        ann.json(&format!("network show {network}"))["changed_parameters"],
        json!({"block_spacing": 2})
    );
    for operator in [&ann, &ben] {
        assert_eq!(field(operator, &format!("init --network {network}"), "genesis_id"), genesis);
    }

    let anns = Node::start(&ann, "");
    let peer = wait_for("an address", || {
        ann.json("node peers")["addresses"][0].as_str().map(String::from)
    });
    let bens = Node::start(&ben, &format!("--set node.peers={peer}"));
    assert_refused(&ann, "node run", "in use");
    assert_refused(&ann, "wallet address --btc", "stands alone");
    assert_eq!((balance(&ben, "atoms"), balance(&ben, "sats")), (199_500_000 * COIN, 0));
    ann.json(&format!("wallet send {} 12.5", address(&ben)));
    wait_until("the payment", || balance(&ben, "atoms") == 199_500_000 * COIN + 25 * COIN / 2);
    for (operator, observer) in [(&ann, &ben), (&ben, &ann)] {
        let show = format!("pool show {}", own_pool(operator));
        wait_until("a block of each pool", || number(&observer.json(&show)["blocks"]) > 0);
    }
    let status = ben.json("node status");
    assert_eq!((&status["bitcoin"], &status["warnings"]), (&json!(null), &json!([])));
    assert_eq!(text(&ben.json("node peers")["peers"][0]["id"]), field(&ann, "node peers", "id"));
    assert_refused(&ben, "node rewind", "nothing to rewind");
    assert_eq!(ben.json("node confirm-clock")["producing"], true);
    anns.stop(Signal::TERM);
    bens.stop(Signal::INT);

    let exported = ben.json(&format!("node export {}", file("chain")));
    assert_eq!(auditor.json(&format!("node import {}", file("chain"))), exported);
    let _running = [&ben, &auditor].map(|pulsar| Node::start(pulsar, "--set node.produce=false"));
    assert_eq!(auditor.json("node audit"), ben.json("node audit"));
}

#[test]
fn a_network_starts_below_bitcoins_tip_with_an_offline_owner() {
    let net = Network::with("--manual --nodes 1");
    let (founder, file) = (net.node(0), path(&net, "new.toml"));
    let [cold, operator] = ["cold", "operator"].map(|name| Pulsar::at(net.dir().join(name)));
    cold.json("init");
    operator.json("init");
    let owner = field(&cold, "wallet key", "key");
    let part = field(
        &operator,
        &format!("network contribute --pledge 50000 --pools 2 --owner {owner}"),
        "file",
    );
    let friend = field(&offline_wallet(&net, "friend"), "wallet key", "key");
    let new = format!(
        "network new --name second --bitcoin regtest --allocate {friend}=7 --out {file} {part}"
    );
    let made = founder.json(&new);
    assert_refused(&founder, &new, "exists already");

    let height = number(&net.bitcoin("getblockcount", json!([]))) - 100;
    let hash = net.bitcoin("getblockhash", json!([height]));
    assert_eq!(
        made["bitcoin"],
        json!({"network": "regtest", "start": {"height": height, "hash": hash}})
    );
    cold.json(&format!("init --network {file}"));
    let coins = row(&made["outputs"], "address", &field(&cold, "wallet key", "address"));
    assert_eq!(number(&coins["atoms"]), (400_000_000 - 100_000 - 7) * COIN);

    let pool = text(&operator.json(&format!("init --network {file}"))["pools"][1]).to_owned();
    let request = path(&net, "certificate");
    operator.json(&format!("pool certify {pool} --out {request}"));
    assert_refused(&founder, &format!("wallet sign {request} --yes"), "another network");
    assert_refused(&operator, &format!("wallet sign {request} --yes"), "awaits no signature");
    cold.json(&format!("wallet sign {request} --yes"));
    assert_refused(&cold, &format!("wallet submit {request}"), "not on this node");
    operator.json(&format!("wallet submit {request}"));
    let _node = Node::start(&operator, "--set node.produce=false");
    assert_eq!(row(&operator.json("pool status")["pools"], "pool", &pool)["problem"], json!(null));
}
