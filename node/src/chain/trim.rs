//! The bounds on side branches.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use pulsar_consensus::{BlockId, BlockIndexEntry, SideBranch};

use super::Chain;
use super::branch::Branch;
use super::side::SideTree;
use crate::store::Batch;

/// How many blocks of one pool may wait for their Bitcoin reference.
const MAX_WAITING_PER_POOL: usize = 64;
/// How many side branches are kept.
const MAX_SIDE_TIPS: usize = 128;
/// How many side blocks are kept, in units of `max_reorg`. A rival history must fit up to its first
/// checkpoint.
const MAX_SIDE_WINDOWS: u64 = 16;
/// The bytes of all side blocks, in units of `max_reorg` full blocks.
const MAX_SIDE_FULL_WINDOWS: u64 = 4;
/// The two bounds above take `max_reorg` to be at least this.
const MIN_WINDOW: u64 = 1_000;

/// A block that has just been admitted. Whether it is kept is decided once the best chain is known.
pub(super) struct Arrival {
    pub entry: BlockIndexEntry,
    /// Whether two other blocks of its pool and slot were known before it.
    pub is_third: bool,
}

impl Chain {
    /// Sets the blocks whose branches are evicted last, so that a flood of forged branches cannot
    /// push out the history that an outbound or manual peer is still sending.
    pub(crate) fn protect_from_eviction(&mut self, blocks: HashSet<BlockId>) {
        self.protected = blocks;
    }

    pub(super) fn max_side_blocks(&self) -> u64 {
        MAX_SIDE_WINDOWS * self.window()
    }

    fn window(&self) -> u64 {
        self.network.parameters().max_reorg.max(MIN_WINDOW)
    }

    pub(super) fn trim(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        self.drop_excess_waiting(arrivals, batch);

        // Section 5: a third block of one pool for one slot is kept only if something builds on it,
        // or if it may yet win. The lowest is looked at first, while its children are still here.
        // Otherwise someone with the pools' old keys could keep a history out, by signing two more
        // blocks for each of its slots.
        for Arrival { entry, is_third } in arrivals {
            let is_wanted =
                || self.side.has_child(entry) || self.rivals.wanted().contains(&entry.into());
            if *is_third && self.side.get(entry.id).is_some() && !is_wanted() {
                self.view.side.remove_from(entry, batch);
            }
        }
        self.evict_branches(batch);
    }

    /// Section 7: a bounded number of blocks wait for each pool. The earliest stay.
    fn drop_excess_waiting(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        let new: HashSet<_> = arrivals.iter().map(|arrival| arrival.entry.id).collect();
        if !new.iter().any(|id| self.side.get(*id).is_some()) {
            return;
        }
        let mut waiting = Vec::from_iter(self.waiting_blocks());
        waiting.sort_by_key(|entry| new.contains(&entry.id));
        let mut per_pool: HashMap<_, usize> = HashMap::new();
        for entry in waiting {
            let count = per_pool.entry(entry.pool).or_default();
            *count += 1;
            if *count > MAX_WAITING_PER_POOL
                && new.contains(&entry.id)
                && self.side.get(entry.id).is_some()
            {
                self.view.side.remove_from(&entry, batch);
            }
        }
    }

    /// Evicts branches until the rest are within the bounds: first those that have gone longest
    /// without a new block, then those that are being validated but lead to no protected block, and
    /// last the largest of the protected ones.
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
        // Protecting the tallest branch keeps it while its peer is away, and across a restart.
        let checkpoint = self.network.file().checkpoints.last();
        let awaits_checkpoint = checkpoint.is_some_and(|last| last.height > self.tip.height);
        let tallest = tips.iter().map(|tip| (tip.height, tip.id)).max();
        let tallest = tallest.filter(|_| awaits_checkpoint).map(|(_, id)| id);
        let validating: HashSet<BlockId> = self.rivals.targets().collect();
        let protected = self.protected.union(&validating).copied().chain(tallest).collect();
        if self.cut_back_until(fits, tips, &protected, batch) || awaits_checkpoint {
            return;
        }

        let is_followed = |target: &BlockId| {
            let Some(target) = self.side.branch_to(*target) else { return false };
            let mut followed = self.protected.iter().filter_map(|id| self.side.branch_to(*id));
            followed.any(|branch| branch.contains(target.end()))
        };
        let followed: HashSet<BlockId> = validating.into_iter().filter(is_followed).collect();
        let protected = self.protected.union(&followed).copied().collect();
        if self.cut_back_until(fits, self.side.tips(), &protected, batch) {
            return;
        }

        let mut tips = self.side.tips();
        let weight = |branch: Branch| -> u64 {
            branch.above(branch.fork_height()).map(|block| block.size.max(least_size)).sum()
        };
        tips.sort_by_cached_key(|tip| Reverse(self.side.branch_to(tip.id).map(weight)));
        self.cut_back_until(fits, tips, &followed, batch);
    }

    /// Drops each branch in turn, down to a protected block or to where another leaves it, until
    /// the rest fit. Returns whether they do.
    fn cut_back_until(
        &mut self,
        fits: impl Fn(&SideTree, usize) -> bool,
        tips: Vec<BlockIndexEntry>,
        protected: &HashSet<BlockId>,
        batch: &mut Batch,
    ) -> bool {
        let mut count = tips.len();
        'branches: for tip in tips {
            if fits(&self.side, count) {
                break;
            }
            let mut next = Some(tip);
            while let Some(entry) = next.filter(|entry| !self.side.has_child(entry)) {
                if protected.contains(&entry.id) {
                    continue 'branches;
                }
                self.view.side.remove_from(&entry, batch);
                next = self.side.get(entry.parent).map(|parent| parent.entry);
            }
            count -= 1;
        }
        fits(&self.side, count)
    }
}
