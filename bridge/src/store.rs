//! The swaps on disk: one small JSON file each, replaced atomically.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, create_private_dir, read_optional, write_private};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::keys::Nonce;
use crate::machine::Swap;
use crate::terms::SwapId;

const FORMAT: u32 = 1;

/// Why a bridge's file cannot be used. The file is left as it is.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The operating system refused.
    #[error(transparent)]
    File(#[from] FileError),
    /// A later version wrote it.
    #[error("{0} has format {1}, and this version reads up to {FORMAT}; upgrade pulsar")]
    Newer(String, u32),
    /// It is not what a bridge writes.
    #[error("{0} is damaged: {1}")]
    Damaged(String, serde_json::Error),
}

/// All that is saved of one swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub swap: Swap,
    /// Whether we gave the quote.
    pub maker: bool,
    pub created: u64,
    /// Derives a seller's secret. A rescue from the chains alone has none.
    pub nonce: Option<Nonce>,
    /// An outside address for our claim.
    pub payout: Option<String>,
    /// No Bitcoin lock can be in a lower block.
    pub first_height: u32,
    /// The height, on its own chain, since which each transaction has waited. Its fee climbs.
    pub waiting_since: BTreeMap<Purpose, u64>,
    pub bitcoin: Sighting,
    pub pulsar: Sighting,
    /// It ended so long ago that the chains are no longer watched for it.
    pub archived: bool,
}

/// What one of our transactions is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Fund,
    Revoke,
    Claim,
    Refund,
}

/// A leg as last seen, for people. Decisions never rest on it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub lock_txid: Option<String>,
    /// Counted up to the depth that we ask for, as is the next.
    pub lock_confirmations: u32,
    pub spend_txid: Option<String>,
    pub spend_confirmations: u32,
}

impl Record {
    pub fn new(swap: Swap, nonce: Option<Nonce>, first_height: u32, created: u64) -> Self {
        Self {
            swap,
            maker: false,
            created,
            nonce,
            payout: None,
            first_height,
            waiting_since: BTreeMap::new(),
            bitcoin: Sighting::default(),
            pulsar: Sighting::default(),
            archived: false,
        }
    }

    pub fn id(&self) -> SwapId {
        self.swap.terms.offer.id()
    }
}

/// Every swap, in memory exactly as on disk.
pub struct Store {
    dir: PathBuf,
    records: BTreeMap<SwapId, Record>,
    damaged: Vec<PathBuf>,
}

impl Store {
    /// A damaged file is passed over, since the other swaps have deadlines to keep.
    pub fn open(dir: PathBuf) -> Result<Self, StoreError> {
        create_private_dir(&dir)?;
        let (mut records, mut damaged) = (BTreeMap::new(), Vec::new());
        for entry in fs::read_dir(&dir).map_err(FileError::at("list", &dir))? {
            let path = entry.map_err(FileError::at("list", &dir))?.path();
            if path.extension().is_none_or(|extension| extension != "json") {
                continue;
            }
            match read::<Record>(&path) {
                Ok(record) => records.extend(record.map(|record| (record.id(), record))),
                Err(error @ StoreError::Damaged(..)) => {
                    tracing::error!("{error}; run `pulsar swap recover`");
                    damaged.push(path);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(Self { dir, records, damaged })
    }

    pub fn get(&self, id: SwapId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    /// A file that could not be read, and has been neither recovered nor removed since.
    pub fn damaged(&self) -> Option<&PathBuf> {
        self.damaged.iter().find(|path| path.exists())
    }

    /// Returns once the record is on disk.
    pub fn save(&mut self, record: &Record) -> Result<(), StoreError> {
        if self.get(record.id()) != Some(record) {
            let path = self.dir.join(format!("{}.json", record.id()));
            write(&path, record)?;
            self.damaged.retain(|damaged| *damaged != path);
            self.records.insert(record.id(), record.clone());
        }
        Ok(())
    }
}

pub fn encode(name: &str, contents: &impl Serialize) -> Result<String, StoreError> {
    versioned::encode(FORMAT, contents).map_err(|cause| StoreError::Damaged(name.into(), cause))
}

pub fn decode<T: DeserializeOwned>(name: &str, json: &[u8]) -> Result<T, StoreError> {
    versioned::decode(FORMAT, json).map_err(|error| match error {
        Unreadable::Damaged(cause) => StoreError::Damaged(name.into(), cause),
        Unreadable::Newer(format) => StoreError::Newer(name.into(), format),
    })
}

pub fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StoreError> {
    read_optional(path)?.map(|json| decode(&path.display().to_string(), &json)).transpose()
}

pub fn write(path: &Path, contents: &impl Serialize) -> Result<(), StoreError> {
    Ok(write_private(path, encode(&path.display().to_string(), contents)?.as_bytes())?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::terms::Role;
    use crate::terms::tests::{NONCE, SAFETY, seller, terms};

    fn record() -> Record {
        let mut record = Record::new(Swap::new(terms(), Role::Seller, SAFETY), Some(NONCE), 990, 5);
        record.waiting_since.insert(Purpose::Claim, 1_004);
        record.swap.learned = Some(seller().secret(&NONCE));
        record
    }

    #[test]
    fn a_saved_swap_survives_a_restart_beside_a_damaged_one() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Store::open(dir.path().into()).unwrap();
        open().save(&record()).unwrap();
        let damaged = dir.path().join("0011223344556677.json");
        fs::write(&damaged, "{\"format\": 1, \"swa").unwrap();

        let store = open();
        assert_eq!(Vec::from_iter(store.records()), [&record()]);
        assert_eq!(store.damaged(), Some(&damaged));
    }

    #[test]
    fn a_newer_format_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let (path, newer) = (dir.path().join("0011223344556677.json"), "{\"format\": 2}");
        fs::write(&path, newer).unwrap();
        assert!(matches!(Store::open(dir.path().into()), Err(StoreError::Newer(_, 2))));
        assert_eq!(fs::read_to_string(&path).unwrap(), newer);
    }
}
