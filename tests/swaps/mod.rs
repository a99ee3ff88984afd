//! Swaps between real bridges. Participant 0 is the maker and participant 1 the taker.

mod calling_off;
mod cheating;
mod crashes;
mod crowding;
mod delays;
mod edges;
mod faults;
mod fees;
mod files;
mod funding;
mod kills;
mod ledger;
mod notices;
mod obstacles;
mod outside;
mod pay_first;
mod pay_first_rescue;
mod pruning;
mod rescue;
mod stranger;
mod time_outs;
mod trading;
mod upgrades;
mod wrong_payments;

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::proxy::Proxy;
use crate::harness::{Network, Pulsar, Service, number, text, wait_for, wait_until};

const MAKER: usize = 0;
const TAKER: usize = 1;

/// More than the fees of any one swap, and far less than its amounts.
const FEE_SATS: u64 = 5_000;
const FEE_ATOMS: u64 = 1_000_000;

/// The maker's anchor and bridge reach Core through the proxy.
fn start_behind_proxy() -> (Network, Proxy) {
    let net = Network::start();
    let proxy = Proxy::install(&net);
    net.restart(Service::Bridge(MAKER));
    (net, proxy)
}

/// Adds a participant that has nothing, and waits until it could swap.
fn newcomer(net: &Network) -> Pulsar {
    let party = net.join();
    net.generate(1);
    await_ready(&party);
    party
}

#[track_caller]
fn await_ready(party: &Pulsar) {
    wait_until("the bridge to be ready", || party.json("bridge status")["ready"] == true);
}

/// Kills a participant's bridge, and starts it again.
fn crash(net: &Network, party: usize) {
    net.kill(Service::Bridge(party));
    net.restart(Service::Bridge(party));
}

/// Leaves a participant's bridge with the seed alone.
fn lose_database(net: &Network, party: usize) {
    let dir = net.node(party).dir().to_owned();
    net.kill(Service::Bridge(party));
    std::fs::remove_dir_all(dir.join("bridge")).unwrap();
    std::fs::remove_file(dir.join("wallet/journal.json")).unwrap();
    net.restart(Service::Bridge(party));
    assert_eq!(net.node(party).json("swap list"), json!([]));
}

pub fn start(taker: &Pulsar, order: &str) -> String {
    text(&taker.json(&format!("swap {order} --yes"))["id"]).to_owned()
}

/// Returns once the bridge has looked at both chains, and acted on what it saw.
pub fn show(party: &Pulsar, id: &str) -> Value {
    party.json(&format!("swap show {id}"))
}

/// From `swap list`, which unlike `swap show` does not make the bridge look at the chains.
fn states(party: &Pulsar, ids: &[&str]) -> Vec<String> {
    let swaps = party.json("swap list");
    let state = |id: &&str| {
        let swap = swaps.as_array().unwrap().iter().find(|swap| swap["id"] == *id);
        text(&swap.unwrap()["state"]).to_owned()
    };
    ids.iter().map(state).collect()
}

#[track_caller]
fn await_state(party: &Pulsar, id: &str, state: &str) {
    wait_until(&format!("{id} to be {state}"), || states(party, &[id]) == [state]);
}

/// Makes Pulsar blocks, and no Bitcoin block, until a swap is in `state`.
#[track_caller]
pub fn generate_until(net: &Network, party: &Pulsar, id: &str, state: &str) {
    wait_until(&format!("{id} to be {state}"), || {
        show(party, id)["state"] == state || net.generate(1) == 0
    });
}

/// Moves both chains on until every swap is in `state` for each party. Bitcoin moves only when it
/// has something to confirm, so that a slow machine runs into no time-out.
#[track_caller]
pub fn settle(net: &Network, parties: &[usize], ids: &[&str], state: &str) {
    wait_until(&format!("{ids:?} to be {state}"), || {
        let reached = |&party| states(&net.node(party), ids).iter().all(|found| found == state);
        let done = parties.iter().all(reached);
        if !done {
            if !mempool(net).is_empty() {
                net.mine(1);
            }
            net.generate(3);
        }
        done
    });
}

pub fn mempool(net: &Network) -> Vec<String> {
    serde_json::from_value(net.bitcoin("getrawmempool", json!([]))).unwrap()
}

/// Waits until the Bitcoin mempool holds one transaction, other than `old`.
#[track_caller]
pub fn next_transaction(net: &Network, old: &str) -> String {
    wait_for("a Bitcoin transaction", || match &mempool(net)[..] {
        [txid] if txid != old => Some(txid.clone()),
        _ => None,
    })
}

/// Waits until the Bitcoin mempool holds so many transactions.
#[track_caller]
fn await_mempool(net: &Network, count: usize) -> Vec<String> {
    wait_for("the Bitcoin mempool", || Some(mempool(net)).filter(|txids| txids.len() == count))
}

/// Waits until both nodes hold the same `count` transactions, so that the next block takes them.
#[track_caller]
fn await_pulsar_mempools(net: &Network, count: usize) -> Vec<String> {
    let pending = |party| {
        let mempool = net.node(party).json("node mempool");
        let entries = mempool["transactions"].as_array().unwrap().iter();
        BTreeSet::from_iter(entries.map(|entry| text(&entry["txid"]).to_owned()))
    };
    wait_for("the Pulsar mempools", || {
        let txids = pending(MAKER);
        (txids.len() == count && txids == pending(TAKER)).then(|| Vec::from_iter(txids))
    })
}

/// Restarts Bitcoin without its mempool.
fn evict_all(net: &Network) {
    net.kill(Service::Bitcoin);
    net.restart(Service::Bitcoin);
}

/// Restarts both nodes without their mempools. A node saves its own, and drops what does not fit.
fn lose_pulsar_mempools(net: &Network) {
    let parties = [MAKER, TAKER];
    for megabytes in [0, 100] {
        parties.into_iter().for_each(|party| net.stop(Service::Node(party)));
        for party in parties {
            net.node(party).configure("node.mempool_megabytes", megabytes);
            net.regtest(&format!("start {}", Service::Node(party)));
        }
    }
    for party in parties {
        let status = wait_for("the node's peer and anchor", || {
            let status = net.node(party).json("node status");
            (status["peers"] == 1 && status["bitcoin_synced"] == true).then_some(status)
        });
        assert_eq!(status["mempool_transactions"], 0);
    }
}

fn fee_of(net: &Network, txid: &str) -> f64 {
    net.bitcoin("getmempoolentry", json!([txid]))["fees"]["base"].as_f64().unwrap()
}

fn fee_in_sats(net: &Network, txid: &str) -> u64 {
    (fee_of(net, txid) * 1e8).round() as u64
}

fn bitcoin_height(net: &Network) -> u64 {
    number(&net.bitcoin("getblockcount", json!([])))
}

/// Mines empty Bitcoin blocks up to a height.
fn mine_to(net: &Network, height: u64) {
    net.mine_empty(height - bitcoin_height(net));
}

/// Lets the maker lock BTC for a sale, in a block, and ends the taker's bridge before it can claim.
fn sell_and_vanish(net: &Network, amount: &str) -> String {
    let id = start(&net.node(TAKER), &format!("sell {amount}"));
    generate_until(net, &net.node(MAKER), &id, "locking_btc");
    next_transaction(net, "");
    net.kill(Service::Bridge(TAKER));
    net.mine(1);
    await_state(&net.node(MAKER), &id, "locked");
    id
}

/// How many lines of the log of the maker's bridge hold these words.
fn times_logged(net: &Network, words: &str) -> usize {
    let log = std::fs::read_to_string(net.dir().join("logs/node0-bridge.log")).unwrap();
    log.lines().filter(|line| line.contains(words)).count()
}

/// Confirmed sats and atoms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Funds {
    sats: u64,
    atoms: u64,
}

impl Funds {
    fn of(party: &Pulsar) -> Self {
        let balance = party.json("wallet balance");
        Self { sats: number(&balance["sats"]), atoms: number(&balance["atoms"]) }
    }

    /// What a party should hold after these of its swaps have completed, fees aside.
    fn after(mut self, party: &Pulsar, ids: &[&str]) -> Self {
        for swap in ids.iter().map(|id| show(party, id)) {
            let (sats, atoms) =
                (number(&swap["bitcoin"]["sats"]), number(&swap["pulsar"]["atoms"]));
            self = match text(&swap["side"]) {
                "buy" => Self { sats: self.sats - sats, atoms: self.atoms + atoms },
                _ => Self { sats: self.sats + sats, atoms: self.atoms - atoms },
            };
        }
        self
    }

    /// Checks that a party holds this much, less the fees of so many swaps.
    #[track_caller]
    fn assert_held_by(self, party: &Pulsar, swaps: u64) {
        let held = Self::of(party);
        let sats = self.sats - swaps * FEE_SATS..=self.sats;
        let atoms = self.atoms - swaps * FEE_ATOMS..=self.atoms;
        assert!(sats.contains(&held.sats) && atoms.contains(&held.atoms), "{held:?}, not {self:?}");
    }
}
