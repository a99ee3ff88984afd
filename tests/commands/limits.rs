//! Transactions that the node would not take, and the coins that they held.

use std::fs;
use std::process::Command;

use pulsar_consensus::{Amount, Lock, Output};
use pulsar_proto::Target;
use pulsar_proto::relay::MAX_ANCESTORS;
use pulsar_wallet::{Payment, SeedFile, Signer, Wallet};
use tokio::runtime::Runtime;

use super::{COIN, address, assert_refused, balance, field, own_pool, path, remarks};
use crate::harness::{Network, Pulsar, Service};

/// A participant's wallet as the bridge uses it, and an output of one coin to an address.
fn open(pulsar: &Pulsar, payee: &str) -> (Wallet, Signer, Output) {
    let file = fs::read_to_string(pulsar.dir().join("network.toml")).unwrap();
    let network = pulsar_consensus::Network::new(toml::from_str(&file).unwrap()).unwrap();
    let lock = Lock::Pay(network.parse_address(payee).unwrap());
    let dir = pulsar.dir().join("wallet");
    let signer = SeedFile::open(&dir).unwrap().unlock(None).unwrap().signer().unwrap();
    let wallet = Wallet::open(&dir, network, &Target::Local(pulsar.dir().join("node"))).unwrap();
    (wallet, signer, Output { value: Amount(COIN), lock })
}

async fn send(wallet: &Wallet, signer: &Signer, payment: &Payment) -> Amount {
    let tx = wallet.prepare(signer, payment).await.unwrap();
    wallet.submit(&tx.finish().unwrap()).await.unwrap();
    tx.fee().unwrap()
}

#[test]
fn a_payment_of_too_many_inputs_is_not_built_and_the_advice_works() {
    let net = Network::with("--manual --nodes 1 --param block_size=10000");
    let (alice, bob) = (net.node(0), net.join());
    let (back, to) = (address(&alice), address(&bob));
    Runtime::new().unwrap().block_on(async {
        let (wallet, signer, output) = open(&alice, &to);
        send(&wallet, &signer, &Payment::new(vec![output; 80])).await;
    });
    net.generate(1);

    let error = bob.fails(&format!("wallet send {back} all --out {}", path(&net, "request")));
    assert_eq!(balance(&bob, "atoms"), 80 * COIN);
    let most = error.split_once("pay at most ").expect(&error).1.split(' ').next().unwrap();
    bob.json(&format!("wallet send {to} {most}"));
    bob.json(&format!("wallet send {back} all"));
    net.generate(1);
    assert_eq!(balance(&bob, "atoms"), 0);
}

#[test]
fn a_dry_run_tells_the_fee_and_the_longest_chain_that_the_node_takes() {
    let net = Network::with("--manual --nodes 1");
    let alice = net.node(0);
    let payee = address(&super::offline_wallet(&net, "payee"));
    alice.json(&format!("wallet send {} all", address(&alice)));
    net.generate(1);
    Runtime::new().unwrap().block_on(async {
        let (wallet, signer, output) = open(&alice, &payee);
        let chain = vec![Payment::new(vec![output]); MAX_ANCESTORS + 2];
        let refusal = wallet.dry_run(&chain).await.unwrap_err().to_string();
        assert!(refusal.contains("wait for a block"), "{refusal}");
        for planned in wallet.dry_run(&chain[1..]).await.unwrap() {
            assert_eq!(send(&wallet, &signer, &chain[0]).await, planned.fee().unwrap());
        }
    });
    let export = format!("wallet send {payee} 1 --out {}", path(&net, "request"));
    assert_refused(&alice, &export, "wait for a block");
    net.generate(1);
    alice.json(&export);
}

#[test]
fn a_transaction_that_can_no_longer_be_sent_holds_no_coins() {
    let net = Network::start();
    let (alice, bob) = (net.node(0), net.node(1));
    let (start, pool) = (balance(&alice, "atoms"), own_pool(&bob));
    let delegate = format!("stake delegate {pool} 5 --out {}", path(&net, "delegation"));
    let txid = field(&alice, &delegate, "txid");
    assert!(remarks(&alice, "wallet balance").contains(&format!("{txid} holds coins")));
    bob.json(&format!("pool close {pool} --yes"));
    net.generate(1);
    assert_eq!(["atoms", "reserved_atoms"].map(|key| balance(&alice, key)), [start, 0]);
    assert_refused(&alice, &format!("wallet resend {txid}"), "wallet abandon");
}

#[test]
fn the_child_of_an_abandoned_transaction_holds_no_coins() {
    let net = Network::with("--manual --nodes 1");
    let alice = net.node(0);
    let to = address(&alice);
    alice.json(&format!("wallet send {to} 3"));
    net.generate(1);
    let start = balance(&alice, "atoms");
    net.stop(Service::Node(0));
    let (node, copy) = (alice.dir().join("node"), net.dir().join("node-before"));
    assert!(Command::new("cp").arg("-a").args([&node, &copy]).status().unwrap().success());
    net.up();

    // The sweep spends a confirmed coin, and the outputs of a parent that the node then loses.
    let parent = field(&alice, &format!("wallet send {to} 1"), "txid");
    alice.json(&format!("wallet send {to} all"));
    net.stop(Service::Node(0));
    fs::remove_dir_all(&node).unwrap();
    fs::rename(&copy, &node).unwrap();
    net.up();
    assert_eq!(balance(&alice, "reserved_atoms"), start);
    alice.json(&format!("wallet abandon {parent}"));
    assert_eq!(balance(&alice, "atoms"), start);
}
