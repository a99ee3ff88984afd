//! Keeping the node's view of Bitcoin equal to Bitcoin Core's best chain (section 7).
//!
//! Only the node stores the view. Each step compares it with Core afresh, so neither a restart of
//! the node, the anchor or Core nor a reorg while one was down is a special case.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use pulsar_mainchain::{BlockRef, ChainInfo, ChainStatus, Client};
use pulsar_proto::v1::{AnchorStatus, CoreState, ListViewRequest};
use tokio::sync::watch;
use tokio::time::sleep;
use tonic::Status;
use tracing::{info, warn};

use crate::backfill::Backfill;
use crate::blocking::blocking;
use crate::error::Error;
use crate::feed::{Feed, FeedClient, Update, block_ref};
use crate::reader::Reader;

const POLL: Duration = Duration::from_millis(250);
const HEARTBEAT: Duration = Duration::from_secs(5);

/// The tip of the node's view, and what keeps it from following Bitcoin, if anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FollowerStatus {
    pub view: Option<BlockRef>,
    pub obstacle: Option<String>,
}

/// Why the view cannot be brought to Bitcoin's tip for now.
#[derive(Debug, thiserror::Error)]
enum Obstacle {
    #[error("{}: {}", AnchorStatus::NODE_SILENT, .0.message())]
    Node(#[from] Status),
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
    #[error("{0}; or upgrade the node, which can then do without it")]
    PrunedForOldNode(pulsar_mainchain::Error),
    #[error("{}", AnchorStatus::CORE_CATCHING_UP)]
    CoreBehind,
    /// Core is well behind its own headers. The blocks that it does have are still followed.
    #[error(
        "{}: it is behind its own headers; if that lasts, check its peers and its disk",
        AnchorStatus::CORE_CATCHING_UP
    )]
    CoreLags,
    #[error("{}", Error::OtherChain(*.0))]
    OtherChain(BlockRef),
}

/// The result of comparing the view with Bitcoin Core once.
struct Step {
    update: Update,
    /// Set if the update takes blocks out of the view.
    fork_height: Option<u32>,
    /// Why the view is behind Bitcoin even after the update.
    obstacle: Option<Obstacle>,
    /// Core's prune height, if the view is at Bitcoin's tip after the update.
    synced: Option<u32>,
}

impl Step {
    fn heartbeat(core: CoreState, obstacle: Option<Obstacle>) -> Self {
        let update = Update { base: None, blocks: Vec::new(), core };
        Self { update, fork_height: None, obstacle, synced: None }
    }
}

pub struct Follower {
    pub reader: Reader,
    pub node: FeedClient,
    pub start: BlockRef,
    pub report: watch::Sender<FollowerStatus>,
}

impl Follower {
    /// Follows Bitcoin. It returns only if Core turns out to be on the wrong chain at start-up.
    pub async fn run(mut self) -> Result<Infallible, Error> {
        self.check_chain().await?;
        loop {
            let Err(status) = self.feed_node().await;
            self.set_obstacle(Some(status.into()));
            sleep(POLL).await;
        }
    }

    async fn check_chain(&self) -> Result<(), Error> {
        let start = self.start;
        let start_hash =
            move |core: &Client| core.chain_info().and_then(|_| core.block_hash(start.height));
        loop {
            match self.with_core(start_hash).await {
                Ok(Some(hash)) if hash != start.hash => return Err(Error::OtherChain(start)),
                Ok(_) => return Ok(()),
                Err(error @ pulsar_mainchain::Error::WrongNetwork { .. }) => {
                    return Err(Error::WrongNetwork(error));
                }
                Err(error) => self.set_obstacle(Some(error.into())),
            }
            sleep(POLL).await;
        }
    }

    /// Serves the node until it goes away.
    async fn feed_node(&mut self) -> Result<Infallible, Status> {
        let feed = Feed::open(self.node.clone()).await?;
        let takes_proofs = feed.takes_proofs;
        let (report_synced, synced) = watch::channel(None);
        let backfill = Backfill { reader: self.reader.clone(), feed: self.node.clone(), synced };
        tokio::select! {
            ended = self.follow(feed, &report_synced) => ended,
            never = backfill.run(), if takes_proofs => match never {},
        }
    }

    async fn follow(
        &mut self,
        mut feed: Feed,
        report_synced: &watch::Sender<Option<u32>>,
    ) -> Result<Infallible, Status> {
        let mut view = None;
        let mut last_sent: Option<(CoreState, Instant)> = None;
        loop {
            let step = match self.next_step(view, feed.takes_proofs).await {
                Ok(step) => step,
                Err(Obstacle::Node(status)) => return Err(status),
                Err(Obstacle::CoreBehind) => {
                    Step::heartbeat(CoreState::CatchingUp, Some(Obstacle::CoreBehind))
                }
                Err(obstacle) => Step::heartbeat(CoreState::Unreachable, Some(obstacle)),
            };
            let Step { update, fork_height, obstacle, synced } = step;
            let (state, moves) = (update.core, update.base.is_some());
            if moves || last_sent.is_none_or(|(sent, at)| sent != state || at.elapsed() > HEARTBEAT)
            {
                view = Some(feed.send(update).await?);
                last_sent = Some((state, Instant::now()));
                self.report
                    .send_if_modified(|report| std::mem::replace(&mut report.view, view) != view);
            }
            // Log only after the node has accepted the update. A refused one is repeated at every
            // poll.
            if let Some(fork_height) = fork_height {
                info!(fork_height, "Bitcoin has reorganised");
            }
            self.set_obstacle(obstacle);
            report_synced.send_replace(synced);
            if !moves {
                tokio::select! {
                    () = sleep(POLL) => {}
                    status = feed.closed() => return Err(status),
                }
            }
        }
    }

    async fn next_step(
        &mut self,
        view: Option<BlockRef>,
        takes_proofs: bool,
    ) -> Result<Step, Obstacle> {
        let status = self.with_core(Client::chain_status).await?;
        let ChainStatus { info, prune_height, .. } = status;
        let unread_below = if takes_proofs { prune_height } else { 0 };
        let mut step = match self.step_to_tip(info, view, unread_below).await {
            Err(Obstacle::Core(error @ pulsar_mainchain::Error::Pruned(_))) if !takes_proofs => {
                return Err(Obstacle::PrunedForOldNode(error));
            }
            step => step?,
        };
        if status.lags() {
            step.update.core = CoreState::CatchingUp;
            step.obstacle = Some(Obstacle::CoreLags);
        }
        step.synced = (step.update.core == CoreState::Synced).then_some(prune_height);
        Ok(step)
    }

    async fn step_to_tip(
        &mut self,
        info: ChainInfo,
        view: Option<BlockRef>,
        unread_below: u32,
    ) -> Result<Step, Obstacle> {
        if info.syncing || info.tip.height < self.start.height {
            return Err(Obstacle::CoreBehind);
        } else if view == Some(info.tip) {
            return Ok(Step::heartbeat(CoreState::Synced, None));
        }
        let (base, dropped) = self.find_fork(info).await?;
        let reader = self.reader.clone();
        let (batch, reaches_tip) = blocking(move || reader.read_after(base, unread_below)).await?;
        // Core has nothing to put in place of the view's next block. That is a reorg only if Core
        // knows that block to be off its best chain, and not if it has lost it or is still
        // fetching.
        if let Some(dropped) = dropped.filter(|_| batch.blocks.is_empty()) {
            let known = self.with_core(move |core| core.placement(dropped.hash)).await?;
            if info.expects_blocks || known.is_none_or(|place| place.confirmations > 0) {
                return Err(Obstacle::CoreBehind);
            }
        }
        let fork_height = dropped.map(|_| base.height);
        let core = if reaches_tip { CoreState::Synced } else { CoreState::CatchingUp };
        let update = Update { base: Some(base), blocks: batch.blocks, core };
        Ok(Step { update, fork_height, obstacle: None, synced: None })
    }

    /// The last block of the view that is on Core's best chain, and the view's block after it.
    async fn find_fork(
        &mut self,
        info: ChainInfo,
    ) -> Result<(BlockRef, Option<BlockRef>), Obstacle> {
        let mut from_height = info.tip.height.saturating_add(1);
        let mut above = None;
        loop {
            let request = ListViewRequest { from_height: Some(from_height), limit: 16 };
            let page = self.node.list_view(request).await?.into_inner().blocks;
            for block in &page {
                let block = block_ref(block)?;
                let best = self.with_core(move |core| core.block_hash(block.height)).await?;
                if best == Some(block.hash) {
                    // Core may have grown since `info`, and the view may go higher than we asked.
                    if block.height > info.tip.height {
                        return Err(Obstacle::CoreBehind);
                    }
                    return Ok((block, above));
                }
                above = Some(block);
            }
            match page.last() {
                Some(last) if last.height > self.start.height => from_height = last.height - 1,
                _ => return Err(Obstacle::OtherChain(self.start)),
            }
        }
    }

    async fn with_core<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Client) -> T + Send + 'static,
    ) -> T {
        let core = self.reader.core.clone();
        blocking(move || work(&core)).await
    }

    fn set_obstacle(&self, obstacle: Option<Obstacle>) {
        let obstacle = obstacle.map(|obstacle| obstacle.to_string());
        if self.report.borrow().obstacle != obstacle {
            match &obstacle {
                Some(obstacle) => warn!("waiting: {obstacle}"),
                None => info!("following Bitcoin"),
            }
            self.report.send_modify(|report| report.obstacle = obstacle);
        }
    }
}
