//! The node's directory: its lock, its format version and its database.

use std::path::Path;

use pulsar_consensus::{Network, StateView};
use pulsar_host::{DirectoryLock, read_optional, write_private};

use crate::NodeError;
use crate::store::{Location, PARTIAL_FORMAT, Store};

/// The version of the database's records. It is kept in a file of its own, so that a newer database
/// is refused before RocksDB can touch it. A store keeps this format for as long as it is whole.
const STORE_FORMAT: u32 = 1;

/// Takes the directory for this process, and opens or creates its database.
pub(crate) fn open(dir: &Path, network: &Network) -> Result<(DirectoryLock, Store), NodeError> {
    let lock = DirectoryLock::try_acquire(dir)?;
    if !has_store(dir)? {
        write_private(&dir.join("format"), format!("{STORE_FORMAT}\n").as_bytes())?;
    }
    Ok((lock, Store::open_in_use(location(dir)?, network)?))
}

/// Opens the database as it is now, even while a node is running on it.
pub(crate) fn open_read_only(dir: &Path, network: &Network) -> Result<Store, NodeError> {
    let store = if has_store(dir)? { Store::read_in_use(&location(dir)?, network)? } else { None };
    store.ok_or_else(|| NodeError::NoChain(dir.to_owned()))
}

fn location(dir: &Path) -> Result<Location, NodeError> {
    Ok(Location::in_directory(dir, dir.join("format"))?)
}

/// The height of the best chain in a node's directory, which is left as it is. The node may be
/// running.
pub fn stored_height(dir: &Path, network: &Network) -> Result<u64, NodeError> {
    let store = open_read_only(dir, network)?;
    Ok((store.snapshot() as &dyn StateView).tip()?.link.height)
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
    if matches!(found.parse(), Ok(STORE_FORMAT | PARTIAL_FORMAT)) {
        Ok(true)
    } else {
        Err(NodeError::Format { path: dir.to_owned(), found, known: PARTIAL_FORMAT })
    }
}
