//! The `BitcoinFeed` service: how an anchor keeps the node's view of Bitcoin up to date.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pulsar_consensus::{BitcoinRef, Checkpoint};
use pulsar_proto::parse_field;
use pulsar_proto::v1::{self, bitcoin_feed_server::BitcoinFeed};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::error::Reply;
use super::request::page_size;
use crate::chain::{BitcoinBlock, Feed};
use crate::handle::{NodeHandle, Priority};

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
        let blocks = update.blocks.iter().map(bitcoin_block).collect::<Result<Vec<_>, _>>()?;
        if base.is_none() && !blocks.is_empty() {
            return Err(Status::invalid_argument("blocks need a base"));
        }
        let newest = Arc::clone(&self.newest);
        let answer = self.node.write(Priority::Normal, move |node, now| {
            if newest.load(Ordering::SeqCst) != number {
                return Ok(Err(Status::aborted("another anchor has connected")));
            }
            if base.is_some_and(|base| !node.chain.bitcoin().contains(base)) {
                return Ok(Err(Status::failed_precondition("the base is not in the node's view")));
            }
            node.set_feed(feed);
            let is_news =
                |&base: &BitcoinRef| !blocks.is_empty() || node.chain.bitcoin().tip() != Some(base);
            if let Some(base) = base.filter(is_news) {
                node.update_bitcoin(base, &blocks, now)?;
            }
            Ok(Ok(node.chain.bitcoin().tip().map(Into::into).unwrap_or_default()))
        });
        answer.await?
    }
}

fn bitcoin_block(block: &v1::FedBlock) -> Result<BitcoinBlock, Status> {
    let checkpoint = |fed: &v1::FedCheckpoint| {
        let checkpoint =
            Checkpoint { height: fed.height, block: parse_field("block", &fed.block)? };
        Ok((parse_field("txid", &fed.txid)?, checkpoint))
    };
    Ok(BitcoinBlock {
        hash: parse_field("hash", &block.hash)?,
        time: block.time,
        checkpoints: block.checkpoints.iter().map(checkpoint).collect::<Result<_, Status>>()?,
    })
}
