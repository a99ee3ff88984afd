//! Getting batches to disk: at once, or in the background while the next blocks are verified.
//!
//! Either way each batch is atomic and synced, and lands after the one before it. So a crash can
//! take back only the last background batch, whole.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::{Mutex, RwLock};
use pulsar_consensus::StorageError;
use rocksdb::{DB, WriteBatch, WriteOptions};

use super::batch::SortedBatch;
use super::{Batch, failed};

type Outcome = Result<(), StorageError>;

pub(super) struct Writer {
    db: Arc<DB>,
    /// The batch that is on its way. Reads look here first.
    in_flight: RwLock<Arc<SortedBatch>>,
    /// Its thread. A failure stays, and fails every later write.
    thread: Mutex<Result<Option<JoinHandle<Outcome>>, StorageError>>,
}

impl Writer {
    pub(super) fn new(db: Arc<DB>) -> Self {
        Self { db, in_flight: RwLock::default(), thread: Mutex::new(Ok(None)) }
    }

    /// What the batch on its way writes to a key, if it touches that key.
    pub(super) fn in_flight(&self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.in_flight.read().get(key).map(|value| value.map(<[u8]>::to_vec))
    }

    pub(super) fn write(&self, batch: Batch) -> Outcome {
        self.wait()?;
        write(&self.db, &batch.sorted())
    }

    pub(super) fn start(&self, batch: Batch) -> Outcome {
        let batch = Arc::new(batch.sorted());
        self.wait()?;
        let (mut thread, db) = (self.thread.lock(), Arc::clone(&self.db));
        *self.in_flight.write() = Arc::clone(&batch);
        let spawned = thread::Builder::new().spawn(move || write(&db, &batch));
        *thread = spawned.map(Some).map_err(|error| StorageError(error.to_string()));
        thread.as_ref().map(drop).map_err(Clone::clone)
    }

    /// Returns once every batch is on disk.
    pub(super) fn wait(&self) -> Outcome {
        let mut thread = self.thread.lock();
        if let Some(running) = thread.as_mut().map_err(|error| error.clone())?.take() {
            let outcome = running.join().unwrap_or(Err(StorageError("a write broke off".into())));
            outcome.inspect_err(|error| *thread = Err(error.clone()))?;
            *self.in_flight.write() = Arc::default();
        }
        Ok(())
    }

    pub(super) fn is_busy(&self) -> bool {
        matches!(&*self.thread.lock(), Ok(Some(running)) if !running.is_finished())
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // The thread holds the database open. Its batch was never acknowledged.
        self.wait().ok();
    }
}

fn write(db: &DB, batch: &SortedBatch) -> Outcome {
    /// What RocksDB adds to each row, at most.
    const FRAMING: usize = 12;
    let mut writes = batch.writes().peekable();
    let mut rows = WriteBatch::with_capacity_bytes(batch.size() + FRAMING * (writes.len() + 1));
    while let Some(&(table, ..)) = writes.peek() {
        let family = table.family_in(db)?;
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
    db.write_opt(rows, &options).map_err(failed)
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::synthetic::network_file;
    use pulsar_consensus::{Amount, Network, Parameters};

    use crate::store::{Batch, Store, Table};

    fn network() -> Network {
        Network::new(network_file(Parameters::default(), &[Amount::coins(40_000)], None)).unwrap()
    }

    /// Sets the keys below 1,000 to `value`, after first deleting them, and deletes key 7.
    fn batch(value: u8) -> Batch {
        let mut batch = Batch::default();
        (0..1_000_u16).for_each(|key| batch.delete(Table::Spends, &key));
        (0..1_000_u16).for_each(|key| batch.put(Table::Spends, &key, &value));
        batch.delete(Table::Spends, &7_u16);
        batch
    }

    #[test]
    fn background_batches_are_read_at_once_and_land_in_order() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), &network()).unwrap();
        for value in 1..=3 {
            store.write_in_background(batch(value)).unwrap();
            let read = |key: u16| store.get::<u8>(Table::Spends, &key).unwrap();
            assert_eq!([0, 7, 999, 1_000].map(read), [Some(value), None, Some(value), None]);
        }
        assert_eq!(store.values::<u8>(Table::Spends).unwrap(), [3; 999]);

        store.write_in_background(batch(4)).unwrap();
        drop(store);
        let store = Store::open(dir.path(), &network()).unwrap();
        assert_eq!(store.values::<u8>(Table::Spends).unwrap(), [4; 999]);
    }

    #[test]
    fn a_failed_background_batch_fails_everything_after_it() {
        let dir = tempfile::tempdir().unwrap();
        drop(Store::open(dir.path(), &network()).unwrap());
        let store = Store::open_read_only(dir.path(), &network()).unwrap();
        store.write_in_background(batch(1)).unwrap();
        let error = store.wait_for_disk().unwrap_err();
        assert_eq!(store.check_writes(), Err(error.clone()));
        assert_eq!(store.write_in_background(batch(2)), Err(error));
    }
}
