//! Reading the database as it was at one moment.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BucketSums, Key, StateView, StorageError, decode};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{Direction, IteratorMode, Snapshot as RocksSnapshot};

use super::batch::SortedBatch;
use super::database::{Database, failed};
use super::table::Table;

self_cell::self_cell! {
    /// A RocksDB snapshot, together with the database that it borrows.
    struct OwnedSnapshot {
        owner: Arc<Database>,
        #[covariant]
        dependent: RocksSnapshot,
    }
}

/// A batch that another thread is writing.
pub(super) struct BackgroundWrite {
    batch: SortedBatch,
    outcome: OnceLock<Result<(), StorageError>>,
}

impl BackgroundWrite {
    pub(super) fn new(batch: SortedBatch) -> Self {
        Self { batch, outcome: OnceLock::new() }
    }

    pub(super) fn run(&self, write: impl FnOnce(&SortedBatch) -> Result<(), StorageError>) {
        // Even a panic must leave an outcome, or those who wait for it would wait for ever.
        let written = catch_unwind(AssertUnwindSafe(|| write(&self.batch)));
        self.outcome
            .get_or_init(|| written.unwrap_or(Err(StorageError("a write broke off".into()))));
    }
}

/// An encoded key, without its table's byte, and its value.
type Row = (Vec<u8>, Vec<u8>);

/// The database at one moment, whatever is written later. It is cheap to clone.
///
/// While it lives the database stays open, and compaction keeps every row that it can see. So it
/// should be held for one piece of work, and never while waiting for a client or a peer.
#[derive(Clone)]
pub(crate) struct Snapshot {
    stored: Arc<OwnedSnapshot>,
    /// A batch that comes after `stored`, and may not be on disk yet. Reads look here first.
    background: Option<Arc<BackgroundWrite>>,
}

impl Snapshot {
    pub(super) fn of(database: &Arc<Database>) -> Self {
        let stored = OwnedSnapshot::new(Arc::clone(database), |database| database.db.snapshot());
        Self { stored: Arc::new(stored), background: None }
    }

    /// Adds a background write to a snapshot that has none.
    pub(super) fn followed_by(&self, write: Arc<BackgroundWrite>) -> Self {
        Self { stored: Arc::clone(&self.stored), background: Some(write) }
    }

    fn database(&self) -> &Database {
        self.stored.borrow_owner()
    }

    #[cfg(test)]
    pub(crate) fn probe(&self) -> &super::probe::Probe {
        &self.database().probe
    }

    pub(crate) fn get_raw(
        &self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
    ) -> Result<Option<Vec<u8>>, StorageError> {
        let key = table.key(key);
        let value = match self.background.as_ref().and_then(|write| write.batch.get(&key)) {
            Some(value) => value.map(<[u8]>::to_vec),
            None => {
                let family = table.family_in(&self.database().db)?;
                self.stored.borrow_dependent().get_cf(family, key).map_err(failed)?
            }
        };
        #[cfg(test)]
        self.database().probe.after_read(value.as_ref().map_or(0, Vec::len));
        Ok(value)
    }

    pub(crate) fn get<T: BorshDeserialize>(
        &self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
    ) -> Result<Option<T>, StorageError> {
        Ok(self.get_raw(table, key)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    /// The rows whose keys start with `prefix`, in byte order, from the key `from` on.
    pub(crate) fn scan<'a>(
        &'a self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Row, StorageError>> + use<'a>, StorageError> {
        let [prefix, from] = [prefix, from.max(prefix)].map(|key| [&[table as u8], key].concat());
        let newer = self.background.as_ref().map(|write| write.batch.scan(&prefix, &from));
        let mut newer = newer.into_iter().flatten().peekable();
        let family = table.family_in(&self.database().db)?;
        let start = IteratorMode::From(&from, Direction::Forward);
        let mut stored = (self.stored.borrow_dependent().iterator_cf(family, start))
            .take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
            .map(|row| row.map(|(key, value)| (key, Some(value.into_vec()))).map_err(failed))
            .peekable();

        // Both are in order of key. Where both have a key, the background write replaces the row.
        let merged = std::iter::from_fn(move || {
            let Some(&(key, value)) = newer.peek() else { return stored.next() };
            if let Some(earlier) = stored.next_if(|row| !row.as_ref().is_ok_and(|r| *r.0 >= *key)) {
                return Some(earlier);
            }
            stored.next_if(|row| row.as_ref().is_ok_and(|row| *row.0 == *key));
            newer.next().map(|_| Ok((key.into(), value.map(<[u8]>::to_vec))))
        });
        Ok(merged.filter_map(|row| row.map(|(k, v)| Some((k[1..].to_vec(), v?))).transpose()))
    }

    /// Every value of a table, in the order of the keys.
    pub(crate) fn values<T: BorshDeserialize>(&self, table: Table) -> Result<Vec<T>, StorageError> {
        self.scan(table, &[], &[])?.map(|row| Ok(decode(&row?.1)?)).collect()
    }

    /// Returns once everything in this snapshot is on disk.
    pub(crate) fn wait_for_disk(&self) -> Result<(), StorageError> {
        self.background.as_ref().map_or(Ok(()), |write| write.outcome.wait().clone())
    }

    /// Copies the database into the directory `snapshot` beside it, for a backup. The copy has all
    /// that this snapshot has, and may have later batches too.
    pub(crate) fn copy_for_backup(&self) -> Result<(), StorageError> {
        self.wait_for_disk()?;
        let db = &self.database().db;
        let dir = db.path().with_file_name("snapshot");
        // If an earlier copy cannot be removed, RocksDB says that it is in the way.
        std::fs::remove_dir_all(&dir).ok();
        Checkpoint::new(db).and_then(|now| now.create_checkpoint(dir)).map_err(failed)
    }
}

impl StateView for Snapshot {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.get_raw(Table::State, key)
    }

    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        let rows = self.scan(Table::Buckets, &[], &[])?.map(|row| {
            let (bucket, sum) = row?;
            Ok((decode(&bucket)?, decode(&sum)?))
        });
        rows.collect::<Result<_, _>>().map(BucketSums)
    }
}

pub(crate) fn missing(what: impl std::fmt::Display) -> StorageError {
    StorageError(format!("{what} is missing"))
}

/// Decodes the first field of a record.
pub(crate) fn decode_start<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T, StorageError> {
    T::deserialize(&mut bytes)
        .map_err(|error| StorageError(format!("a record is damaged: {error}")))
}
