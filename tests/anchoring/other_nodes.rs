//! The anchor beside a stand-in for a node that is hard to come by: one of the first release, and
//! one that never finishes joining.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;
use pulsar_proto::Server;
use pulsar_proto::v1::bitcoin_feed_server::{BitcoinFeed, BitcoinFeedServer};
use pulsar_proto::v1::node_server::{Node, NodeServer};
use pulsar_proto::v1::{
    BitcoinRef, BitcoinUpdate, ChainEvent, FedBlock, GetNodeStatusRequest, JoinProgress,
    ListViewRequest, ListViewResponse, NodeStatus, WatchChainRequest,
};
use serde_json::json;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::pruned_core::{PRUNED, pruned_below};
use super::stranger::{block_id, mine};
use super::{bitcoin_tip, lone_participant, mempool, wait_for_obstacle};
use crate::harness::proxy::{Answer, Proxy};
use crate::harness::{Network, Service, number, text, wait_until};

type Reply<T> = Result<Response<T>, Status>;

/// Stops the node of participant 0, and serves `routes` in its place while the result lives.
fn replace_node(net: &Network, routes: Routes) -> Runtime {
    net.stop(Service::Bridge(0));
    net.stop(Service::Node(0));
    let (runtime, dir) = (Runtime::new().unwrap(), net.node(0).dir().join("node"));
    let bind = async { Server::bind(&dir, ([127, 0, 0, 1], 0).into(), None).unwrap() };
    runtime.spawn(runtime.block_on(bind).serve(routes, CancellationToken::new()));
    runtime
}

/// Has only the two methods of the first release, and takes no reorg.
#[derive(Clone)]
struct ReleasedFeed {
    start: BitcoinRef,
    fed: Arc<Mutex<Vec<FedBlock>>>,
}

impl ReleasedFeed {
    fn tip(&self) -> BitcoinRef {
        let fed = self.fed.lock();
        let hash = fed.last().map_or(&self.start.hash, |block| &block.hash).clone();
        BitcoinRef { height: self.start.height + fed.len() as u32, hash }
    }
}

#[tonic::async_trait]
impl BitcoinFeed for ReleasedFeed {
    type FeedStream = BoxStream<'static, Result<BitcoinRef, Status>>;

    async fn list_view(&self, _: Request<ListViewRequest>) -> Reply<ListViewResponse> {
        Ok(Response::new(ListViewResponse { blocks: vec![self.tip()] }))
    }

    async fn feed(&self, request: Request<Streaming<BitcoinUpdate>>) -> Reply<Self::FeedStream> {
        let node = self.clone();
        let answers = request.into_inner().map(move |update| {
            node.fed.lock().extend(update?.blocks);
            Ok(node.tip())
        });
        Ok(Response::new(answers.boxed()))
    }
}

#[test]
fn a_node_of_the_first_release_is_fed_checkpoints_and_never_an_unread_block() {
    let (net, a) = lone_participant();
    let proxy = Proxy::install(&net);
    net.generate(1);
    let (posted, tip) = (a.json("anchor post"), bitcoin_tip(&net));
    let height = number(&tip["height"]);
    let start = BitcoinRef { height: height as u32, hash: text(&tip["hash"]).into() };
    let node = ReleasedFeed { start, fed: Arc::default() };
    let _serving = replace_node(&net, Routes::new(BitcoinFeedServer::new(node.clone())));

    proxy.set(move |call| pruned_below(call, height + 2, || Answer::Error(-1, PRUNED.into())));
    net.bitcoin("generateblock", json!(["raw(51)", [posted["txid"]]]));
    mine(net.bitcoin_client(), &[]);
    wait_for_obstacle(&a, "following_obstacle", "upgrade the node");
    assert_eq!(*node.fed.lock(), []);

    proxy.heal();
    wait_until("both blocks", || json!(node.tip()) == bitcoin_tip(&net));
    let fed =
        node.fed.lock().iter().flat_map(|block| block.checkpoints.clone()).collect::<Vec<_>>();
    let [checkpoint] = fed.try_into().unwrap();
    assert_eq!(
        json!([checkpoint.txid, checkpoint.height, checkpoint.block]),
        json!([posted["txid"], posted["height"], posted["block"]])
    );
}

struct Joining(NodeStatus);

#[tonic::async_trait]
impl Node for Joining {
    type WatchChainStream = BoxStream<'static, Result<ChainEvent, Status>>;

    async fn get_status(&self, _: Request<GetNodeStatusRequest>) -> Reply<NodeStatus> {
        Ok(Response::new(self.0.clone()))
    }

    async fn watch_chain(&self, _: Request<WatchChainRequest>) -> Reply<Self::WatchChainStream> {
        Err(Status::unimplemented("an anchor does not watch the chain"))
    }
}

#[test]
fn nothing_is_posted_while_the_node_joins() {
    let (net, a) = lone_participant();
    let genesis_id = block_id(&a, 0).to_string();
    let status =
        NodeStatus { genesis_id, join: Some(JoinProgress::default()), ..NodeStatus::default() };
    let _serving = replace_node(&net, Routes::new(NodeServer::new(Joining(status))));

    wait_for_obstacle(&a, "posting_obstacle", "joining from a snapshot");
    assert!(a.fails("anchor post").contains("joining from a snapshot"));
    assert!(mempool(&net).is_empty());
}
