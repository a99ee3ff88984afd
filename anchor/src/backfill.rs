//! Reading the blocks of the node's view that it has no proofs for: those that Core had pruned,
//! and those that an anchor of the first release fed it (section 8).
//!
//! Only the node records which they are. Each pass goes through all of them, from the highest down.

use std::convert::Infallible;
use std::time::Duration;

use pulsar_proto::v1::{ListViewRequest, ProveBlocksRequest};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::{info, warn};

use crate::blocking::blocking;
use crate::feed::{FeedClient, block_ref};
use crate::reader::{BATCH_BLOCKS, Reader};
use crate::summary::Summary;

/// The pause after a pass grows with the blocks that Core lacked, so that asking for them again
/// costs next to nothing, however old the network.
const PAUSE_PER_MISSING_BLOCK: Duration = Duration::from_secs(1);
const SHORTEST_PAUSE: Duration = Duration::from_secs(60);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("the node: {}", .0.message())]
    Node(#[from] Status),
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
}

/// How far a pass has come.
struct Pass {
    /// The highest block that is still to be tried. `None` at the end.
    next: Option<u32>,
    proven: u32,
    missing: u32,
}

pub struct Backfill {
    pub reader: Reader,
    pub feed: FeedClient,
    /// Core's prune height, while the view is at Core's tip. Following comes first, so nothing is
    /// read at other times.
    pub synced: watch::Receiver<Option<u32>>,
}

impl Backfill {
    pub async fn run(mut self) -> Infallible {
        loop {
            let mut highest = self.wait_for_follower().await;
            let Pass { proven, missing, .. } = self.pass().await;
            if proven > 0 {
                info!(proven, missing, "read old Bitcoin blocks for the node");
            }
            // A prune height falls only if Core has been replaced, or has synced anew.
            let has_more_blocks = self.synced.wait_for(|&prune_height| {
                highest = highest.max(prune_height.unwrap_or(0));
                prune_height.is_some_and(|height| height < highest)
            });
            let pause = SHORTEST_PAUSE.max(PAUSE_PER_MISSING_BLOCK * missing);
            timeout(pause, has_more_blocks).await.ok();
        }
    }

    async fn pass(&mut self) -> Pass {
        let mut pass = Pass { next: Some(u32::MAX), proven: 0, missing: 0 };
        let mut logged = String::new();
        while pass.next.is_some() {
            self.wait_for_follower().await;
            if let Err(failure) = self.advance(&mut pass).await {
                let failure = failure.to_string();
                if failure != logged {
                    warn!("cannot read old Bitcoin blocks for the node yet: {failure}");
                    logged = failure;
                }
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
        pass
    }

    async fn advance(&mut self, pass: &mut Pass) -> Result<(), Failure> {
        let request = ListViewRequest { from_height: pass.next, limit: BATCH_BLOCKS };
        let page = self.feed.list_unproven(request).await?.into_inner().blocks;
        let wanted = page.iter().map(block_ref).collect::<Result<Vec<_>, _>>()?;
        let reader = self.reader.clone();
        let (batch, tried) = blocking(move || reader.read_available(&wanted)).await?;
        let read = batch.blocks.len();
        if read > 0 {
            let blocks = batch.blocks.into_iter().map(Summary::into_proven).collect();
            self.feed.prove_blocks(ProveBlocksRequest { blocks }).await?;
        }
        pass.next = page[..tried].last().and_then(|lowest| lowest.height.checked_sub(1));
        pass.proven += read as u32;
        pass.missing += (tried - read) as u32;
        Ok(())
    }

    /// Returns Core's prune height.
    async fn wait_for_follower(&mut self) -> u32 {
        match self.synced.wait_for(Option::is_some).await.ok().and_then(|height| *height) {
            Some(prune_height) => prune_height,
            // The follower has stopped, and is about to drop this task.
            None => std::future::pending().await,
        }
    }
}
