//! The RocksDB handle that the store and its snapshots share.

use std::sync::{OnceLock, mpsc};

use pulsar_consensus::StorageError;
use rocksdb::{DB, WriteBatch, WriteOptions};

use super::batch::SortedBatch;

pub(super) struct Database {
    pub db: DB,
    /// Declared after `db`, so that it is dropped only when RocksDB has closed.
    open: OnceLock<mpsc::Sender<()>>,
    #[cfg(test)]
    pub probe: super::probe::Probe,
}

impl Database {
    pub(super) fn new(db: DB) -> Self {
        Self {
            db,
            open: OnceLock::new(),
            #[cfg(test)]
            probe: Default::default(),
        }
    }

    /// Keeps the sender, so that its receiver learns when the database has closed.
    pub(super) fn hold_until_closed(&self, open: mpsc::Sender<()>) {
        self.open.get_or_init(|| open);
    }

    /// Writes a batch atomically, and syncs it.
    pub(super) fn write(&self, batch: &SortedBatch) -> Result<(), StorageError> {
        /// What RocksDB adds to each row, at most.
        const FRAMING: usize = 12;
        let mut writes = batch.writes().peekable();
        let mut rows = WriteBatch::with_capacity_bytes(batch.size() + FRAMING * (writes.len() + 1));
        while let Some(&(table, ..)) = writes.peek() {
            let family = table.family_in(&self.db)?;
            while let Some((_, key, value)) = writes.next_if(|(next, ..)| *next == table) {
                match value {
                    Some(value) => rows.put_cf(family, key, value),
                    None => rows.delete_cf(family, key),
                }
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(true);
        options.set_memtable_insert_hint_per_batch(true);
        self.db.write_opt(rows, &options).map_err(failed)
    }
}

pub(super) fn failed(error: rocksdb::Error) -> StorageError {
    StorageError(error.into_string())
}
