//! A maker among strangers. Participant 0 is the maker, with the limits of a new market.

mod caps;
mod choice;
mod crowd;
mod inventory;
pub mod ledger;
mod price_command;
mod prices;
mod stranger;
mod unpaid;

use std::collections::BTreeMap;
use std::thread;

use futures::future::join_all;
use pulsar_bridge::Market;
use pulsar_consensus::Amount;
use pulsar_proto::Target;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::{ListSwapsRequest, Swap, SwapRequest};
use serde_json::{Value, json};
use tonic::Code;

use crate::harness::{Network, Pulsar, Service, number, text, wait_until};
use crate::swaps::mempool;

const MAKER: usize = 0;
const TAKER: usize = 1;

/// Sats a coin, as regtest sets it.
const PRICE: u64 = 100_000;
/// A new market's smallest and largest swaps, in sats.
const SMALLEST: u64 = 100_000;
const LARGEST: u64 = 5_000_000;

/// A network whose maker has these keys of `[bridge]`, and not regtest's wide limits.
fn open_market(participants: usize, settings: &[(&str, u32)]) -> Network {
    let net = Network::with(&format!("--manual --nodes {participants}"));
    let market = Market::new(PRICE.to_string().parse().unwrap());
    market.save(&net.node(MAKER).dir().join("bridge")).unwrap();
    reconfigure(&net, MAKER, settings);
    net
}

/// Sets keys of `[bridge]`, and restarts that bridge.
fn reconfigure(net: &Network, index: usize, settings: &[(&str, u32)]) {
    for &(key, value) in settings {
        net.node(index).configure(&format!("bridge.{key}"), value);
    }
    net.restart(Service::Bridge(index));
    await_ready(&net.node(index));
}

pub fn await_ready(party: &Pulsar) {
    wait_until("the bridge to be ready", || party.json("bridge status")["ready"] == true);
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

/// Does `work` for every item at the same time.
fn at_once<I: Send, T: Send>(
    items: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> Vec<T> {
    thread::scope(|scope| {
        let threads = Vec::from_iter(items.into_iter().map(|item| scope.spawn(|| work(item))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

pub fn height(net: &Network) -> u64 {
    number(&net.bitcoin("getblockcount", json!([])))
}

/// Mines empty Bitcoin blocks up to a height, and a Pulsar block that references it.
pub fn mine_to(net: &Network, target: u64) {
    net.mine_empty(target - height(net));
    net.generate(1);
}

/// Makes Pulsar blocks until what a party has sent is deep.
fn confirm(net: &Network, party: &Pulsar) {
    wait_until("an empty mempool", || {
        net.generate(1);
        party.json("node status")["mempool_transactions"] == 0
    });
    net.generate(3);
}

/// Pays from the faucet, and returns the txid.
fn pay(net: &Network, address: &Value, sats: u64) -> String {
    text(&net.regtest(&format!("fund {} {}", text(address), Amount(sats)))["txid"]).into()
}

/// Every swap of a party, once its bridge has looked at the chains for the open ones and has acted.
fn swaps(party: &Pulsar) -> Vec<Swap> {
    block_on(async {
        let connection = Target::Local(party.dir().join("bridge")).connect().unwrap();
        let bridge = || BridgeClient::new(connection.clone());
        let list = async |open_only| {
            let request = ListSwapsRequest { open_only, limit: 1_000, skip: 0 };
            bridge().list_swaps(request).await.unwrap().into_inner().swaps
        };
        let advance = async |swap: Swap| bridge().get_swap(SwapRequest { id: swap.id }).await;
        for answer in join_all(list(true).await.into_iter().map(advance)).await {
            // A maker may forget an unpaid swap at any time.
            assert!(
                answer.as_ref().err().is_none_or(|it| it.code() == Code::NotFound),
                "{answer:?}"
            );
        }
        list(false).await
    })
}

/// The state of each of those swaps, by its id.
pub fn states(party: &Pulsar) -> BTreeMap<String, String> {
    let name = |swap: &Swap| swap.state().as_str_name()["SWAP_STATE_".len()..].to_lowercase();
    swaps(party).iter().map(|swap| (swap.id.clone(), name(swap))).collect()
}

fn is_final(state: &str) -> bool {
    ["completed", "refunded", "cancelled", "lost"].contains(&state)
}

/// Moves both chains on until these swaps have ended for each party that has them. The bridges act
/// between any two Bitcoin blocks, and those stop at the maker's depth after the last transaction,
/// so that a slow machine runs into no deadline.
#[track_caller]
pub fn finish(net: &Network, parties: &[usize], ids: &[String]) {
    let is_over = |&party: &usize| {
        let states = states(&net.node(party));
        ids.iter().filter_map(|id| states.get(id)).all(|state| is_final(state))
    };
    let depths = swaps(&net.node(MAKER)).into_iter().map(|swap| swap.bitcoin.unwrap().depth);
    let depth = depths.max().unwrap();
    let mut blocks_due = depth - 1;
    wait_until("the swaps to end", || {
        net.generate(4);
        if at_once(parties, is_over).into_iter().all(|is_over| is_over) {
            return true;
        }
        let is_pulsar_busy = net.node(MAKER).json("node status")["mempool_transactions"] != 0;
        if !mempool(net).is_empty() || (is_pulsar_busy && depth > 1) {
            blocks_due = depth;
        }
        if blocks_due > 0 {
            net.mine(1);
            blocks_due -= 1;
        }
        false
    });
}

#[track_caller]
pub fn assert_states(party: &Pulsar, ids: &[String], expected: &str) {
    let states = states(party);
    let others = ids.iter().filter(|&id| states.get(id).is_none_or(|state| state != expected));
    let others = Vec::from_iter(others.map(|id| party.try_json(&format!("swap show {id}"))));
    assert!(others.is_empty(), "{} are not {expected}: {:#?}", others.len(), others[0]);
}

/// Completes swaps between the maker and the taker.
#[track_caller]
pub fn complete(net: &Network, ids: &[String]) {
    finish(net, &[MAKER, TAKER], ids);
    for party in [MAKER, TAKER] {
        assert_states(&net.node(party), ids, "completed");
    }
}

#[track_caller]
pub fn assert_refused(party: &Pulsar, command: &str, cause: &str) {
    let error = party.fails(command);
    assert!(error.contains(cause), "`{command}` should say \"{cause}\", but said: {error}");
}
