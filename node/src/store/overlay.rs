//! A second ledger state on disk, kept as its differences from the state at the tip.

use pulsar_consensus::{BucketSums, Changes, Key, StateView, StorageError};

use super::batch::Batch;
use super::snapshot::{Snapshot, missing};
use super::table::Table;

/// The state of a side branch that is being validated. It is discarded at a restart.
pub(crate) struct Overlay {
    pub store: Snapshot,
    /// The first byte of its keys in [`Table::Overlay`].
    pub number: u8,
    /// The sums of its whole state, on a network that schedules edition 2.
    pub sums: Option<BucketSums>,
}

impl Overlay {
    /// Whether it has a value of its own for a record, or has deleted the record.
    pub(crate) fn covers(&self, key: &Key) -> Result<bool, StorageError> {
        Ok(self.store.get_raw(Table::Overlay, &(self.number, key))?.is_some())
    }

    pub(crate) fn write(&self, changes: Changes, batch: &mut Batch) {
        for (key, value) in changes.0 {
            batch.put(Table::Overlay, &(self.number, key), &value);
        }
    }
}

impl StateView for Overlay {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        let own = self.store.get(Table::Overlay, &(self.number, key))?;
        own.map_or_else(|| self.store.read(key), Ok)
    }

    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        self.sums.clone().ok_or_else(|| missing("an overlay's bucket sums"))
    }
}
