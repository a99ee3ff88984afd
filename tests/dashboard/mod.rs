//! The dashboard of a real network, over HTTP and in a browser.

mod agreement;
mod browser;
mod chromium;
mod faults;
pub mod http;
mod offers;
mod pages;
mod swaps;

use serde_json::{Value, json};

use self::http::Site;
use crate::harness::{Network, text, wait_for};

#[track_caller]
fn assert_in_order(page: &str, parts: &[&str]) {
    let mut rest = page;
    for part in parts {
        let Some((_, after)) = rest.split_once(part) else {
            panic!("`{part}` is missing, or out of the order {parts:?}: {page}");
        };
        rest = after;
    }
}

/// A network on which one of everything has happened.
struct Story {
    net: Network,
    site: Site,
    payee: String,
    payment: String,
    pool: String,
    delegation: String,
    swap: Value,
    checkpoint: Value,
    /// The tip of three blocks that a Bitcoin reorg has undone.
    rolled_back: String,
    /// A payment in the mempool.
    waiting: String,
}

impl Story {
    fn play(nodes: u8) -> Self {
        let net = Network::with(&format!("--manual --nodes {nodes} --param max_reorg=12"));
        let (maker, taker) = (net.node(0), net.node(1));
        let field = |answer: Value, key: &str| text(&answer[key]).to_owned();
        let payee = field(taker.json("wallet address"), "address");
        let pool = field(maker.json("pool list --mine")[0].clone(), "pool");
        let payment = field(maker.json(&format!("wallet send {payee} 1234.5")), "txid");
        let delegation = field(maker.json(&format!("stake delegate {pool} 60000")), "delegation");
        net.generate(10);

        let show = format!("swap show {}", field(taker.json("swap buy --btc 0.01 --yes"), "id"));
        let swap = wait_for("the swap", || {
            if net.bitcoin("getrawmempool", json!([])) != json!([]) {
                net.mine(1);
            }
            net.generate(1);
            let [ours, theirs] = [&maker, &taker].map(|side| side.json(&show));
            (ours["state"] == "completed" && theirs["state"] == "completed").then_some(theirs)
        });

        let checkpoint = maker.json("anchor post");
        net.generate(1);
        net.mine(1);
        net.generate(2);
        net.mine(1);
        let rolled_back = field(net.regtest("generate 3"), "tip");
        net.reorg(1);
        net.generate(2);
        net.mine(1);
        net.generate(2);
        let waiting = field(maker.json(&format!("wallet send {payee} 2")), "txid");
        let site = Site::of(&net);
        Self { net, site, payee, payment, pool, delegation, swap, checkpoint, rolled_back, waiting }
    }
}
