//! The hot keys of a node's pools, as files under `keys/` in the node's directory.
//!
//! Keys are made here and never leave. Only a public key goes to the pool's owner, and only a
//! certificate comes back.

mod error;
mod signed;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Certificate, KesPublicKey, KesSecretKey, Network, PoolId, VrfPublicKey, VrfSecretKey, decode,
    encode,
};
use pulsar_host::{FileError, create_private_dir, read_optional, write_new_private, write_private};
use zeroize::Zeroizing;

pub(crate) use self::error::CERTIFY;
pub use self::error::KeyError;
pub(crate) use self::signed::SignedSlots;

/// The first byte of every key file.
const FORMAT: u8 = 1;

/// A KES key and the last slot that it has signed. They share a file, so neither is ever restored
/// without the other. [`SignedSlots`] has what the pool's other keys signed.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct KesFile {
    pub key: KesSecretKey,
    pub last_signed_slot: Option<u64>,
}

/// Each VRF key, or why its file cannot be read.
type VrfKeys = BTreeMap<VrfPublicKey, Result<VrfSecretKey, KeyError>>;

/// The key files of one node.
#[derive(Clone, Debug)]
pub struct KeyStore {
    dir: PathBuf,
}

impl KeyStore {
    /// The store inside a node's directory.
    pub fn new(node_dir: &Path) -> Self {
        Self { dir: node_dir.join("keys") }
    }

    /// Saves the VRF key with this secret seed. A pool uses whichever key its snapshot names.
    pub fn add_vrf_key(&self, seed: &[u8; 32]) -> Result<VrfPublicKey, KeyError> {
        let public = VrfSecretKey::from_seed(seed).public_key();
        create_private_dir(&self.dir)?;
        write_private(&self.vrf_path(public), &contents(seed))?;
        Ok(public)
    }

    /// Makes and saves a random VRF key.
    pub fn create_vrf_key(&self) -> Result<VrfPublicKey, KeyError> {
        self.add_vrf_key(&Zeroizing::new(rand::random()))
    }

    /// Makes and saves a random KES key. It signs nothing until it has a certificate.
    pub fn create_kes_key(&self) -> Result<KesPublicKey, KeyError> {
        self.add_kes_key(KesSecretKey::from_seed(&Zeroizing::new(rand::random())))
    }

    /// Saves a KES key that has never signed. It fails if the key is here already.
    pub fn add_kes_key(&self, key: KesSecretKey) -> Result<KesPublicKey, KeyError> {
        let public = key.public_key();
        create_private_dir(&self.dir)?;
        write_new_private(
            &self.kes_path(public),
            &contents(&KesFile { key, last_signed_slot: None }),
        )?;
        Ok(public)
    }

    /// Has the node sign for `pool` under this certificate, from its next start or reload. The new
    /// key signs no slot that the pool has signed here.
    pub fn install(
        &self,
        network: &Network,
        pool: PoolId,
        certificate: &Certificate,
    ) -> Result<(), KeyError> {
        if !certificate.verifies(network, pool) {
            return Err(KeyError::Uncertified);
        }
        let grant = certificate.grant;
        self.kes_key(grant.kes_key)?;
        let present = if_sound(self.certificate(pool))?.flatten().map(|present| present.grant);
        if let Some(present) = present.filter(|&p| p != grant && p.counter >= grant.counter) {
            return Err(KeyError::CounterNotHigher(present.counter));
        }
        // An unreadable certificate of another pool must not stop this one from being installed.
        let others = self.pools()?.into_iter().filter(|other| *other != pool);
        let others = others.filter_map(|other| Some(self.certificate(other).ok()??.grant.kes_key));
        let others: Vec<KesPublicKey> = others.collect();
        let same_key = present.filter(|present| present.kes_key == grant.kes_key);
        if others.contains(&grant.kes_key)
            || same_key.is_some_and(|present| present.first_period != grant.first_period)
        {
            return Err(KeyError::KeyInUse(grant.kes_key));
        }

        let former_keys = match present {
            Some(present) => vec![present.kes_key],
            None if self.path(pool, "signed").exists() => Vec::new(),
            // Nothing says which key signed for the pool, so any that is left over may have.
            None => self.names("kes")?.into_iter().filter(|key| !others.contains(key)).collect(),
        };
        let mut signed = self.signed_slots(pool)?;
        for key in former_keys {
            signed.cover(if_sound(self.kes_key(key))?.and_then(|file| file.last_signed_slot));
        }
        self.save_signed_slots(pool, &mut signed)?;

        let write = || write_private(&self.path(pool, "certificate"), &contents(certificate));
        let replaced = present.map(|present| present.kes_key).filter(|key| *key != grant.kes_key);
        // The old key would stop evolving, and so could be stolen to back-date blocks.
        match replaced.map(|key| self.kes_path(key)).filter(|path| path.exists()) {
            Some(path) => Ok(self.erasing(&path, || {
                write()?;
                fs::remove_file(&path).map_err(FileError::at("remove", &path))
            })?),
            None => Ok(write()?),
        }
    }

    /// The pools that have a certificate file here, readable or not, in ascending order.
    pub fn pools(&self) -> Result<Vec<PoolId>, KeyError> {
        Ok(self.names("certificate")?)
    }

    /// Whether `pool` has ever been given a key here, even if it has been taken away since.
    pub fn has_held(&self, pool: PoolId) -> bool {
        ["certificate", "signed"].iter().any(|extension| self.path(pool, extension).exists())
    }

    /// One pool's installed certificate.
    pub fn certificate(&self, pool: PoolId) -> Result<Option<Certificate>, KeyError> {
        read(&self.path(pool, "certificate"))
    }

    /// The installed certificates, in ascending order of pool. It fails if any is damaged.
    pub fn certificates(&self) -> Result<Vec<(PoolId, Certificate)>, KeyError> {
        let mut certificates = Vec::new();
        for pool in self.pools()? {
            certificates.extend(self.certificate(pool)?.map(|found| (pool, found)));
        }
        Ok(certificates)
    }

    /// Fails if the certified KES key is not here, or if it or a VRF key is damaged.
    pub fn check(&self, certificate: &Certificate) -> Result<(), KeyError> {
        self.kes_key(certificate.grant.kes_key)?;
        self.vrf_faults()?.into_iter().next().map_or(Ok(()), Err)
    }

    /// Reads one pool's certificate, KES key and signed slots, and returns the first.
    pub fn check_pool(&self, pool: PoolId) -> Result<Option<Certificate>, KeyError> {
        let Some(certificate) = self.certificate(pool)? else { return Ok(None) };
        self.kes_key(certificate.grant.kes_key)?;
        self.signed_slots(pool)?;
        Ok(Some(certificate))
    }

    /// What is wrong with each VRF key that cannot be read.
    pub fn vrf_faults(&self) -> Result<Vec<KeyError>, KeyError> {
        Ok(self.vrf_keys()?.into_values().filter_map(Result::err).collect())
    }

    pub(crate) fn vrf_keys(&self) -> Result<VrfKeys, KeyError> {
        let load = |public| {
            let path = self.vrf_path(public);
            let key = read(&path)?.map(|seed| VrfSecretKey::from_seed(&Zeroizing::new(seed)));
            key.filter(|key| key.public_key() == public).ok_or(KeyError::Damaged(path))
        };
        Ok(self.names("vrf")?.into_iter().map(|public| (public, load(public))).collect())
    }

    pub(crate) fn signed_slots(&self, pool: PoolId) -> Result<SignedSlots, KeyError> {
        Ok(read(&self.path(pool, "signed"))?.unwrap_or_default())
    }

    /// Merges `signed` with the record on disk, which another process may have added to, and saves
    /// the result. A damaged file is replaced, so `signed` must come from [`Self::signed_slots`].
    pub(crate) fn save_signed_slots(
        &self,
        pool: PoolId,
        signed: &mut SignedSlots,
    ) -> Result<(), KeyError> {
        let _lock = self.lock()?;
        signed.merge(if_sound(self.signed_slots(pool))?.unwrap_or_default());
        Ok(write_private(&self.path(pool, "signed"), &contents(signed))?)
    }

    pub(crate) fn kes_key(&self, public: KesPublicKey) -> Result<KesFile, KeyError> {
        let path = self.kes_path(public);
        let file: KesFile = read(&path)?.ok_or(KeyError::NoKesKey(public))?;
        if file.key.public_key() == public { Ok(file) } else { Err(KeyError::Damaged(path)) }
    }

    pub(crate) fn save_kes_key(
        &self,
        public: KesPublicKey,
        file: &KesFile,
    ) -> Result<(), KeyError> {
        let path = self.kes_path(public);
        Ok(self.erasing(&path, || write_private(&path, &contents(file)))?)
    }

    /// While the clock is an unconfirmed jump ahead, the Unix time that it would show otherwise.
    pub(crate) fn time_before_jump(&self) -> Result<Option<u64>, KeyError> {
        Ok(read(&self.path("clock", "leap"))?.flatten())
    }

    pub(crate) fn set_time_before_jump(&self, time: Option<u64>) -> Result<(), KeyError> {
        create_private_dir(&self.dir)?;
        Ok(write_private(&self.path("clock", "leap"), &contents(&time))?)
    }

    fn vrf_path(&self, public: VrfPublicKey) -> PathBuf {
        self.path(public, "vrf")
    }

    fn kes_path(&self, public: KesPublicKey) -> PathBuf {
        self.path(public, "kes")
    }

    fn path(&self, name: impl std::fmt::Display, extension: &str) -> PathBuf {
        self.dir.join(format!("{name}.{extension}"))
    }

    fn names<T: std::str::FromStr + Ord>(&self, extension: &str) -> Result<Vec<T>, FileError> {
        let entries = match fs::read_dir(&self.dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>),
        };
        let name_of = |entry: fs::DirEntry| {
            entry.file_name().to_str()?.strip_suffix(extension)?.strip_suffix('.')?.parse().ok()
        };
        let entries = entries.map_err(FileError::at("list", &self.dir))?;
        let mut names: Vec<T> = entries.into_iter().filter_map(name_of).collect();
        names.sort();
        Ok(names)
    }

    /// Keeps a running node and a command from changing a file at once, until it is dropped.
    fn lock(&self) -> Result<File, FileError> {
        let lock = File::open(&self.dir).and_then(|dir| dir.lock().map(|()| dir));
        lock.map_err(FileError::at("lock", &self.dir))
    }

    /// Replaces or removes a file, then overwrites its old contents, as far as the file system
    /// lets us.
    fn erasing(
        &self,
        path: &Path,
        unlink: impl FnOnce() -> Result<(), FileError>,
    ) -> Result<(), FileError> {
        let _lock = self.lock()?;
        let mut old =
            File::options().write(true).open(path).map_err(FileError::at("write", path))?;
        unlink()?;
        let mut erase = || {
            let length = old.metadata()?.len();
            io::copy(&mut io::repeat(0).take(length), &mut old)?;
            old.sync_data()
        };
        erase().map_err(FileError::at("erase the old", path))
    }
}

/// Turns a damaged or missing file into `None`. A failure to read, which may pass, stays an error.
fn if_sound<T>(read: Result<T, KeyError>) -> Result<Option<T>, KeyError> {
    match read {
        Err(KeyError::Damaged(_) | KeyError::NoKesKey(_)) => Ok(None),
        other => other.map(Some),
    }
}

fn contents(value: &impl BorshSerialize) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(encode(&(FORMAT, value)))
}

fn read<T: BorshDeserialize>(path: &Path) -> Result<Option<T>, KeyError> {
    let Some(bytes) = read_optional(path)?.map(Zeroizing::new) else { return Ok(None) };
    match bytes.split_first() {
        Some((&FORMAT, rest)) => decode(rest).map(Some).map_err(|_| KeyError::Damaged(path.into())),
        Some((&format, _)) if format > FORMAT => Err(KeyError::Newer(path.into())),
        _ => Err(KeyError::Damaged(path.into())),
    }
}
