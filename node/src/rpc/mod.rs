//! The node's gRPC services.

mod api;
mod blocks;
mod coins;
mod error;
mod fed_blocks;
mod feed;
mod node;
mod producer;
mod request;
mod stake;
mod status;

use std::sync::Arc;

use pulsar_proto::MAX_MESSAGE_SIZE;
use pulsar_proto::v1::bitcoin_feed_server::BitcoinFeedServer;
use pulsar_proto::v1::node_server::NodeServer;
use pulsar_proto::v1::producer_server::ProducerServer;
use tokio::sync::watch;
use tonic::service::Routes;

pub(crate) use self::api::Api;
use crate::handle::NodeHandle;
use crate::producer::task::ProducerTask;

pub(crate) fn routes(
    node: &Arc<NodeHandle>,
    producer: &Arc<ProducerTask>,
    server_warnings: watch::Receiver<Vec<String>>,
) -> Routes {
    let api = Api { node: Arc::clone(node), producer: Arc::clone(producer), server_warnings };
    let feed = feed::FeedService::new(Arc::clone(node));
    Routes::new(NodeServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE))
        .add_service(BitcoinFeedServer::new(feed).max_decoding_message_size(MAX_MESSAGE_SIZE))
        .add_service(ProducerServer::new(api))
}
