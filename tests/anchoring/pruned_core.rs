//! Checkpoints in Bitcoin blocks that Core has pruned, and filling them in later.

use std::collections::HashMap;
use std::ops::Range;

use futures::stream;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use pulsar_proto::v1::{BitcoinUpdate, CoreState, FedBlock, FedCheckpoint, ListViewRequest};
use pulsar_proto::{Connection, Target};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::stranger::mine;
use super::{bitcoin_tip, listed, mempool, pay_self, wait_for_bitcoin_tip, wait_for_obstacle};
use crate::harness::proxy::{Answer, Call, Proxy};
use crate::harness::{Network, Pulsar, Service, number, text, wait_until};

pub const PRUNED: &str = "Block not available (pruned data)";

fn height(net: &Network) -> u64 {
    number(&bitcoin_tip(net)["height"])
}

fn blocks_from_peers(participant: &Pulsar) -> u64 {
    number(&participant.json("node status")["bitcoin_blocks_from_peers"])
}

fn warns_of_peers(participant: &Pulsar) -> bool {
    participant.json("node status")["warnings"].to_string().contains("checkpoints_from_peers")
}

/// Answers as a Core that has pruned the blocks below `prune_height`, and gives `getblock` this
/// answer for every block.
pub fn pruned_below(call: &Call, prune_height: u64, getblock: impl Fn() -> Answer) -> Answer {
    match call.method.as_str() {
        "getblock" => getblock(),
        _ => call.edit("getblockchaininfo", |info| info["pruneheight"] = json!(prune_height)),
    }
}

/// Copies these blocks, and returns a rule that answers as a Core which has never pruned them.
fn archive(net: &Network, heights: Range<u64>) -> impl Fn(&Call) -> Answer + use<> {
    let copy = |height| {
        let hash = net.bitcoin("getblockhash", json!([height]));
        let block = net.bitcoin("getblock", json!([hash, 0]));
        (hash, block)
    };
    let blocks: HashMap<Value, Value> = heights.map(copy).collect();
    move |call| match call.params.first().and_then(|hash| blocks.get(hash)) {
        Some(block) if call.method == "getblock" => Answer::Result(block.clone()),
        _ => call.edit("getblockchaininfo", |info| info["pruneheight"] = json!(0)),
    }
}

/// Proves a transaction into a new file, and returns what `anchor verify` makes of that.
#[track_caller]
fn prove(participant: &Pulsar, txid: &Value, name: &str) -> Value {
    let file = participant.dir().join(name).display().to_string();
    participant.json(&format!("anchor prove {} --out {file}", text(txid)));
    participant.json(&format!("anchor verify {file}"))
}

#[test]
fn a_newcomer_takes_old_checkpoints_from_its_peers_until_a_core_has_the_blocks() {
    let net = Network::with("--nodes 1 --manual --prune");
    let founder = net.node(0);
    let start = number(&founder.json("node block 0")["bitcoin_ref"]["height"]);
    let txid = pay_self(&founder);
    // The pruned blocks take more than one message.
    for blocks in [1, 1_000, 600] {
        net.generate(2);
        founder.json("anchor post");
        net.mine(blocks);
    }
    let unpruned = archive(&net, start + 1..height(&net) + 1);
    let pruned = start + 1..number(&net.bitcoin("pruneblockchain", json!([height(&net)]))) + 1;
    let checkpoints = listed(&founder);
    assert_eq!((checkpoints.len(), blocks_from_peers(&founder)), (3, 0));
    assert!(checkpoints.iter().all(|listed| pruned.contains(&number(&listed["bitcoin_height"]))));

    let newcomer = net.join();
    wait_for_bitcoin_tip(&net, &newcomer);
    wait_until("the old checkpoints", || listed(&newcomer) == checkpoints);
    assert_eq!(blocks_from_peers(&newcomer), pruned.end - pruned.start);
    wait_until("the warning", || warns_of_peers(&newcomer));
    assert_eq!(newcomer.json("anchor status")["following_obstacle"], Value::Null);
    let proven = prove(&newcomer, &txid, "proof");
    assert_eq!(proven["bitcoin_height"], checkpoints[0]["bitcoin_height"]);
    assert_eq!(proven, prove(&founder, &txid, "proof"));

    let proxy = Proxy::install_before(&net, Service::Anchor(1));
    proxy.set(unpruned);
    wait_until("every block to be read", || blocks_from_peers(&newcomer) == 0);
    wait_until("the warning to pass", || !warns_of_peers(&newcomer));
    assert_eq!(listed(&newcomer), checkpoints);
}

#[test]
fn a_newcomer_with_new_wallets_buys_coins_and_posts_a_checkpoint_beside_a_pruned_core() {
    let net = Network::with("--nodes 1 --manual --prune");
    net.generate(2);
    net.node(0).json("anchor post");
    net.mine(1);
    net.prune();

    // It has no wallet files, so its anchor and bridge cannot know that the seed is new.
    net.regtest("join --stopped");
    net.up();
    let newcomer = net.node(1);
    wait_until("the bridge", || newcomer.json("bridge status")["ready"] == true);
    for address in [
        newcomer.json("wallet address --btc")["address"].take(),
        newcomer.json("anchor status")["address"].take(),
    ] {
        net.regtest(&format!("fund {} 0.5", text(&address)));
    }
    net.mine(6);
    net.generate(1);
    wait_until("the BTC", || newcomer.json("wallet balance")["sats"] == "50000000");

    let id = newcomer.json("swap buy --btc 0.01 --yes")["id"].take();
    wait_until("the swap", || {
        if !mempool(&net).is_empty() {
            net.mine(1);
        }
        net.generate(3);
        newcomer.json(&format!("swap show {}", text(&id)))["state"] == "completed"
    });
    assert!(number(&newcomer.json("wallet balance")["atoms"]) > 0);

    let posted = newcomer.json("anchor post");
    net.mine(1);
    assert_eq!(listed(&net.node(0)).last().unwrap()["txid"], posted["txid"]);
    assert_eq!(newcomer.json("anchor status")["warnings"], json!([]));
}

#[test]
fn only_a_block_that_core_has_validated_and_pruned_is_left_unread() {
    let net = Network::with("--nodes 1 --manual");
    let (a, proxy) = (net.node(0), Proxy::install(&net));
    wait_for_bitcoin_tip(&net, &a);
    let seen = height(&net);
    let kept = seen + 2;
    let refusal = |words: &'static str| move || Answer::Error(-1, words.into());

    let waits = |cause: &str| {
        wait_for_obstacle(&a, "following_obstacle", cause);
        let status = a.json("node status");
        assert_eq!((number(&status["bitcoin"]["height"]), blocks_from_peers(&a)), (seen, 0));
    };
    proxy.set(move |call| pruned_below(call, seen + 1, refusal(PRUNED)));
    mine(net.bitcoin_client(), &[]);
    waits("has pruned block");
    proxy.set(move |call| pruned_below(call, kept, refusal("Block not found on disk")));
    waits("not fully downloaded");
    proxy.set(move |call| pruned_below(call, kept, || Answer::Http(503)));
    waits("503");
    proxy.set(move |call| match call.params.get(1) {
        Some(Value::Bool(true)) => call.edit("getblockheader", |header| header["nTx"] = json!(0)),
        _ => pruned_below(call, kept, refusal(PRUNED)),
    });
    waits("UTXO snapshot");

    proxy.set(move |call| pruned_below(call, kept, refusal(PRUNED)));
    wait_for_bitcoin_tip(&net, &a);
    assert_eq!(blocks_from_peers(&a), 1);
}

/// A client of a node's feed, in place of its anchor.
struct Feed(Runtime, BitcoinFeedClient<Connection>);

impl Feed {
    fn of(participant: &Pulsar) -> Self {
        let runtime = Runtime::new().unwrap();
        let node = Target::Local(participant.dir().join("node"));
        let connection = runtime.block_on(async { node.connect().unwrap() });
        Self(runtime, BitcoinFeedClient::new(connection))
    }

    /// Mines a block with this checkpoint, and feeds it without a proof, as the first release did.
    fn mine_unproven(&mut self, net: &Network, posted: &Value) {
        let hash =
            net.bitcoin("generateblock", json!(["raw(51)", [posted["txid"]]]))["hash"].take();
        let block = FedBlock {
            hash: text(&hash).into(),
            time: number(&net.bitcoin("getblockheader", json!([hash]))["time"]),
            checkpoints: vec![FedCheckpoint {
                txid: text(&posted["txid"]).into(),
                height: number(&posted["height"]),
                block: text(&posted["block"]).into(),
            }],
        };
        self.0.block_on(async {
            let view = self.1.list_view(ListViewRequest::default()).await.unwrap().into_inner();
            let (base, core) = (view.blocks.into_iter().next(), CoreState::Synced.into());
            let update = stream::iter([BitcoinUpdate { base, blocks: vec![block], core }]);
            let tip = self.1.feed(update).await.unwrap().into_inner().message().await.unwrap();
            assert_eq!(json!(tip), bitcoin_tip(net));
        });
    }

    fn unproven(&mut self) -> Vec<u64> {
        let page = self.0.block_on(self.1.list_unproven(ListViewRequest::default())).unwrap();
        page.into_inner().blocks.iter().map(|block| block.height.into()).collect()
    }
}

#[test]
fn checkpoints_that_the_first_release_fed_get_their_proofs_where_core_has_the_blocks() {
    let net = Network::with("--nodes 1 --manual --prune");
    let a = net.node(0);
    let mut feed = Feed::of(&a);
    let pay_and_feed = |feed: &mut Feed| {
        let txid = pay_self(&a);
        net.generate(1);
        let posted = a.json("anchor post");
        net.stop(Service::Anchor(0));
        feed.mine_unproven(&net, &posted);
        (txid, height(&net))
    };

    let (in_time, first) = pay_and_feed(&mut feed);
    assert_eq!(feed.unproven(), [first]);
    net.restart(Service::Anchor(0));
    wait_until("the proof", || feed.unproven().is_empty());

    let (too_late, second) = pay_and_feed(&mut feed);
    let kept = net.prune();
    net.restart(Service::Anchor(0));
    wait_for_bitcoin_tip(&net, &a);
    // A block that was fed without proofs was read all the same, unlike those pruned after it.
    assert_eq!(feed.unproven(), Vec::from_iter((second..kept).rev()));
    assert_eq!(blocks_from_peers(&a), kept - second - 1);
    assert_eq!(prove(&a, &in_time, "proof")["bitcoin_height"], first);
    let error = a.fails(&format!("anchor prove {}", text(&too_late)));
    assert!(error.contains("pruned") && error.contains("no proof"), "{error}");
}
