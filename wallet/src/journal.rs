//! What the chain cannot tell the wallet: the transactions that it has built.

use std::io;
use std::path::{Path, PathBuf};

use pulsar_consensus::TxId;
use pulsar_host::{FileError, Lock, write_private};
use serde::{Deserialize, Serialize};

use crate::keys::{Branch, GAP_LIMIT, KeyPath};
use crate::{Draft, WalletError, stored};

const FILE: &str = "journal.json";

/// A transaction that is not final yet, or never will be. It reserves its inputs while it can
/// still confirm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub txid: TxId,
    pub draft: Draft,
    /// The output that returns the rest, if there is one.
    pub change: Option<usize>,
    /// The chain's height when it was last known not to be final.
    pub checked_at: u64,
}

/// How many keys of each branch there are, up to the last that was paid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Used {
    pub receive: u32,
    pub change: u32,
}

impl Used {
    pub fn note(&mut self, path: KeyPath) {
        match path.branch {
            Branch::Receive => self.receive = self.receive.max(path.index + 1),
            Branch::Change => self.change = self.change.max(path.index + 1),
            Branch::Owner => {}
        }
    }

    /// The keys that may have been paid, leaving out those that `skipped` counts.
    pub fn paths_after(self, skipped: Self) -> impl Iterator<Item = KeyPath> {
        let branch = |branch, from, used: u32| {
            (from..used.saturating_add(GAP_LIMIT)).map(move |index| KeyPath { branch, index })
        };
        let receive = branch(Branch::Receive, skipped.receive, self.receive);
        receive.chain(branch(Branch::Change, skipped.change, self.change))
    }

    /// Every key that may have been paid.
    pub fn paths(self) -> impl Iterator<Item = KeyPath> {
        std::iter::once(KeyPath::OWNER).chain(self.paths_after(Self::default()))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Counts confirmed payments only, as only those guide a restore.
    pub used: Used,
    /// The index of the last address that was given out.
    pub issued: u32,
    /// Oldest first.
    pub entries: Vec<Entry>,
}

impl Record {
    pub fn entry(&self, txid: TxId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.txid == txid)
    }
}

/// The record, held against every other process and task until it is dropped.
pub(crate) struct Journal {
    pub record: Record,
    saved: Record,
    path: PathBuf,
    _lock: Lock,
}

impl Journal {
    pub async fn lock(dir: &Path) -> Result<Self, WalletError> {
        let owned = dir.to_owned();
        let lock = tokio::task::spawn_blocking(move || Lock::acquire(&owned)).await;
        let lock = lock.map_err(io::Error::from).map_err(FileError::at("lock", dir))??;
        let path = dir.join(FILE);
        let record: Record = stored::read(&path)?.unwrap_or_default();
        Ok(Self { saved: record.clone(), record, path, _lock: lock })
    }

    /// Returns once any change is on disk.
    pub fn save(&mut self) -> Result<(), FileError> {
        if self.record != self.saved {
            stored::write(&self.path, &self.record, write_private)?;
            self.saved = self.record.clone();
        }
        Ok(())
    }
}
