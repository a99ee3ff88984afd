//! An index of the checkpoints on Bitcoin, by the blocks that they name.

use std::cmp::Reverse;

use imbl::{HashMap, OrdSet};
use pulsar_consensus::{BlockId, BlockIndexEntry};

/// Finds the highest checkpoints of the active chain, and those that name other blocks, without a
/// scan of them all. A checkpoint is known here by its position in Bitcoin's order.
#[derive(Clone, Default)]
pub(super) struct CheckpointIndex {
    /// Each block that a checkpoint has named, with its entry while it is on the active chain.
    blocks: HashMap<BlockId, Option<BlockIndexEntry>>,
    /// For each checkpoint: its block's height while that is active, the block, and the position.
    by_height: OrdSet<(Option<u64>, BlockId, Reverse<usize>)>,
}

impl CheckpointIndex {
    pub(super) fn names(&self, block: BlockId) -> bool {
        self.blocks.contains_key(&block)
    }

    /// A block, if a checkpoint names it and it is on the active chain.
    pub(super) fn active(&self, block: BlockId) -> Option<BlockIndexEntry> {
        self.blocks.get(&block).copied().flatten()
    }

    /// The checkpoints of active blocks: the highest block first, and its earliest checkpoint
    /// first.
    pub(super) fn on_active_chain(&self) -> impl Iterator<Item = usize> {
        self.by_height.iter().rev().map_while(|(height, _, position)| height.and(Some(position.0)))
    }

    /// The checkpoints of side blocks, and of blocks that the node does not have.
    pub(super) fn off_active_chain(&self) -> impl Iterator<Item = usize> {
        self.by_height.iter().take_while(|key| key.0.is_none()).map(|key| key.2.0)
    }

    pub(super) fn insert(
        &mut self,
        position: usize,
        block: BlockId,
        active: Option<BlockIndexEntry>,
    ) {
        self.blocks.insert(block, active);
        self.by_height.insert((self.height(block), block, Reverse(position)));
    }

    pub(super) fn remove(&mut self, position: usize, block: BlockId) {
        self.by_height.remove(&(self.height(block), block, Reverse(position)));
    }

    /// Records that a block has joined the active chain, or with `None` that it has left.
    pub(super) fn set_active(&mut self, block: BlockId, active: Option<BlockIndexEntry>) {
        // Few blocks are named, and this is called for every block.
        if !self.names(block) {
            return;
        }
        let key = |position| (self.height(block), block, Reverse(position));
        let keys = Vec::from_iter(self.by_height.range(key(usize::MAX)..=key(0)).copied());
        for key in keys {
            self.by_height.remove(&key);
            self.by_height.insert((active.map(|entry| entry.height), block, key.2));
        }
        self.blocks.insert(block, active);
    }

    fn height(&self, block: BlockId) -> Option<u64> {
        self.active(block).map(|entry| entry.height)
    }
}
