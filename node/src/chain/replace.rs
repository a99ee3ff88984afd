//! Starting a chain from a snapshot's state, and putting it in place of the chain in use.

use pulsar_consensus::{BlockIndexEntry, Checkpoint, StorageError, Violation};

use super::finality::FinalityHeights;
use super::{Chain, ChainUpdate, Feed, HeaderVerdict};
use crate::store::{Batch, History, Store, Table};

/// What a chain takes over from the one that it replaces.
const INHERITED: [Table; 5] = [
    Table::Bitcoin,
    Table::StaleBitcoin,
    Table::UnreadBitcoin,
    Table::CheckpointProofs,
    Table::Mempool,
];
/// They are copied in writes of this many rows.
const ROWS_PER_WRITE: usize = 20_000;

impl Chain {
    /// Completes a store that holds the headers up to `base`, and the state after it. The blocks up
    /// to `firm_height` were firm on the chain in use.
    pub(crate) fn start_from_state(
        store: &mut Store,
        genesis: &BlockIndexEntry,
        base: &BlockIndexEntry,
        firm_height: u64,
    ) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        batch.put(Table::Meta, "genesis", &genesis.id);
        batch.put(Table::Meta, "buckets", &base.id);
        batch.put(Table::Meta, "history", &History::starting_with(base.height));
        batch.put(Table::Meta, "marks", &FinalityHeights::of_snapshot(base.height, firm_height));
        store.write(batch)
    }

    /// Forgets the blocks above a height, which must not be below the chain's history.
    pub(crate) fn truncate(&mut self, height: u64, now: u64) -> Result<(), StorageError> {
        let Some(first_gone) = self.active_at(height + 1)? else { return Ok(()) };
        let mut batch = Batch::default();
        self.move_to(&self.entry_at(height)?, &mut batch, &mut ChainUpdate::default(), now)?;
        self.view.side.remove_from(&first_gone, &mut batch);
        self.commit(batch)?;
        self.update_store(|store| store.clear(Table::DisconnectedBlocks, &[]))
    }

    pub(crate) fn set_header_verdict(&mut self, verdict: HeaderVerdict) {
        self.view.header_verdict = verdict;
    }

    /// Records that a block has proved invalid on a chain from a snapshot.
    pub(crate) fn mark_invalid(&mut self, block: &BlockIndexEntry, violation: Violation) {
        self.view.invalid.insert(block.id, violation);
    }

    /// Makes the chain in a staged store the one in use, with this chain's view of Bitcoin. The old
    /// store stays open for its readers until [`Self::delete_replaced`].
    pub(crate) fn replace_with(&mut self, mut store: Store, now: u64) -> Result<(), StorageError> {
        for table in INHERITED {
            // A crash may have interrupted an earlier copy.
            store.clear(table, &[])?;
            let mut rows = self.store.scan(table, &[], &[])?.peekable();
            while rows.peek().is_some() {
                let mut batch = Batch::default();
                for row in rows.by_ref().take(ROWS_PER_WRITE) {
                    let (key, value) = row?;
                    batch.put_encoded(table, &key, Some(&value));
                }
                store.write(batch)?;
            }
        }
        let mut batch = Batch::default();
        batch.put(Table::Meta, "deep_forks", &self.deep_forks);
        store.write(batch)?;
        store.take_over()?;

        let new = Self::open_with_steps(store, self.network.clone(), self.step_bytes, now)?;
        let Self { view: old, writable, .. } = std::mem::replace(self, new);
        self.replaced = Some(writable);
        (self.view.cache, self.view.invalid) = (old.cache, old.invalid);
        self.set_feed(old.bitcoin.feed);
        self.set_pruning(old.prunes)
    }

    /// Gives up every block, and starts from genesis. No staged store may be open.
    pub(crate) fn start_anew(&mut self, now: u64) -> Result<(), StorageError> {
        let genesis = BlockIndexEntry::genesis(&self.network);
        let mut store = self.stage((&genesis).into())?;
        super::open::write_genesis(&mut store, &self.network)?;
        self.replace_with(store, now)
    }

    /// Starts an empty store beside this chain's, for the state that a block commits to.
    pub(crate) fn stage(&mut self, committing: Checkpoint) -> Result<Store, StorageError> {
        self.delete_replaced()?;
        let network = self.network.clone();
        self.update_store(|store| store.stage(&network, committing))
    }

    /// The store beside this chain's, if an earlier run has left one.
    pub(crate) fn open_staged(&self) -> Result<Option<Store>, StorageError> {
        self.writable.open_staged(&self.network)
    }

    /// A chain that only validates what it is given, since the caller judges Bitcoin's part.
    pub(crate) fn open_beside(&self, store: Store, now: u64) -> Result<Self, StorageError> {
        let mut chain = Self::open_with_steps(store, self.network.clone(), self.step_bytes, now)?;
        chain.set_feed(Feed::Offline);
        Ok(chain)
    }

    pub(crate) fn has_replaced_store(&self) -> bool {
        self.replaced.is_some()
    }

    /// Deletes the store that was replaced, if any. It waits for that store's readers, so it must
    /// not be called before a view of the new one has been published.
    pub(crate) fn delete_replaced(&mut self) -> Result<(), StorageError> {
        let Some(replaced) = self.replaced.take() else { return Ok(()) };
        // Whether its last write succeeded no longer matters.
        replaced.close().ok();
        self.update_store(Store::destroy_other)
    }
}
