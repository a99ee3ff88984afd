//! The node's RocksDB database: tables of encoded records, changed only by atomic, synced batches.
//!
//! A [`Store`] only writes. Every read goes through a [`Snapshot`], which never changes and can be
//! handed to other threads.
//!
//! A batch is written either at once, or in the background while the next blocks are verified. In
//! both cases it lands after the batch before it, so a crash can lose only the last background
//! batch, and loses all of it.

mod batch;
mod blocks;
mod buckets;
mod database;
mod history;
mod index;
mod location;
mod overlay;
#[cfg(test)]
mod probe;
mod pruning;
mod snapshot;
mod succession;
mod table;
#[cfg(test)]
mod tests;
mod tuning;

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use pulsar_consensus::{BlockId, Network, StorageError};
use rocksdb::{DB, Options};

pub(crate) use self::batch::Batch;
use self::database::{Database, failed};
pub(crate) use self::history::History;
pub(crate) use self::index::Owner;
pub(crate) use self::location::{Location, PARTIAL_FORMAT};
pub(crate) use self::overlay::Overlay;
#[cfg(test)]
pub(crate) use self::probe::{ON_ANY_WRITE, Usage};
pub(crate) use self::pruning::Pruning;
use self::snapshot::BackgroundWrite;
pub(crate) use self::snapshot::{Snapshot, decode_start, missing};
use self::table::FAMILIES;
pub(crate) use self::table::Table;

/// An open database, and the only way to change it.
pub(crate) struct Store {
    location: Location,
    database: Arc<Database>,
    /// Includes every write so far, even one that is still on its way to the disk.
    latest: Snapshot,
    /// The thread of the background write.
    thread: Option<JoinHandle<()>>,
}

impl Store {
    /// Opens or creates a database.
    fn open_at(location: Location, network: &Network) -> Result<Self, StorageError> {
        let options = tuning::database(&location.env);
        let db = DB::open_cf_descriptors(&options, &location.path, tuning::families());
        Self::checked(db.map_err(failed)?, location, network)
    }

    /// The same for a test, on any file system.
    #[cfg(test)]
    pub(crate) fn open_in(
        env: &rocksdb::Env,
        path: &std::path::Path,
        network: &Network,
    ) -> Result<Self, StorageError> {
        Self::open_at(Location::at(env, path), network)
    }

    /// Opens a database as it is now, whether or not a node is using it.
    fn open_read_only(location: Location, network: &Network) -> Result<Self, StorageError> {
        let db = DB::open_cf_for_read_only(&Options::default(), &location.path, FAMILIES, false);
        Self::checked(db.map_err(failed)?, location, network)
    }

    fn checked(db: DB, location: Location, network: &Network) -> Result<Self, StorageError> {
        let database = Arc::new(Database::new(db));
        let latest = Snapshot::of(&database);
        match latest.get::<BlockId>(Table::Meta, "genesis")? {
            Some(stored) if stored != network.genesis_id() => Err(StorageError(format!(
                "it holds the network {stored}, but network.toml describes {}; \
                 put the old file back, or use a new directory",
                network.genesis_id()
            ))),
            _ => Ok(Self { location, database, latest, thread: None }),
        }
    }

    /// Declares that the store is about to lack old blocks, or Bitcoin's.
    pub(crate) fn mark_partial(&self) -> Result<(), StorageError> {
        self.location.mark_partial()
    }

    /// Makes deleted rows give their disk back sooner, until the store is closed.
    pub(crate) fn tune_for_pruning(&self) -> Result<(), StorageError> {
        let db = &self.database.db;
        db.set_options_cf(Table::Received.family_in(db)?, &tuning::PRUNED_INDEX).map_err(failed)
    }

    /// The database after every write so far.
    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.latest
    }

    /// Writes all of a batch or none, and returns once it is on disk.
    pub(crate) fn write(&mut self, batch: Batch) -> Result<(), StorageError> {
        if batch.is_empty() {
            return Ok(());
        }
        #[cfg(test)]
        self.database.probe.before_write(&batch)?;
        self.wait_for_disk()?;
        self.database.write(&batch.sorted())?;
        self.latest = Snapshot::of(&self.database);
        Ok(())
    }

    /// Like [`Self::write`], but returns before the batch is on disk. Later snapshots include it at
    /// once, so nothing read from them may be promised before [`Snapshot::wait_for_disk`].
    pub(crate) fn write_in_background(&mut self, batch: Batch) -> Result<(), StorageError> {
        #[cfg(test)]
        self.database.probe.before_write(&batch)?;
        let write = Arc::new(BackgroundWrite::new(batch.sorted()));
        self.wait_for_disk()?;
        let (database, running) = (Arc::clone(&self.database), Arc::clone(&write));
        let thread = thread::Builder::new().spawn(move || running.run(|rows| database.write(rows)));
        self.thread = Some(thread.map_err(|error| StorageError(error.to_string()))?);
        self.latest = self.latest.followed_by(write);
        Ok(())
    }

    /// Deletes the rows whose keys start with `prefix`, at a cost that does not depend on their
    /// number. It comes after every earlier write, but is not synced: a crash may bring them back.
    pub(crate) fn clear(&mut self, table: Table, prefix: &[u8]) -> Result<(), StorageError> {
        if self.latest.scan(table, prefix, &[])?.next().transpose()?.is_none() {
            return Ok(());
        }
        self.wait_for_disk()?;
        let from = [&[table as u8], prefix].concat();
        // No key is this long, so all that start with `from` come before it.
        let to = [&from[..], &[u8::MAX; 256]].concat();
        let db = &self.database.db;
        db.delete_range_cf(table.family_in(db)?, from, to).map_err(failed)?;
        self.latest = Snapshot::of(&self.database);
        Ok(())
    }

    /// Returns once every batch is on disk. After a background write has failed, this and every
    /// later write fail too.
    pub(crate) fn wait_for_disk(&mut self) -> Result<(), StorageError> {
        let joined = self.thread.take().map(JoinHandle::join);
        self.latest.wait_for_disk()?;
        if joined.is_some() {
            // Frees the batch, which reads no longer need.
            self.latest = Snapshot::of(&self.database);
        }
        Ok(())
    }

    /// Reports a background write that has failed, without waiting for one that is running.
    pub(crate) fn check_writes(&mut self) -> Result<(), StorageError> {
        let is_running = self.thread.as_ref().is_some_and(|thread| !thread.is_finished());
        if is_running { Ok(()) } else { self.wait_for_disk() }
    }

    /// Finishes the last write, and returns once RocksDB is closed. That takes until every snapshot
    /// has been dropped, so the caller must hold none.
    pub(crate) fn close(mut self) -> Result<(), StorageError> {
        let written = self.wait_for_disk();
        let (open, closed) = mpsc::channel();
        self.database.hold_until_closed(open);
        drop(self);
        closed.recv().ok();
        written
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // The thread holds the database open. Its batch was never acknowledged.
        self.wait_for_disk().ok();
    }
}
