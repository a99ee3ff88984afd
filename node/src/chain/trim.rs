//! The bounds on side branches.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use pulsar_consensus::{BlockId, BlockIndexEntry, SideBranch};

use super::branch::Branch;
use super::{Chain, SideTree, Standing};
use crate::store::Batch;

/// Blocks of one pool that may wait for their Bitcoin reference.
const MAX_WAITING_PER_POOL: usize = 64;
/// Side branches.
const MAX_SIDE_TIPS: usize = 128;
/// Side blocks, in units of `max_reorg`. A rival history must fit up to its first checkpoint.
const MAX_SIDE_WINDOWS: u64 = 16;
/// Their bytes, in units of `max_reorg` full blocks.
const MAX_SIDE_FULL_WINDOWS: u64 = 4;
/// The two bounds above take `max_reorg` to be at least this.
const MIN_WINDOW: u64 = 1_000;

/// A block that has just been let in, on trial until the best chain is known.
pub(super) struct Arrival {
    pub link: BlockIndexEntry,
    /// Whether two other blocks of its pool and slot were known before it.
    pub surplus: bool,
}

impl Chain {
    /// Names the blocks whose branches are evicted last, so that a flood of forged branches cannot
    /// push out the history that a chosen peer is still sending.
    pub(crate) fn spare(&mut self, blocks: HashSet<BlockId>) {
        self.spared = blocks;
    }

    pub(super) fn max_side_blocks(&self) -> u64 {
        MAX_SIDE_WINDOWS * self.window()
    }

    fn window(&self) -> u64 {
        self.network.parameters().max_reorg.max(MIN_WINDOW)
    }

    pub(super) fn trim(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        self.drop_excess_waiting(arrivals, batch);

        // Section 5: a third block for a slot is kept only if something builds on it, or it may yet
        // win. Lowest first, or whoever holds the old keys could bar a history by doubling all its
        // slots.
        for Arrival { link, surplus } in arrivals {
            let is_wanted = || self.side.has_child(link) || self.rivals.wants(link.id);
            if *surplus && self.side.get(link.id).is_some() && !is_wanted() {
                self.side.remove_from(link, batch);
            }
        }
        self.evict_branches(batch);
    }

    /// Section 7: a bounded number of blocks wait for each pool. The earliest stay.
    fn drop_excess_waiting(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        let new: HashSet<_> = arrivals.iter().map(|arrival| arrival.link.id).collect();
        if !new.iter().any(|id| self.side.get(*id).is_some()) {
            return;
        }
        let mut waiting = self.side.standings(Standing::Waiting, self.top());
        waiting.retain(|(_, standing)| *standing == Standing::Waiting);
        waiting.sort_by_key(|(link, _)| new.contains(&link.id));
        let mut per_pool: HashMap<_, usize> = HashMap::new();
        for (link, _) in waiting {
            let count = per_pool.entry(link.pool).or_default();
            *count += 1;
            if *count > MAX_WAITING_PER_POOL
                && new.contains(&link.id)
                && self.side.get(link.id).is_some()
            {
                self.side.remove_from(&link, batch);
            }
        }
    }

    /// Drops the branches that have gone longest without a new block, then those that are being
    /// validated but that no chosen peer follows, and last the largest of the spared ones.
    fn evict_branches(&mut self, batch: &mut Batch) {
        let max_blocks = self.max_side_blocks();
        let block_size = self.network.rules_at(self.tip.next_height()).block_size as u64;
        let room = MAX_SIDE_FULL_WINDOWS * self.window() * block_size;
        let least_size = room / max_blocks;
        let fits = |side: &SideTree, tips: usize| {
            tips <= MAX_SIDE_TIPS && side.len() as u64 <= max_blocks && side.bytes() <= room
        };
        let tips = self.side.tips();
        if fits(&self.side, tips.len()) {
            return;
        }

        // The true history must arrive whole, however long, before a hard checkpoint can favour it.
        // Sparing the tallest branch keeps it while its peer is away, and across a restart.
        let checkpoint = self.network.file().checkpoints.last();
        let awaits_checkpoint = checkpoint.is_some_and(|last| last.height > self.tip.height);
        let tallest = tips.iter().map(|tip| (tip.height, tip.id)).max();
        let tallest = tallest.filter(|_| awaits_checkpoint).map(|(_, id)| id);
        let validating: HashSet<BlockId> = self.rivals.targets().collect();
        let spared = self.spared.union(&validating).copied().chain(tallest).collect();
        if self.cut_back_until(fits, tips, &spared, batch) || awaits_checkpoint {
            return;
        }

        let is_followed = |target: &BlockId| {
            let Some(target) = self.side.branch_to(*target) else { return false };
            let mut followed = self.spared.iter().filter_map(|id| self.side.branch_to(*id));
            followed.any(|branch| branch.contains(target.end()))
        };
        let followed: HashSet<BlockId> = validating.into_iter().filter(is_followed).collect();
        let spared = self.spared.union(&followed).copied().collect();
        if self.cut_back_until(fits, self.side.tips(), &spared, batch) {
            return;
        }

        let mut tips = self.side.tips();
        let weight = |branch: Branch| -> u64 {
            branch.above(branch.fork_height()).map(|block| block.size.max(least_size)).sum()
        };
        tips.sort_by_cached_key(|tip| Reverse(self.side.branch_to(tip.id).map(weight)));
        self.cut_back_until(fits, tips, &followed, batch);
    }

    /// Drops each branch in turn, down to a spared block or to where another leaves it, until the
    /// rest fit. Returns whether they do.
    fn cut_back_until(
        &mut self,
        fits: impl Fn(&SideTree, usize) -> bool,
        tips: Vec<BlockIndexEntry>,
        spared: &HashSet<BlockId>,
        batch: &mut Batch,
    ) -> bool {
        let mut count = tips.len();
        'branches: for tip in tips {
            if fits(&self.side, count) {
                break;
            }
            let mut next = Some(tip);
            while let Some(link) = next.filter(|link| !self.side.has_child(link)) {
                if spared.contains(&link.id) {
                    continue 'branches;
                }
                self.side.remove_from(&link, batch);
                next = self.side.get(link.parent).map(|parent| parent.link);
            }
            count -= 1;
        }
        fits(&self.side, count)
    }
}
