//! The node's gRPC services.

mod blocks;
mod coins;
mod feed;
mod node;
mod producer;
mod stake;
mod status;

use std::sync::Arc;

use pulsar_consensus::{LedgerError, Network, StorageError};
use pulsar_proto::MAX_MESSAGE_SIZE;
use pulsar_proto::v1::bitcoin_feed_server::BitcoinFeedServer;
use pulsar_proto::v1::node_server::NodeServer;
use pulsar_proto::v1::producer_server::ProducerServer;
use tokio::sync::watch;
use tonic::service::Routes;
use tonic::{Response, Status};

use crate::core::Core;
use crate::producer::task::ProducerTask;
use crate::shared::Shared;
use crate::store::Owner;

/// The most items in a page, and the most addresses in a request.
const MAX_PAGE: usize = 1_000;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) fn routes(
    shared: &Arc<Shared>,
    producer: &Arc<ProducerTask>,
    server_warnings: watch::Receiver<Vec<String>>,
) -> Routes {
    let api = Api { shared: Arc::clone(shared), producer: Arc::clone(producer), server_warnings };
    let feed = feed::FeedService::new(Arc::clone(shared));
    Routes::new(NodeServer::new(api.clone()).max_decoding_message_size(MAX_MESSAGE_SIZE))
        .add_service(BitcoinFeedServer::new(feed).max_decoding_message_size(MAX_MESSAGE_SIZE))
        .add_service(ProducerServer::new(api))
}

#[derive(Clone)]
struct Api {
    shared: Arc<Shared>,
    producer: Arc<ProducerTask>,
    /// The server logs these itself.
    server_warnings: watch::Receiver<Vec<String>>,
}

impl Api {
    /// Answers from one consistent state of the chain and the mempool.
    async fn query<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Core) -> Result<T, Failure> + Send + 'static,
    ) -> Reply<T> {
        let answer = self.shared.read(move |core| Ok(look(core))).await?;
        answer.map(Response::new).map_err(|Failure(status)| status)
    }
}

/// Lets `?` carry both a caller's mistake and a fault of the store.
struct Failure(Status);

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl From<StorageError> for Failure {
    fn from(error: StorageError) -> Self {
        Self(Status::internal(error.to_string()))
    }
}

impl From<LedgerError> for Failure {
    fn from(error: LedgerError) -> Self {
        Self(Status::internal(error.to_string()))
    }
}

fn not_found(what: impl std::fmt::Display) -> Failure {
    Failure(Status::not_found(format!("this node does not know {what}")))
}

fn page_size(limit: u32) -> usize {
    if limit == 0 { 100 } else { MAX_PAGE.min(limit as usize) }
}

/// Reads a page token, which is the encoded position of the next item.
fn page_start<T: borsh::BorshDeserialize>(page: &[u8]) -> Result<Option<T>, Status> {
    (!page.is_empty()).then(|| pulsar_proto::decode_field("page", page)).transpose()
}

/// The distinct addresses of a request, in its order.
fn owners(network: &Network, addresses: &[String]) -> Result<Vec<Owner>, Status> {
    if addresses.len() > MAX_PAGE {
        return Err(Status::invalid_argument(format!(
            "ask for at most {MAX_PAGE} addresses at once"
        )));
    }
    let mut seen = std::collections::HashSet::new();
    let mut owners = Vec::new();
    for address in addresses {
        let destination = network
            .parse_address(address)
            .map_err(|error| Status::invalid_argument(format!("{address}: {error}")))?;
        owners.extend(Some(Owner::of(&destination)).filter(|owner| seen.insert(*owner)));
    }
    Ok(owners)
}
