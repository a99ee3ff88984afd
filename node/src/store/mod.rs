//! The node's RocksDB database: tables of encoded records, changed only by atomic, synced batches.

mod batch;
mod blocks;
mod index;
mod overlay;
#[cfg(test)]
mod probe;
mod tuning;
mod writer;

use std::path::Path;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BlockId, Key, Network, StateView, StorageError, decode, encode};
use rocksdb::checkpoint::Checkpoint;
use rocksdb::{ColumnFamily, DB, Direction, Env, IteratorMode, Options};

pub(crate) use self::batch::Batch;
pub(crate) use self::index::Owner;
pub(crate) use self::overlay::Overlay;
#[cfg(test)]
pub(crate) use self::probe::Usage;
use self::writer::Writer;

/// A kind of record. The number is the first byte of its keys, and must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Table {
    /// Single records, by name.
    Meta = 0,
    /// The ledger's state at the tip.
    State = 1,
    /// Height → the active chain's block.
    Active = 2,
    /// Id → height, for the active chain.
    Heights = 3,
    /// Height and id → block, active or not.
    Blocks = 4,
    /// Height → its undo record.
    Undo = 5,
    /// Id → a block of a side branch.
    Side = 6,
    /// Height → a block of Bitcoin's best chain.
    Bitcoin = 7,
    /// A block that has left Bitcoin's best chain → nothing.
    StaleBitcoin = 8,
    /// Txid → where it is on the active chain.
    Transactions = 9,
    /// Owner, height and outpoint → the output.
    Received = 10,
    /// Outpoint → the txid and height of its spend.
    Spends = 11,
    /// Owner and state key of a pool, delegation or payout → nothing.
    Stake = 12,
    /// Txid → the mempool's record.
    Mempool = 13,
    /// The txid of a block's payouts → its height.
    Payouts = 14,
    /// Id → link, for every block that was ever disconnected, so that a client can be led off it.
    Departed = 15,
    /// Height and id → the header of a block with transactions, so that it is cheap to read.
    Headers = 16,
    /// Height and id → a disconnected block, until the mempool has saved what it held.
    Returning = 17,
    /// An overlay's number and a state key → its value on a branch that is being validated.
    Overlay = 18,
}

/// Tables are grouped by how they are written and read, so that each group compacts on its own.
const FAMILIES: [&str; 4] = ["default", "state", "blocks", "index"];

impl Table {
    fn family(self) -> &'static str {
        match self {
            Self::State | Self::Overlay => "state",
            Self::Blocks | Self::Undo => "blocks",
            Self::Transactions | Self::Received | Self::Spends | Self::Stake | Self::Payouts => {
                "index"
            }
            _ => "default",
        }
    }

    fn family_in(self, db: &DB) -> Result<&ColumnFamily, StorageError> {
        let name = self.family();
        db.cf_handle(name).ok_or_else(|| StorageError(format!("it has no `{name}` family")))
    }

    fn key(self, key: &(impl BorshSerialize + ?Sized)) -> Vec<u8> {
        encode(&(self as u8, key))
    }
}

/// An encoded key, without its table's byte, and its value.
pub(crate) type Row = (Vec<u8>, Vec<u8>);

/// An open database.
pub(crate) struct Store {
    db: Arc<DB>,
    writer: Writer,
    #[cfg(test)]
    probe: parking_lot::Mutex<probe::Probe>,
}

impl Store {
    /// Opens or creates the database in `dir`.
    pub(crate) fn open(dir: &Path, network: &Network) -> Result<Self, StorageError> {
        Self::open_in(&Env::new().map_err(failed)?, dir, network)
    }

    /// The same on another file system, such as RocksDB's `Env::mem_env`.
    pub(crate) fn open_in(env: &Env, dir: &Path, network: &Network) -> Result<Self, StorageError> {
        let db = DB::open_cf_descriptors(&tuning::database(env), dir, tuning::families());
        Self::checked(db.map_err(failed)?, network)
    }

    /// Opens a database as it stands, whether or not a node is using it.
    pub(crate) fn open_read_only(dir: &Path, network: &Network) -> Result<Self, StorageError> {
        let db = DB::open_cf_for_read_only(&Options::default(), dir, FAMILIES, false);
        Self::checked(db.map_err(failed)?, network)
    }

    fn checked(db: DB, network: &Network) -> Result<Self, StorageError> {
        let db = Arc::new(db);
        let store = Self {
            writer: Writer::new(Arc::clone(&db)),
            db,
            #[cfg(test)]
            probe: Default::default(),
        };
        match store.get::<BlockId>(Table::Meta, "genesis")? {
            Some(stored) if stored != network.genesis_id() => Err(StorageError(format!(
                "it holds the network {stored}, but network.toml describes {}; \
                 put the old file back, or use a new directory",
                network.genesis_id()
            ))),
            _ => Ok(store),
        }
    }

    pub(crate) fn get_raw(
        &self,
        table: Table,
        key: &(impl BorshSerialize + ?Sized),
    ) -> Result<Option<Vec<u8>>, StorageError> {
        let key = table.key(key);
        let value = match self.writer.in_flight(&key) {
            Some(value) => value,
            None => self.db.get_cf(table.family_in(&self.db)?, key).map_err(failed)?,
        };
        #[cfg(test)]
        self.probe.lock().read(value.as_ref().map_or(0, Vec::len));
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
    /// They come from one moment, whatever is written meanwhile.
    pub(crate) fn scan<'a>(
        &'a self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Row, StorageError>> + use<'a>, StorageError> {
        self.wait_for_disk()?;
        let [prefix, from] = [prefix, from.max(prefix)].map(|key| [&[table as u8], key].concat());
        let rows = self
            .db
            .iterator_cf(table.family_in(&self.db)?, IteratorMode::From(&from, Direction::Forward));
        Ok(rows
            .take_while(move |row| row.as_ref().map_or(true, |(key, _)| key.starts_with(&prefix)))
            .map(|row| {
                row.map(|(key, value)| (key[1..].to_vec(), value.into_vec())).map_err(failed)
            }))
    }

    /// Every value of a table, in the order of the keys.
    pub(crate) fn values<T: BorshDeserialize>(&self, table: Table) -> Result<Vec<T>, StorageError> {
        self.scan(table, &[], &[])?.map(|row| Ok(decode(&row?.1)?)).collect()
    }

    /// Writes all of a batch or none, and returns once it is on disk.
    pub(crate) fn write(&self, batch: Batch) -> Result<(), StorageError> {
        if batch.is_empty() {
            return Ok(());
        }
        #[cfg(test)]
        self.probe.lock().write(&batch)?;
        self.writer.write(batch)
    }

    /// Like [`Self::write`], but only reads see it at once. Promise nothing that rests on it before
    /// [`Self::wait_for_disk`].
    pub(crate) fn write_in_background(&self, batch: Batch) -> Result<(), StorageError> {
        #[cfg(test)]
        self.probe.lock().write(&batch)?;
        self.writer.start(batch)
    }

    /// Deletes the rows whose keys start with `prefix`, at a cost that does not depend on their
    /// number. It comes after every earlier write, but is not synced: a crash may bring them back.
    pub(crate) fn clear(&self, table: Table, prefix: &[u8]) -> Result<(), StorageError> {
        if self.scan(table, prefix, &[])?.next().transpose()?.is_none() {
            return Ok(());
        }
        let from = [&[table as u8], prefix].concat();
        // No key is this long, so all that start with `from` come before it.
        let to = [&from[..], &[u8::MAX; 256]].concat();
        self.db.delete_range_cf(table.family_in(&self.db)?, from, to).map_err(failed)
    }

    pub(crate) fn wait_for_disk(&self) -> Result<(), StorageError> {
        self.writer.wait()
    }

    /// Reports a background write that has failed, without waiting for one.
    pub(crate) fn check_writes(&self) -> Result<(), StorageError> {
        if self.writer.is_busy() { Ok(()) } else { self.writer.wait() }
    }

    /// Puts the database of this moment in the directory `snapshot` beside it.
    pub(crate) fn take_snapshot(&self) -> Result<(), StorageError> {
        self.wait_for_disk()?;
        let dir = self.db.path().with_file_name("snapshot");
        // If an earlier one cannot be removed, RocksDB says that it is in the way.
        std::fs::remove_dir_all(&dir).ok();
        Checkpoint::new(&*self.db).and_then(|now| now.create_checkpoint(dir)).map_err(failed)
    }
}

impl StateView for Store {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.get_raw(Table::State, key)
    }
}

fn failed(error: rocksdb::Error) -> StorageError {
    StorageError(error.into_string())
}

pub(crate) fn missing(what: impl std::fmt::Display) -> StorageError {
    StorageError(format!("{what} is missing"))
}
