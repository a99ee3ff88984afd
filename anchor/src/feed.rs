//! One connection to the node's `BitcoinFeed`, in whichever form that node understands.

use pulsar_mainchain::BlockRef;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use pulsar_proto::v1::{self, BitcoinUpdate, CoreState, ListViewRequest, ProvenUpdate};
use pulsar_proto::{Connection, parse_field};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status, Streaming};

use crate::summary::Summary;

pub type FeedClient = BitcoinFeedClient<Connection>;

pub struct Update {
    /// The last block of the view that is kept. `None` in a heartbeat.
    pub base: Option<BlockRef>,
    pub blocks: Vec<Summary>,
    pub core: CoreState,
}

pub struct Feed {
    client: FeedClient,
    updates: mpsc::Sender<BitcoinUpdate>,
    answers: Streaming<v1::BitcoinRef>,
    /// Whether the node takes proofs and unread blocks. One of the first release does not.
    pub takes_proofs: bool,
}

impl Feed {
    pub async fn open(mut client: FeedClient) -> Result<Self, Status> {
        let (updates, stream) = mpsc::channel(1);
        let answers = client.feed(ReceiverStream::new(stream)).await?.into_inner();
        // The answer holds for as long as the stream lasts, since a restart of the node ends that.
        let probe = client.list_unproven(ListViewRequest { from_height: None, limit: 1 }).await;
        let takes_proofs = match probe {
            Ok(_) => true,
            Err(status) if status.code() == Code::Unimplemented => false,
            Err(status) => return Err(status),
        };
        Ok(Self { client, updates, answers, takes_proofs })
    }

    /// Returns the tip of the node's view after the update.
    pub async fn send(&mut self, update: Update) -> Result<BlockRef, Status> {
        let Update { base, blocks, core } = update;
        let base = base.map(|at| v1::BitcoinRef { height: at.height, hash: at.hash.to_string() });
        let core = core.into();
        let update = if self.takes_proofs && base.is_some() {
            let blocks = blocks.into_iter().map(Summary::into_proven).collect();
            self.client.feed_proven(ProvenUpdate { base, blocks, core }).await?;
            // Only the stream can say that the view is synced.
            BitcoinUpdate { base: None, blocks: Vec::new(), core }
        } else {
            let blocks = blocks.into_iter().map(Summary::into_fed).collect::<Option<_>>();
            let blocks = blocks.ok_or_else(|| Status::unimplemented("it takes no unread block"))?;
            BitcoinUpdate { base, blocks, core }
        };
        self.updates.send(update).await.map_err(|_| ended())?;
        block_ref(&self.answers.message().await?.ok_or_else(ended)?)
    }

    /// Waits until the node ends the stream, and returns why.
    pub async fn closed(&mut self) -> Status {
        self.answers.message().await.err().unwrap_or_else(ended)
    }
}

pub fn block_ref(block: &v1::BitcoinRef) -> Result<BlockRef, Status> {
    Ok(BlockRef { height: block.height, hash: parse_field("hash", &block.hash)? })
}

fn ended() -> Status {
    Status::unavailable("it has ended the stream")
}
