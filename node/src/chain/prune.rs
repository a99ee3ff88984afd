//! Deleting old blocks, on a node that is set to prune (protocol section 11).

use pulsar_consensus::StorageError;

use super::Chain;
use super::replay::Budget;
use super::view::ChainView;
use crate::store::Pruning;

/// A block is kept until the tip's reference is more than this many Bitcoin blocks past its own.
/// That is longer than any swap lasts.
const KEPT_BITCOIN_BLOCKS: u32 = 1_000;
/// It is also kept for this many epochs, which covers every state that the node serves.
pub(super) const KEPT_EPOCHS: u64 = 2;
/// A step that prunes reads this many times the bytes of one that validates, to keep up with a sync.
const STEPS: usize = 4;

impl ChainView {
    /// Whether [`Chain::prune`] has work to do.
    pub(crate) fn can_prune(&self) -> Result<bool, StorageError> {
        Ok(self.prunes && self.is_expired(self.history.from)?)
    }

    fn is_expired(&self, height: u64) -> Result<bool, StorageError> {
        let kept = KEPT_EPOCHS * self.network.parameters().epoch;
        if height.saturating_add(kept) > self.top() {
            return Ok(false);
        }
        let references = self.entry_at(height)?.bitcoin.zip(self.entry_at(self.top())?.bitcoin);
        Ok(references.is_none_or(|(old, new)| new.height - old.height > KEPT_BITCOIN_BLOCKS))
    }
}

impl Chain {
    pub(crate) fn set_pruning(&mut self, prunes: bool) -> Result<(), StorageError> {
        self.view.prunes = prunes;
        if prunes { self.writable.tune_for_pruning() } else { Ok(()) }
    }

    /// Deletes a bounded number of the oldest blocks, and the side branches that leave them.
    pub(crate) fn prune(&mut self) -> Result<(), StorageError> {
        self.writable.mark_partial()?;
        let (store, from) = (self.store.clone(), self.history.from);
        let (mut pruning, mut budget) =
            (Pruning::new(&store, self.history), Budget(STEPS * self.step_bytes));
        while !budget.is_spent() && self.is_expired(pruning.history.from)? {
            budget.spend(pruning.next_block()?, 0);
        }
        self.view.history = pruning.history;
        let mut batch = pruning.finish();
        for height in from..self.history.from {
            for entry in Vec::from_iter(self.side.at(height).map(|block| block.entry)) {
                self.view.side.remove_from(&entry, &mut batch);
            }
        }
        self.commit_in_background(batch)
    }
}
