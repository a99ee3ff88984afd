//! Validating side blocks in full, a bounded number at a time.

use std::sync::mpsc;

use pulsar_consensus::{
    BlockIndexEntry, BucketSums, Changes, ConnectedBlock, Key, LedgerError, SealedBlock, StateView,
    StorageError, Unverified, connect_block,
};
use rayon::prelude::*;

use super::Chain;
use super::branch::Branch;
use crate::store::Batch;

/// The bytes of stored blocks that one step reads: just under four full ones. In memory a block
/// and its rows take some twenty times its size.
pub(super) const STEP_BYTES: usize = 3_900_000;

/// Proofs are verified in batches of about this many signatures.
const BATCH_COST: usize = 1_024;

/// The bytes that one step may still read. The block that exhausts them is the step's last.
pub(super) struct Budget(pub usize);

impl Budget {
    /// The least that a block is charged.
    const BLOCK: usize = 1_000;
    /// The charge for one entry of an undo record. The entries of a full block then add up to about
    /// the block's size.
    const UNDO_ENTRY: usize = 64;

    pub(super) fn is_spent(&self) -> bool {
        self.0 == 0
    }

    pub(super) fn spend(&mut self, block_size: usize, undo_entries: usize) {
        let cost = block_size.max(undo_entries * Self::UNDO_ENTRY).max(Self::BLOCK);
        self.0 = self.0.saturating_sub(cost);
    }
}

/// A state that is not written yet, as its differences from a stored one.
pub(super) struct PendingState<'a> {
    pub base: &'a dyn StateView,
    pub changes: Changes,
    /// What the changes add to the base's bucket sums, on a network that schedules edition 2.
    pub sums: Option<BucketSums>,
}

impl StateView for PendingState<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.changes.over(self.base).read(key)
    }

    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        Ok(self.sums.iter().fold(self.base.bucket_sums()?, BucketSums::plus))
    }
}

impl Chain {
    /// Whether the store keeps bucket sums. It starts as soon as edition 2 is scheduled.
    pub(super) fn keeps_sums(&self) -> bool {
        self.network.edition_2_height().is_some()
    }

    /// The state that results from making `changes` to `base`.
    pub(super) fn pending_state<'a>(
        &self,
        base: &'a dyn StateView,
        changes: Changes,
    ) -> Result<PendingState<'a>, StorageError> {
        let sums = self.keeps_sums().then(|| BucketSums::of_changes(&changes, base)).transpose()?;
        Ok(PendingState { base, changes, sums })
    }

    /// As many blocks of a branch above `height` as the budget allows. Those that have just arrived
    /// are free, since the caller has bounded them and they are in memory already.
    pub(super) fn next_blocks(
        &self,
        branch: &Branch,
        height: u64,
        mut budget: Budget,
    ) -> Vec<BlockIndexEntry> {
        let mut entries = Vec::new();
        for block in branch.above(height) {
            if budget.is_spent() {
                break;
            }
            if self.side.unsaved(block.entry.id).is_none() {
                budget.spend(block.size as usize, 0);
            }
            entries.push(block.entry);
        }
        entries
    }

    /// Validates side blocks in order, and applies them to `state`, which must be that before the
    /// first. If a block is invalid, it is dropped with its descendants and the result is `None`.
    pub(super) fn replay(
        &mut self,
        entries: &[BlockIndexEntry],
        state: &mut PendingState,
        batch: &mut Batch,
    ) -> Result<Option<Vec<ConnectedBlock>>, StorageError> {
        let blocks: Result<Vec<_>, _> =
            entries.par_iter().map(|entry| self.sealed(entry)).collect();
        let mut valid = Vec::with_capacity(entries.len());
        for (entry, result) in entries.iter().zip(self.apply_all(&blocks?, state)) {
            let violation = match result {
                Ok(connected) => {
                    self.view.side.mark_valid(entry);
                    valid.push(connected);
                    continue;
                }
                Err(LedgerError::Storage(error)) => return Err(error),
                Err(LedgerError::Invalid(violation)) => Some(violation),
                // It was stored before the network file scheduled those rules.
                Err(LedgerError::UnknownRules(_)) => None,
            };
            let dropped = self.view.side.remove_from(entry, batch);
            if let Some(violation) = violation {
                let BlockIndexEntry { id, height, .. } = *entry;
                tracing::warn!(block = %id, link.height = height, %violation, "invalid block");
                // The block itself goes last, so that its descendants cannot push it out of the
                // cache.
                for id in dropped.into_iter().skip(1).chain([entry.id]) {
                    self.view.invalid.insert(id, violation.clone());
                }
            }
            return Ok(None);
        }
        Ok(Some(valid))
    }

    /// Applies the blocks in turn on this thread, while other threads verify the signatures and VRF
    /// proofs of those already applied. The results after the first error must be ignored.
    fn apply_all(
        &self,
        blocks: &[SealedBlock],
        state: &mut PendingState,
    ) -> Vec<Result<ConnectedBlock, LedgerError>> {
        let (sender, receiver) = mpsc::channel();
        let (cache, mut batch, mut cost) = (&*self.cache, Vec::new(), 0);
        let mut last = None;
        let bodies = blocks.iter().flat_map(|block| &block.body.transactions).map(|tx| &tx.body);
        state.changes.0.reserve(bodies.map(|body| body.inputs.len() + body.outputs.len()).sum());
        rayon::in_place_scope(|scope| {
            // This thread verifies nothing itself, or the last batch would run alone.
            let verify = |end: usize, batch: Vec<Unverified<ConnectedBlock>>| {
                let sender = sender.clone();
                scope.spawn(move |_| {
                    // Nothing follows the last block, so it is spread over all cores.
                    let results = if end == blocks.len() && batch.len() == 1 {
                        batch.into_iter().map(|block| block.verify(cache)).collect()
                    } else {
                        Unverified::verify_together(batch, cache)
                    };
                    // The receiver outlives the scope, so the send cannot fail.
                    drop(sender.send((end, results)));
                });
            };
            for (index, block) in blocks.iter().enumerate() {
                if cost >= BATCH_COST {
                    verify(index, std::mem::take(&mut batch));
                    cost = 0;
                }
                match connect_block(&self.network, state, block) {
                    Ok(unverified) => {
                        let delta = unverified.presumed_delta();
                        state.changes.extend(delta.changes.clone());
                        state.sums.iter_mut().for_each(|sums| sums.apply(delta));
                        cost += unverified.cost();
                        batch.push(unverified);
                    }
                    Err(error) => {
                        last = Some(Err(error));
                        break;
                    }
                }
            }
            verify(blocks.len(), batch);
        });
        let mut batches: Vec<_> = receiver.try_iter().collect();
        batches.sort_unstable_by_key(|(end, _)| *end);
        let results = batches.into_iter().flat_map(|(_, results)| results);
        results.map(|result| result.map_err(Into::into)).chain(last).collect()
    }

    fn sealed(&self, entry: &BlockIndexEntry) -> Result<SealedBlock, StorageError> {
        if let Some(block) = self.side.unsaved(entry.id) {
            return Ok(block.clone());
        }
        SealedBlock::new(self.store.block(entry)?, &self.network, &self.cache)
            .map_err(|error| StorageError(format!("block {} is damaged: {error}", entry.id)))
    }
}
