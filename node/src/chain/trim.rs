//! The bounds on side branches.

use std::collections::{HashMap, HashSet, VecDeque};

use pulsar_consensus::Link;

use super::{Chain, Standing};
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
    pub link: Link,
    /// Whether two other blocks of its pool and slot were known before it.
    pub surplus: bool,
}

impl Chain {
    pub(super) fn trim(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        self.drop_excess_waiting(arrivals, batch);

        // Section 5: a third block for a slot is kept only if something builds on it. Lowest
        // first, or whoever holds the old keys could bar a history by doubling all its slots.
        for Arrival { link, surplus } in arrivals {
            if *surplus && self.side.get(link.id).is_some() && !self.side.has_child(link) {
                self.side.remove_tip(link, batch);
            }
        }
        self.evict_old_branches(batch);
    }

    /// Section 7: a bounded number of blocks wait for each pool. The earliest stay.
    fn drop_excess_waiting(&mut self, arrivals: &[Arrival], batch: &mut Batch) {
        let new: HashSet<_> = arrivals.iter().map(|arrival| arrival.link.id).collect();
        let mut waiting = self.side_blocks();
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

    /// Drops the branches that have gone longest without a new block.
    fn evict_old_branches(&mut self, batch: &mut Batch) {
        let window = self.network.parameters().max_reorg.max(MIN_WINDOW);
        let block_size = self.network.rules_at(self.tip.next_height()).block_size as u64;
        let mut tips: VecDeque<Link> = self.side.tips().iter().map(|tip| tip.link).collect();
        while tips.len() > MAX_SIDE_TIPS
            || self.side.len() as u64 > MAX_SIDE_WINDOWS * window
            || self.side.bytes() > MAX_SIDE_FULL_WINDOWS * window * block_size
        {
            let Some(tip) = tips.pop_front() else { break };
            let mut next = Some(tip);
            while let Some(link) = next.filter(|link| !self.side.has_child(link)) {
                self.side.remove_tip(&link, batch);
                next = self.side.get(link.parent).map(|parent| parent.link);
            }
        }
    }
}
