//! The node's directory: its lock, its format version and its database.

use std::path::Path;

use pulsar_consensus::Network;
use pulsar_host::{DirectoryLock, read_optional, write_private};

use crate::NodeError;
use crate::store::Store;

/// The version of the database's records. It is kept in a file of its own, so that a newer database
/// is refused before RocksDB can touch it.
const STORE_FORMAT: u32 = 1;

/// Takes the directory for this process, and opens or creates its database.
pub(crate) fn open(dir: &Path, network: &Network) -> Result<(DirectoryLock, Store), NodeError> {
    let lock = DirectoryLock::try_acquire(dir)?;
    if !has_store(dir)? {
        write_private(&dir.join("format"), format!("{STORE_FORMAT}\n").as_bytes())?;
    }
    Ok((lock, Store::open(&dir.join("chain"), network)?))
}

/// Opens the database as it is now, even while a node is running on it.
pub(crate) fn open_read_only(dir: &Path, network: &Network) -> Result<Store, NodeError> {
    if !has_store(dir)? {
        return Err(NodeError::NoChain(dir.to_owned()));
    }
    Ok(Store::open_read_only(&dir.join("chain"), network)?)
}

/// Copies a stopped node's database into the folder `snapshot` of its directory, as the
/// `TakeSnapshot` method does for a running node.
pub fn take_snapshot(dir: &Path, network: &Network) -> Result<(), NodeError> {
    let (_lock, store) = open(dir, network)?;
    Ok(store.snapshot().copy_for_backup()?)
}

/// Whether the directory has a database. Fails if it has one that this version cannot read.
fn has_store(dir: &Path) -> Result<bool, NodeError> {
    let Some(text) = read_optional(&dir.join("format"))? else { return Ok(false) };
    let found = String::from_utf8_lossy(&text).trim().to_owned();
    if found.parse() == Ok(STORE_FORMAT) {
        Ok(true)
    } else {
        Err(NodeError::Format { path: dir.to_owned(), found, known: STORE_FORMAT })
    }
}
