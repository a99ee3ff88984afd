//! A wallet and a bridge beside a node that cannot tell yet whether it has the network's chain.

use std::fs;

use super::*;
use crate::swaps::{settle, show, start as start_swap};

const MAKER: usize = 0;
const TAKER: usize = 1;
const NOTE: &str = "may be still joining";

#[test]
fn a_young_network_trades_and_a_node_without_its_chain_calls_nothing_unsent() {
    let net = Network::with("--manual --rules 2");
    for party in [MAKER, TAKER] {
        net.node(party).configure("node.sync", "snapshot");
        net.restart(Service::Node(party));
    }
    let (maker, taker) = (net.node(MAKER), net.node(TAKER));
    [&maker, &taker].into_iter().for_each(await_ready);

    // With only genesis, neither node knows that the network is young.
    assert_says(&noted(&taker, "wallet balance").1, NOTE);
    let (to, file) = (field(&maker, "wallet address", "address"), net.dir().join("payment"));
    // The lock keeps its output unspent, so that even a snapshot shows it.
    let payment = format!("wallet send {to} 1 --lock-until 100000 --out {}", file.display());
    let paid = field(&taker, &payment, "txid");
    assert_eq!(state_of(&taker, &paid), "unknown");
    assert!(number(&taker.json("wallet balance")["reserved_atoms"]) > 0);
    taker.json(&format!("wallet resend {paid}"));
    let sold = start_swap(&taker, "sell --coins 20");
    wait_until("the lock", || taker.json("node status")["mempool_transactions"] == 2);
    settle(&net, &[MAKER, TAKER], &[&sold], "completed");
    let bought = start_swap(&taker, "buy --btc 0.01");
    settle(&net, &[MAKER, TAKER], &[&bought], "completed");
    let swaps = || {
        let shown = [&sold, &bought].map(|id| show(&taker, id));
        shown.map(|swap| (swap["state"].clone(), swap["pulsar"].clone()))
    };
    let ended = swaps();

    // The node starts anew, and finds no peer.
    net.stop(Service::Node(MAKER));
    net.stop(Service::Node(TAKER));
    fs::remove_dir_all(taker.dir().join("node/chain")).unwrap();
    net.restart(Service::Node(TAKER));
    assert_says(&noted(&taker, "wallet history").1, NOTE);
    assert_eq!(state_of(&taker, &paid), "unknown");
    assert_says(&taker.json("status")["warnings"].to_string(), NOTE);
    wait_until("the bridge to read the node", || taker.fails("swap recover").contains(NOTE));
    assert_eq!(swaps(), ended);

    net.up();
    let height = maker.json("node status")["height"].clone();
    wait_until("the join", || taker.json("node status")["height"] == height);
    wait_until("the note to go", || !noted(&taker, "wallet history").1.contains(NOTE));
    assert!(matches!(state_of(&taker, &paid).as_str(), "confirmed" | "final"));
}

fn state_of(party: &Pulsar, txid: &str) -> String {
    text(&row(&party.json("wallet history"), txid)["state"]).to_owned()
}
