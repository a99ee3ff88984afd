//! The swaps on disk: one small JSON file each, replaced atomically.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;
use pulsar_host::versioned::{self, Unreadable};
use pulsar_host::{FileError, create_private_dir, read_optional, write_private};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::machine::Record;
use crate::terms::{Flow, SwapId, Terms};

/// The newest format. It is written only where version 0.1.0 would misread the file.
const FORMAT: u32 = 2;
const FIRST_FORMAT: u32 = 1;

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

/// The swaps at one moment. Later changes do not show in it, so it is read without a lock.
pub type Records = Arc<BTreeMap<SwapId, Arc<Record>>>;

/// Every swap. Beside each file lies a copy, which stands in if the file is damaged.
///
/// Different swaps are saved in parallel. The caller must not save one swap from two threads.
pub struct Store {
    dir: PathBuf,
    /// Never locked while a file is written.
    index: Mutex<Index>,
    /// What was mended at the start.
    warnings: Vec<String>,
}

#[derive(Default)]
struct Index {
    records: Records,
    /// The records that differ from their files, and why those could not be written.
    unsaved: BTreeMap<SwapId, String>,
    /// The files that could be neither read nor mended, and why.
    damaged: BTreeMap<PathBuf, String>,
}

impl Index {
    fn insert(&mut self, record: Record) {
        Arc::make_mut(&mut self.records).insert(record.id(), Arc::new(record));
    }
}

impl Store {
    /// A damaged file is mended or passed over, since the swaps have deadlines to keep.
    pub fn open(dir: PathBuf) -> Result<Self, StoreError> {
        create_private_dir(&dir)?;
        let list = || fs::read_dir(&dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>();
        let mut paths: Vec<PathBuf> = list().map_err(FileError::at("list", &dir))?;
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
        let mut store = Self { dir, index: Mutex::default(), warnings: Vec::new() };
        for path in paths {
            match read::<Record>(&path) {
                Ok(None) => {}
                Ok(Some(record)) => {
                    if !record.archived && !path.with_extension(COPY).exists() {
                        write_copy(&path, &record);
                    }
                    store.index.get_mut().insert(record);
                }
                Err(error @ StoreError::Newer(..)) => return Err(error),
                Err(error) => store.mend(path, &error),
            }
        }
        Ok(store)
    }

    fn mend(&mut self, path: PathBuf, error: &StoreError) {
        let Ok(Some(mut record)) = read::<Record>(&path.with_extension(COPY)) else {
            self.index.get_mut().damaged.insert(path, error.to_string());
            return;
        };
        // We may have paid the lock after the copy was written.
        record.swap.disarm();
        fs::hard_link(&path, path.with_extension("damaged")).ok();
        self.warnings.push(format!(
            "swap {} goes on from the copy of its file; check the disk, as {error}",
            record.id()
        ));
        self.save(&record).unwrap_or_else(|error| self.keep_unsaved(record, &error));
    }

    pub fn get(&self, id: SwapId) -> Option<Arc<Record>> {
        self.index.lock().records.get(&id).cloned()
    }

    pub fn records(&self) -> Records {
        self.index.lock().records.clone()
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Why no further swap should be trusted to this store.
    pub fn obstacle(&self) -> Option<String> {
        let damaged = self.index.lock().damaged.clone();
        let damaged = damaged.iter().find(|(path, _)| path.exists()).map(|(_, cause)| {
            format!(
                "{cause}; run `pulsar swap recover`, which writes it anew if the chains show funds \
                 of that swap, and move it away only if this message then stays"
            )
        });
        let unsaved = self.index.lock().unsaved.values().next().map(|cause| {
            format!("swaps cannot be saved, though refunds still go out; mend the disk: {cause}")
        });
        unsaved.or(damaged)
    }

    /// Returns once the record is on disk. After an error the store is as it was.
    pub fn save(&self, record: &Record) -> Result<(), StoreError> {
        let id = record.id();
        let saved = self.get(id).filter(|_| !self.index.lock().unsaved.contains_key(&id));
        if saved.as_deref() != Some(record) {
            let path = self.path(id);
            write_record(&path, record)?;
            if saved.is_none_or(|old| !decide_alike(&old, record)) {
                write_copy(&path, record);
            }
            let mut index = self.index.lock();
            index.damaged.remove(&path);
            index.unsaved.remove(&id);
            index.insert(record.clone());
        }
        Ok(())
    }

    /// Deletes a swap. The copy goes first, since it is never read without the file.
    pub fn remove(&self, id: SwapId) -> Result<(), StoreError> {
        for path in [self.path(id).with_extension(COPY), self.path(id)] {
            match fs::remove_file(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                removed => removed.map_err(FileError::at("delete", &path))?,
            }
        }
        let mut index = self.index.lock();
        index.unsaved.remove(&id);
        Arc::make_mut(&mut index.records).remove(&id);
        Ok(())
    }

    fn path(&self, id: SwapId) -> PathBuf {
        self.dir.join(format!("{id}.json"))
    }

    /// Keeps in memory a record that could not be written, so that its fees go on rising and a
    /// secret that was seen is not forgotten. The next [`Self::save`] tries the disk again.
    pub fn keep_unsaved(&self, record: Record, cause: &StoreError) {
        let mut index = self.index.lock();
        index.unsaved.insert(record.id(), cause.to_string());
        index.insert(record);
    }
}

/// Whether two records differ only in what the next look at the chains brings back.
fn decide_alike(one: &Record, other: &Record) -> bool {
    (&one.swap, &one.signed_lock, one.archived) == (&other.swap, &other.signed_lock, other.archived)
}

/// The swap is safe in its own file, so a failure here stops nothing.
fn write_copy(path: &Path, record: &Record) {
    if let Err(error) = write_record(&path.with_extension(COPY), record) {
        tracing::warn!("{error}");
    }
}

fn write_record(path: &Path, record: &Record) -> Result<(), StoreError> {
    let json = encode_swap(&path.display().to_string(), &record.swap.terms, record)?;
    Ok(write_private(path, json.as_bytes())?)
}

/// Encodes a file that holds `terms`, in the oldest format that has their flow.
pub fn encode_swap(
    name: &str,
    terms: &Terms,
    contents: &impl Serialize,
) -> Result<String, StoreError> {
    encode(name, if terms.offer.flow == Flow::CoinsFirst { FIRST_FORMAT } else { FORMAT }, contents)
}

fn encode(name: &str, format: u32, contents: &impl Serialize) -> Result<String, StoreError> {
    versioned::encode(format, contents).map_err(|cause| StoreError::Damaged(name.into(), cause))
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
    Ok(write_private(
        path,
        encode(&path.display().to_string(), FIRST_FORMAT, contents)?.as_bytes(),
    )?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::{Purpose, Swap};
    use crate::terms::Role;
    use crate::terms::tests::{NONCE, SAFETY, pay_first_terms, seller, terms};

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
        assert_eq!(Vec::from_iter(store.records().values().map(Arc::as_ref)), [&record()]);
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
            assert_eq!(Vec::from_iter(store.records().values().map(Arc::as_ref)), [&mended]);
            assert_eq!((store.obstacle(), store.warnings.len()), (None, warnings));
        }
    }

    #[test]
    fn what_cannot_be_saved_is_kept_and_written_once_the_disk_works() {
        let dir = tempfile::tempdir().unwrap();
        let swaps = dir.path().join("swaps");
        let (store, mut record) = (Store::open(swaps.clone()).unwrap(), record());
        store.save(&record).unwrap();
        fs::remove_dir_all(&swaps).unwrap();

        record.waiting_since.insert(Purpose::Refund, 1_004);
        for _ in 0..2 {
            store.keep_unsaved(record.clone(), &store.save(&record).unwrap_err());
            assert_eq!(store.get(record.id()).as_deref(), Some(&record));
        }
        assert!(store.obstacle().unwrap().contains("cannot be saved"));

        fs::create_dir(&swaps).unwrap();
        store.save(&record).unwrap();
        assert_eq!(store.obstacle(), None);
        assert_eq!(Store::open(swaps).unwrap().get(record.id()).as_deref(), Some(&record));
    }

    #[test]
    fn only_a_pay_first_swap_has_a_format_that_the_first_release_refuses() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Store::open(dir.path().into()).unwrap();
        let pay_first =
            Record::new(Swap::new(pay_first_terms(), Role::Buyer, SAFETY), None, 990, 5);
        for (record, format) in [(record(), 1), (pay_first, 2)] {
            open().save(&record).unwrap();
            let file = fs::read(open().path(record.id())).unwrap();
            assert_eq!(
                serde_json::from_slice::<serde_json::Value>(&file).unwrap()["format"],
                format
            );
            assert_eq!(open().get(record.id()).as_deref(), Some(&record));
            open().remove(record.id()).unwrap();
            assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
        }
    }

    #[test]
    fn a_newer_format_is_refused_untouched() {
        let dir = tempfile::tempdir().unwrap();
        let (path, newer) = (dir.path().join("0011223344556677.json"), "{\"format\": 3}");
        fs::write(&path, newer).unwrap();
        assert!(matches!(Store::open(dir.path().into()), Err(StoreError::Newer(_, 3))));
        assert_eq!(fs::read_to_string(&path).unwrap(), newer);
    }
}
