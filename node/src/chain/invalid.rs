//! The cache of invalid blocks.

use imbl::{HashMap, Vector};
use pulsar_consensus::{BlockId, Violation};

const CAPACITY: usize = 10_000;

/// The latest blocks that were found invalid, so that none is fetched or validated twice. It is not
/// stored, because a new network file or a new version may find the same blocks valid.
#[derive(Clone, Default)]
pub(super) struct InvalidBlocks {
    reasons: HashMap<BlockId, Violation>,
    /// Oldest first.
    order: Vector<BlockId>,
    total: u64,
}

impl InvalidBlocks {
    pub(super) fn get(&self, id: BlockId) -> Option<&Violation> {
        self.reasons.get(&id)
    }

    /// How many blocks were ever inserted.
    pub(super) fn total(&self) -> u64 {
        self.total
    }

    pub(super) fn insert(&mut self, id: BlockId, violation: Violation) {
        if self.reasons.insert(id, violation).is_none() {
            self.order.push_back(id);
            self.total += 1;
        }
        if self.order.len() > CAPACITY
            && let Some(oldest) = self.order.pop_front()
        {
            self.reasons.remove(&oldest);
        }
    }
}
