//! The swaps on disk: one small JSON file each, replaced atomically.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, create_private_dir, read_optional, write_private};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::keys::Nonce;
use crate::machine::Swap;
use crate::terms::SwapId;

const FORMAT: u32 = 1;

/// The extension of the copy of a swap's file.
const COPY: &str = "copy";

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
    /// Its terms were inferred from the chains, where a lookalike may have misled us.
    #[serde(default)]
    pub inferred: bool,
    /// A buyer's newest payment of its lock, in case the wallet's file is lost while it is pending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_lock: Option<SignedLock>,
}

/// A Bitcoin transaction that pays our lock in its first output.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedLock {
    pub transaction: bitcoin::Transaction,
    pub fee: bitcoin::Amount,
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
            inferred: false,
            signed_lock: None,
        }
    }

    /// Whether the two differ only in what the next look at the chains brings back.
    fn decides_as(&self, other: &Self) -> bool {
        (&self.swap, &self.signed_lock, self.archived)
            == (&other.swap, &other.signed_lock, other.archived)
    }

    pub fn id(&self) -> SwapId {
        self.swap.terms.offer.id()
    }
}

/// Every swap. Beside each file lies a copy, which stands in if the file is damaged.
pub struct Store {
    dir: PathBuf,
    records: BTreeMap<SwapId, Record>,
    /// The records that differ from their files, and why those could not be written.
    unsaved: BTreeMap<SwapId, String>,
    /// The files that could be neither read nor mended, and why.
    damaged: BTreeMap<PathBuf, String>,
    /// What was mended at the start.
    pub warnings: Vec<String>,
}

impl Store {
    /// A damaged file is mended or passed over, since the swaps have deadlines to keep.
    pub fn open(dir: PathBuf) -> Result<Self, StoreError> {
        create_private_dir(&dir)?;
        let list = || fs::read_dir(&dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>();
        let mut paths: Vec<PathBuf> = list().map_err(FileError::at("list", &dir))?;
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
        let (records, unsaved, damaged, warnings) = Default::default();
        let mut store = Self { dir, records, unsaved, damaged, warnings };
        for path in paths {
            match read::<Record>(&path) {
                Ok(None) => {}
                Ok(Some(record)) => {
                    if !record.archived && !path.with_extension(COPY).exists() {
                        write_copy(&path, &record);
                    }
                    store.records.insert(record.id(), record);
                }
                Err(error @ StoreError::Newer(..)) => return Err(error),
                Err(error) => store.mend(path, &error),
            }
        }
        Ok(store)
    }

    fn mend(&mut self, path: PathBuf, error: &StoreError) {
        let Ok(Some(mut record)) = read::<Record>(&path.with_extension(COPY)) else {
            self.damaged.insert(path, error.to_string());
            return;
        };
        // The copy may be older than a payment.
        record.swap.may_fund = false;
        fs::hard_link(&path, path.with_extension("damaged")).ok();
        self.warnings.push(format!(
            "swap {} goes on from the copy of its file; check the disk, as {error}",
            record.id()
        ));
        self.save_or_keep(&record).ok();
    }

    pub fn get(&self, id: SwapId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.records.values()
    }

    /// Those that the chains are still watched for.
    pub fn watched(&self) -> impl Iterator<Item = &Record> {
        self.records().filter(|record| !record.archived)
    }

    /// Why no further swap should be trusted to this store.
    pub fn obstacle(&self) -> Option<String> {
        let unsaved = self.unsaved.values().next().map(|cause| {
            format!("swaps cannot be saved, though refunds still go out; mend the disk: {cause}")
        });
        let damaged = self.damaged.iter().find(|(path, _)| path.exists()).map(|(_, cause)| {
            format!(
                "{cause}; run `pulsar swap recover`, which writes it anew if the chains show funds \
                 of that swap, and move it away only if this message then stays"
            )
        });
        unsaved.or(damaged)
    }

    /// Returns once the record is on disk. After an error the store is as it was.
    pub fn save(&mut self, record: &Record) -> Result<(), StoreError> {
        let id = record.id();
        let saved = self.get(id).filter(|_| !self.unsaved.contains_key(&id));
        if saved != Some(record) {
            let path = self.dir.join(format!("{id}.json"));
            write(&path, record)?;
            if saved.is_none_or(|old| !old.decides_as(record)) {
                write_copy(&path, record);
            }
            self.damaged.remove(&path);
            self.unsaved.remove(&id);
            self.records.insert(id, record.clone());
        }
        Ok(())
    }

    /// Like [`Self::save`], but a record that cannot be written is kept in memory, so that fees
    /// climb and a secret that was seen is not forgotten. A decision to reveal the secret or to
    /// archive the swap is taken back: those count only once they are on disk.
    pub fn save_or_keep(&mut self, record: &Record) -> Result<(), StoreError> {
        self.save(record).inspect_err(|error| {
            let mut kept = Record { archived: false, ..record.clone() };
            let was_revealed = self.get(record.id()).is_none_or(|old| old.swap.revealed);
            kept.swap.revealed &= was_revealed || kept.swap.learned.is_some();
            self.unsaved.insert(record.id(), error.to_string());
            self.records.insert(record.id(), kept);
        })
    }
}

/// The swap is safe in its own file, so a failure here stops nothing.
fn write_copy(path: &Path, record: &Record) {
    if let Err(error) = write(&path.with_extension(COPY), record) {
        tracing::warn!("{error}");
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
        assert!(store.obstacle().unwrap().contains(damaged.to_str().unwrap()));
        fs::remove_file(damaged).unwrap();
        assert_eq!(store.obstacle(), None);
    }

    #[test]
    fn a_damaged_file_is_mended_from_its_copy_and_never_funded_again() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Store::open(dir.path().into()).unwrap();
        let path = dir.path().join(format!("{}.json", record().id()));
        // The first release wrote no copy.
        write(&path, &record()).unwrap();
        open();
        fs::write(&path, "").unwrap();

        let mended = Record { swap: Swap { may_fund: false, ..record().swap }, ..record() };
        for warnings in [1, 0] {
            let store = open();
            assert_eq!(Vec::from_iter(store.records()), [&mended]);
            assert_eq!((store.obstacle(), store.warnings.len()), (None, warnings));
        }
    }

    #[test]
    fn what_cannot_be_saved_is_kept_but_for_the_decision_to_reveal() {
        let dir = tempfile::tempdir().unwrap();
        let swaps = dir.path().join("swaps");
        let mut store = Store::open(swaps.clone()).unwrap();
        let mut record = Record::new(Swap::new(terms(), Role::Seller, SAFETY), Some(NONCE), 990, 5);
        store.save(&record).unwrap();
        fs::remove_dir_all(&swaps).unwrap();

        record.waiting_since.insert(Purpose::Refund, 1_004);
        let revealing = Record { swap: Swap { revealed: true, ..record.swap }, ..record.clone() };
        for _ in 0..2 {
            assert!(store.save_or_keep(&revealing).is_err());
            assert_eq!(store.get(record.id()), Some(&record));
        }
        assert!(store.obstacle().unwrap().contains("cannot be saved"));

        fs::create_dir(&swaps).unwrap();
        store.save_or_keep(&record).unwrap();
        assert_eq!(store.obstacle(), None);
        assert_eq!(Store::open(swaps).unwrap().get(record.id()), Some(&record));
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
