//! The journal: the transactions that the wallet has built, which the chain may not know yet, and
//! how many of its keys are in use.

use std::io;
use std::path::{Path, PathBuf};

use pulsar_consensus::TxId;
use pulsar_host::{DirectoryLock, FileError, write_private};
use serde::{Deserialize, Serialize};

use crate::error::{JOURNAL_FILE, Result};
use crate::keys::{Branch, KeyPath, SEARCH_LIMIT};
use crate::{PartlySignedTransaction, stored};

/// A transaction that the wallet has built and that is not in a final block. It reserves its inputs
/// for as long as it can still confirm.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub txid: TxId,
    #[serde(rename = "draft")]
    pub tx: PartlySignedTransaction,
    /// The index of the change output, if there is one.
    pub change: Option<usize>,
    /// The chain's height when it was last known not to be final.
    pub checked_at: u64,
}

/// How many keys of each branch there are, up to the last that was paid.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct KeyCounts {
    pub receive: u32,
    pub change: u32,
}

impl KeyCounts {
    /// The counts, extended to cover all of these paid keys.
    pub fn including(mut self, paid: &[KeyPath]) -> Self {
        for path in paid {
            match path.branch {
                Branch::Receive => self.receive = self.receive.max(path.index + 1),
                Branch::Change => self.change = self.change.max(path.index + 1),
                Branch::Owner => {}
            }
        }
        self
    }

    /// The counts, extended to cover those paid keys that a search would reach before it gave up.
    pub fn following(mut self, mut paid: Vec<KeyPath>) -> Self {
        paid.sort_by_key(|path| path.index);
        for path in paid {
            if self.finds(path) {
                self = self.including(&[path]);
            }
        }
        self
    }

    /// Whether this is one of the keys counted. The owner key always is.
    pub fn counts(self, path: KeyPath) -> bool {
        self.is_within(0, path)
    }

    /// Whether a search that has come this far looks at this key.
    pub fn finds(self, path: KeyPath) -> bool {
        self.is_within(SEARCH_LIMIT, path)
    }

    fn is_within(self, further: u32, path: KeyPath) -> bool {
        match path.branch {
            Branch::Receive => path.index < self.receive.saturating_add(further),
            Branch::Change => path.index < self.change.saturating_add(further),
            Branch::Owner => true,
        }
    }

    /// The keys that may have been paid, leaving out those that `skipped` counts.
    pub fn paths_after(self, skipped: Self) -> impl Iterator<Item = KeyPath> {
        let branch = |branch, from, used: u32| {
            (from..used.saturating_add(SEARCH_LIMIT)).map(move |index| KeyPath { branch, index })
        };
        let receive = branch(Branch::Receive, skipped.receive, self.receive);
        receive.chain(branch(Branch::Change, skipped.change, self.change))
    }

    /// Every key that may have been paid.
    pub fn paths(self) -> impl Iterator<Item = KeyPath> {
        std::iter::once(KeyPath::OWNER).chain(self.paths_after(Self::default()))
    }
}

/// The result of the last search for paid keys. It shows how far a restore from the words would
/// get.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Search {
    /// The owner key's address, which names both the seed and the network.
    pub wallet: String,
    /// The keys reached by following confirmed payments.
    pub reached: KeyCounts,
    /// The keys reached by following final payments alone. The next search starts after them.
    pub settled: KeyCounts,
    /// The chain's final height at that search.
    pub settled_at: u64,
    /// The id of the block at that height. A rewind or a checkpoint can replace even a final one.
    #[serde(default)]
    pub settled_on: Option<String>,
    /// Present once the node has pruned blocks that no search had seen.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rescan: Option<Rescan>,
}

/// The last search far beyond the keys that are known to be paid.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rescan {
    /// The height of the tip at the time.
    pub height: u64,
    /// How many keys of each branch it covered.
    pub keys: KeyCounts,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Covers every key that was ever seen with a confirmed payment, so a reorg does not lower it.
    pub used: KeyCounts,
    /// Absent until the wallet has searched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub search: Option<Search>,
    /// The index of the last address that was given out.
    pub issued: u32,
    /// No address below this index is given out, since pruned blocks may have paid it.
    #[serde(default)]
    pub skipped: u32,
    /// Oldest first.
    pub entries: Vec<Entry>,
}

impl Record {
    pub fn entry(&self, txid: TxId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.txid == txid)
    }
}

/// The journal's contents, under a lock that excludes other processes and tasks until it is
/// dropped.
pub(crate) struct Journal {
    pub record: Record,
    saved: Record,
    path: PathBuf,
    _lock: DirectoryLock,
}

impl Journal {
    pub async fn lock(dir: &Path) -> Result<Self> {
        let owned = dir.to_owned();
        let lock = tokio::task::spawn_blocking(move || DirectoryLock::acquire(&owned)).await;
        let lock = lock.map_err(io::Error::from).map_err(FileError::at("lock", dir))??;
        let path = dir.join(JOURNAL_FILE);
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
