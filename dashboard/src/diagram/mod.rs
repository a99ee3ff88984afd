//! The two chains side by side: which blocks are worth showing. The others are only counted.

mod branches;
mod draw;

use std::collections::{BTreeMap, BTreeSet};

use futures::future::try_join_all;
use pulsar_proto::v1;

pub use self::branches::Branch;
use crate::services::{MAX_LIST, Result, Services, ask, tip_height};

const RECENT_BLOCKS: u64 = 7;
const CHECKPOINTS: usize = 2;
const BRANCHES: usize = 3;

pub struct Chains {
    /// Some blocks of the best chain, by height.
    best: BTreeMap<u64, v1::Header>,
    /// Every side branch, those that were rolled back first.
    pub branches: Vec<Branch>,
    /// The newest that name blocks of the best chain.
    checkpoints: Vec<v1::Checkpoint>,
    bitcoin_tip: Option<v1::BitcoinRef>,
    final_height: u64,
    now: u64,
}

impl Chains {
    pub async fn read(services: &Services, status: &v1::NodeStatus) -> Result<Self> {
        let request = v1::ListCheckpointsRequest { limit: 20, page: Vec::new() };
        let newest = ask(services.node().list_checkpoints(request)).await?.checkpoints;
        let mut chains = Self::new(status, read_branches(services).await?, newest);
        let heights = chains.heights(tip_height(status));
        let headers = try_join_all(heights.into_iter().map(|height| services.headers(height, 1)));
        chains.best = headers.await?.into_iter().flatten().map(|it| (it.height, it)).collect();
        Ok(chains)
    }

    fn new(status: &v1::NodeStatus, branches: Vec<Branch>, newest: Vec<v1::Checkpoint>) -> Self {
        // Start from the checkpoint that the status names, since anyone can push it out of the list
        // of the newest by posting checkpoints of blocks that do not exist.
        let last = status.last_checkpoint.clone();
        let is_earlier = |it: &v1::Checkpoint| last.as_ref().is_some_and(|l| it.height < l.height);
        let others = newest.into_iter().filter(|it| it.active && is_earlier(it));
        Self {
            best: BTreeMap::new(),
            branches,
            checkpoints: last.clone().into_iter().chain(others).take(CHECKPOINTS).collect(),
            bitcoin_tip: status.bitcoin.clone(),
            final_height: status.final_height,
            now: status.time,
        }
    }

    /// The heights at which the best chain is shown.
    fn heights(&self, tip: u64) -> BTreeSet<u64> {
        let mut heights: BTreeSet<_> = (tip.saturating_sub(RECENT_BLOCKS - 1)..=tip).collect();
        heights.insert(self.final_height);
        heights.extend(self.checkpoints.iter().map(|checkpoint| checkpoint.height));
        for branch in self.drawn_branches() {
            heights.extend([branch.fork_height(), branch.root().height, branch.tip.height]);
        }
        heights.retain(|&height| height <= tip);
        heights
    }

    /// All branches are drawn in one lane, so a branch that would overlap another is left out.
    fn drawn_branches(&self) -> Vec<&Branch> {
        let mut drawn: Vec<&Branch> = Vec::new();
        for branch in &self.branches {
            if drawn.len() < BRANCHES && !drawn.iter().any(|other| other.overlaps(branch)) {
                drawn.push(branch);
            }
        }
        drawn
    }
}

pub async fn read_branches(services: &Services) -> Result<Vec<Branch>> {
    let request = v1::ListSideBlocksRequest { limit: MAX_LIST };
    Ok(Branch::group(ask(services.node().list_side_blocks(request)).await?.blocks))
}
