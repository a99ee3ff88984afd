//! A second state on disk, kept as its differences from the state at the tip.

use pulsar_consensus::{Changes, Key, StateView, StorageError};

use super::{Batch, Store, Table};

/// The state of a branch that is being validated. It means nothing after a restart.
pub(crate) struct Overlay<'a> {
    store: &'a Store,
    number: u8,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(store: &'a Store, number: usize) -> Self {
        Self { store, number: number as u8 }
    }

    /// Whether it has a value of its own for a record, or has deleted it.
    pub(crate) fn covers(&self, key: &Key) -> Result<bool, StorageError> {
        Ok(self.store.get_raw(Table::Overlay, &(self.number, key))?.is_some())
    }

    pub(crate) fn write(&self, changes: Changes, batch: &mut Batch) {
        for (key, value) in changes.0 {
            batch.put(Table::Overlay, &(self.number, key), &value);
        }
    }

    pub(crate) fn clear(&self) -> Result<(), StorageError> {
        self.store.clear(Table::Overlay, &[self.number])
    }
}

impl StateView for Overlay<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        let own = self.store.get(Table::Overlay, &(self.number, key))?;
        own.map_or_else(|| self.store.read(key), Ok)
    }
}
