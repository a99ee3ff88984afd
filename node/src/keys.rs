//! The hot keys of a node's pools, as files under `keys/` in the node's directory.
//!
//! Keys are made here and never leave. Only a public key goes to the pool's owner, and only a
//! certificate comes back.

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

/// The first byte of every key file.
const FORMAT: u8 = 1;

/// Why a key could not be used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// A file is cut short, or holds another key than its name says.
    #[error("{} is damaged; make a new key and have it certified", .0.display())]
    Damaged(PathBuf),
    /// A later version wrote the file.
    #[error("{} is from a newer version of pulsar; upgrade", .0.display())]
    Newer(PathBuf),
    /// The certificate's signature fails.
    #[error("the certificate is not signed for this pool on this network")]
    Uncertified,
    /// The certificate is for a key made elsewhere.
    #[error("the certified KES key {0} is not on this node; make a key here and have it certified")]
    NoKesKey(KesPublicKey),
    /// A KES key signs for one pool, from one first period.
    #[error("the KES key {0} is certified already on other terms; make a new key")]
    KeyInUse(KesPublicKey),
    /// The certificate would not supersede the present one.
    #[error("the pool has a certificate with counter {0} here; a new one needs a higher counter")]
    CounterNotHigher(u32),
}

/// A KES key and the record of what it has signed. They share a file, so neither is ever restored
/// without the other.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct KesFile {
    pub key: KesSecretKey,
    pub last_signed_slot: Option<u64>,
}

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

    /// Has the node sign for `pool` under this certificate, from its next start or reload.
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
        let mut replaced = None;
        for (other_pool, Certificate { grant: other, .. }) in self.certificates()? {
            if other_pool == pool && other.kes_key != grant.kes_key {
                replaced = Some(self.kes_path(other.kes_key));
            }
            if other_pool == pool && other != grant && other.counter >= grant.counter {
                return Err(KeyError::CounterNotHigher(other.counter));
            }
            let same_terms = (other_pool, other.first_period) == (pool, grant.first_period);
            if other.kes_key == grant.kes_key && !same_terms {
                return Err(KeyError::KeyInUse(grant.kes_key));
            }
        }
        write_private(&self.path(pool, "certificate"), &contents(certificate))?;
        // The old key would stop evolving, and so could be stolen to back-date blocks.
        match replaced.filter(|path| path.exists()) {
            Some(path) => Ok(erasing(&path, || {
                fs::remove_file(&path).map_err(FileError::at("remove", &path))
            })?),
            None => Ok(()),
        }
    }

    /// The installed certificates, in ascending order of pool.
    pub fn certificates(&self) -> Result<Vec<(PoolId, Certificate)>, KeyError> {
        let mut certificates = Vec::new();
        for pool in self.names("certificate")? {
            certificates.extend(read(&self.path(pool, "certificate"))?.map(|found| (pool, found)));
        }
        Ok(certificates)
    }

    /// Fails if the certified KES key is not here, or if it or a VRF key is damaged.
    pub fn check(&self, certificate: &Certificate) -> Result<(), KeyError> {
        self.kes_key(certificate.grant.kes_key)?;
        self.vrf_keys().map(drop)
    }

    pub(crate) fn vrf_keys(&self) -> Result<Vec<VrfSecretKey>, KeyError> {
        let load = |public| {
            let path = self.vrf_path(public);
            let key = read(&path)?.map(|seed| VrfSecretKey::from_seed(&Zeroizing::new(seed)));
            key.filter(|key| key.public_key() == public).ok_or(KeyError::Damaged(path))
        };
        self.names("vrf")?.into_iter().map(load).collect()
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
        Ok(erasing(&path, || write_private(&path, &contents(file)))?)
    }

    /// The Unix time that it would be if the clock had not leapt, while it has.
    pub(crate) fn time_before_leap(&self) -> Result<Option<u64>, KeyError> {
        Ok(read(&self.path("clock", "leap"))?.flatten())
    }

    pub(crate) fn set_time_before_leap(&self, time: Option<u64>) -> Result<(), KeyError> {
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
}

/// Replaces or removes a file, then overwrites its old contents, as far as the file system lets us.
fn erasing(path: &Path, unlink: impl FnOnce() -> Result<(), FileError>) -> Result<(), FileError> {
    let mut old = File::options().write(true).open(path).map_err(FileError::at("open", path))?;
    unlink()?;
    let mut erase = || {
        let length = old.metadata()?.len();
        io::copy(&mut io::repeat(0).take(length), &mut old)?;
        old.sync_data()
    };
    erase().map_err(FileError::at("erase the old", path))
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
