//! The `BitcoinFeed` service: how an anchor keeps the node's view of Bitcoin up to date.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pulsar_consensus::{BitcoinHash, BitcoinRef, StorageError};
use pulsar_proto::parse_field;
use pulsar_proto::v1::{self, bitcoin_feed_server::BitcoinFeed};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::error::Reply;
use super::fed_blocks::{plain_block, proven_block, proven_chain};
use super::request::page_size;
use crate::chain::{FedBlock, Feed};
use crate::handle::{NodeHandle, Priority};
use crate::state::NodeState;

/// An anchor that sends nothing for this long is taken to have stopped.
const ANCHOR_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct FeedService {
    node: Arc<NodeHandle>,
    /// The number of the newest stream. Updates on older streams are refused.
    newest: Arc<AtomicU64>,
}

#[tonic::async_trait]
impl BitcoinFeed for FeedService {
    type FeedStream = ReceiverStream<Result<v1::BitcoinRef, Status>>;

    async fn list_view(
        &self,
        request: Request<v1::ListViewRequest>,
    ) -> Reply<v1::ListViewResponse> {
        let v1::ListViewRequest { from_height, limit } = request.into_inner();
        let blocks = self.node.read(move |view| {
            let view = view.chain.bitcoin();
            let top = view.tip().map_or(0, |tip| tip.height).min(from_height.unwrap_or(u32::MAX));
            let blocks = (0..=top).rev().map_while(|height| view.at(height));
            Ok(blocks.take(page_size(limit)).map(Into::into).collect())
        });
        Ok(Response::new(v1::ListViewResponse { blocks: blocks.await? }))
    }

    async fn list_unproven(
        &self,
        request: Request<v1::ListViewRequest>,
    ) -> Reply<v1::ListViewResponse> {
        let v1::ListViewRequest { from_height, limit } = request.into_inner();
        let blocks = self.node.read(move |view| {
            let blocks = view.chain.bitcoin().unproven(from_height.unwrap_or(u32::MAX));
            Ok(blocks.take(page_size(limit)).map(Into::into).collect())
        });
        Ok(Response::new(v1::ListViewResponse { blocks: blocks.await? }))
    }

    async fn get_checkpoint_proof(
        &self,
        request: Request<v1::GetCheckpointProofRequest>,
    ) -> Reply<v1::CheckpointProof> {
        let (height, txid) = (request.get_ref().bitcoin_height, &request.get_ref().txid);
        let txid: BitcoinHash = parse_field("txid", txid)?;
        let proof = self.node.read(move |view| view.chain.checkpoint_proof(height, txid)).await?;
        let proof = proof.ok_or_else(|| {
            Status::not_found(format!("this node has no proof of checkpoint {txid}"))
        })?;
        let path = proof.path.into_iter().map(Vec::from).collect();
        Ok(Response::new(v1::CheckpointProof {
            transaction: proof.transaction,
            index: proof.index,
            path,
        }))
    }

    async fn prove_blocks(
        &self,
        request: Request<v1::ProveBlocksRequest>,
    ) -> Reply<v1::ProveBlocksResponse> {
        let (genesis, mut blocks) = (self.node.network.genesis_id(), BTreeMap::new());
        for block in request.into_inner().blocks.into_iter().filter(|block| block.read) {
            blocks.insert(block.height, proven_block(block, genesis)?.1);
        }
        self.node.write(Priority::Normal, |node, now| node.revise_bitcoin(blocks, now)).await?;
        Ok(Response::new(v1::ProveBlocksResponse {}))
    }

    async fn feed_proven(&self, request: Request<v1::ProvenUpdate>) -> Reply<v1::BitcoinRef> {
        let update = request.into_inner();
        let is_synced = update.core() == v1::CoreState::Synced;
        let base =
            update.base.as_ref().ok_or_else(|| Status::invalid_argument("it needs a base"))?;
        let base = BitcoinRef::try_from(base)?;
        let blocks = proven_chain(base, update.blocks, self.node.network.genesis_id())?;
        // Only the end of a stream tells the node that its anchor is gone. So only a stream may say
        // that the view is synced.
        let feed = (!is_synced).then_some(Feed::Behind);
        let answer = self
            .node
            .write(Priority::Normal, move |node, now| apply(node, feed, Some(base), &blocks, now));
        answer.await?.map(Response::new)
    }

    async fn feed(
        &self,
        request: Request<Streaming<v1::BitcoinUpdate>>,
    ) -> Reply<Self::FeedStream> {
        if self.node.network.bitcoin_network().is_none() {
            return Err(Status::failed_precondition("this network does not follow Bitcoin"));
        }
        let (service, mut updates) = (self.clone(), request.into_inner());
        let number = self.newest.fetch_add(1, Ordering::SeqCst) + 1;
        let (answers, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            while let Ok(Ok(Some(update))) =
                tokio::time::timeout(ANCHOR_TIMEOUT, updates.message()).await
            {
                let answer = service.apply(number, update).await;
                let refused = answer.is_err();
                if answers.send(answer).await.is_err() || refused {
                    break;
                }
            }
            // An empty update says that Bitcoin is out of reach. It fails if a newer stream has
            // begun.
            service.apply(number, v1::BitcoinUpdate::default()).await.ok();
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

impl FeedService {
    pub(super) fn new(node: Arc<NodeHandle>) -> Self {
        Self { node, newest: Arc::default() }
    }

    async fn apply(
        &self,
        number: u64,
        update: v1::BitcoinUpdate,
    ) -> Result<v1::BitcoinRef, Status> {
        let feed = if update.core() == v1::CoreState::Synced { Feed::Synced } else { Feed::Behind };
        let base = update.base.as_ref().map(BitcoinRef::try_from).transpose()?;
        let blocks = update.blocks.iter().map(plain_block).collect::<Result<Vec<_>, _>>()?;
        if base.is_none() && !blocks.is_empty() {
            return Err(Status::invalid_argument("blocks need a base"));
        }
        let newest = Arc::clone(&self.newest);
        let answer = self.node.write(Priority::Normal, move |node, now| {
            if newest.load(Ordering::SeqCst) != number {
                return Ok(Err(Status::aborted("another anchor has connected")));
            }
            apply(node, Some(feed), base, &blocks, now)
        });
        answer.await?
    }
}

/// Applies one update, and returns the tip of the view.
fn apply(
    node: &mut NodeState,
    feed: Option<Feed>,
    base: Option<BitcoinRef>,
    blocks: &[FedBlock],
    now: u64,
) -> Result<Result<v1::BitcoinRef, Status>, StorageError> {
    if base.is_some_and(|base| !node.chain.bitcoin().contains(base)) {
        return Ok(Err(Status::failed_precondition("the base is not in the node's view")));
    }
    feed.inspect(|feed| node.set_feed(*feed));
    let is_news =
        |&base: &BitcoinRef| !blocks.is_empty() || node.chain.bitcoin().tip() != Some(base);
    if let Some(base) = base.filter(is_news) {
        node.update_bitcoin(base, blocks, now)?;
    }
    Ok(Ok(node.chain.bitcoin().tip().map(Into::into).unwrap_or_default()))
}
