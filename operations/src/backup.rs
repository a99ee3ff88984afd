//! Copying a participant to a new directory, and making a participant from such a copy.
//!
//! The services may run during a backup. The chain comes from a snapshot, and the services replace
//! every other file atomically, so each copied file is whole. The files need not be from one
//! moment, because a restore treats all of them as out of date.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bitcoin::hashes::{Hash, sha256};
use pulsar_consensus::{Network, PoolId};
use pulsar_health::Service::{self, Node};
use pulsar_host::{DirectoryLock, FileError, create_private_dir, system_time, write_private};
use pulsar_node::KeyStore;
use pulsar_proto::{Target, is_unreachable, v1};
use pulsar_wallet::SeedFile;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::config::CONFIG_FILE;
use crate::error::{Error, Result};
use crate::input;
use crate::participant::{CONTRIBUTION_FILE, NETWORK_FILE, Participant};

const MANIFEST: &str = "backup.toml";
const CHAIN: &str = "node/chain";
/// Where a node may keep its chain after joining from a snapshot. A restore uses [`CHAIN`].
const JOINED_CHAIN: &str = "node/chain-b";
const SNAPSHOT: &str = "node/snapshot";

/// Every file that is ever copied, by folder. Tokens are left out. So are KES keys, because a
/// restored copy could sign slots that the original has signed (docs/protocol.md, section 5). The
/// record of signed slots is kept, because even an old one stops the slots in it being signed again.
const KEPT: [(&str, &[&str]); 8] = [
    ("", &[CONFIG_FILE, NETWORK_FILE, CONTRIBUTION_FILE]),
    ("wallet", &["seed.json", "journal.json"]),
    ("node", &["format", "identity", "addresses"]),
    ("node/keys", &["*.vrf", "*.certificate", "*.signed"]),
    ("anchor", &["wallet.json"]),
    ("bridge/swaps", &["*.json"]),
    ("bridge", &["wallet.json", "market.json"]),
    (CHAIN, &["*"]),
];

/// The SHA-256 of each file, by its path.
type Digests = BTreeMap<String, sha256::Hash>;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Manifest {
    format: u32,
    time: u64,
    files: Digests,
}

/// A backup that has been made.
pub struct Backup {
    /// Where it is, as an absolute path.
    pub dir: PathBuf,
    /// The Unix time at which it was begun.
    pub time: u64,
    /// How many files it holds, besides its manifest.
    pub files: usize,
    /// Their size.
    pub bytes: u64,
    /// Whether it holds a seed without a password, with which any reader can spend.
    pub has_open_seed: bool,
    /// The services that it does not cover, since they are on other machines.
    pub remote_services: Vec<Service>,
}

/// A participant that has been restored.
pub struct Restored {
    /// The Unix time of the backup.
    pub time: u64,
    /// Its pools, which have no KES key now, each with the counter of its last known certificate.
    pub pools: Vec<(PoolId, u32)>,
    /// Whether it has a bridge, which knows nothing of swaps begun since the backup.
    pub has_bridge: bool,
}

/// Copies a participant to the new directory `to`.
pub async fn create(participant: &Participant, to: &Path) -> Result<Backup> {
    let network = participant.network()?;
    let dir = std::path::absolute(to).map_err(FileError::at("create", to))?;
    let Some(parent) = dir.parent().filter(|_| !dir.exists()) else {
        return Err(refusal(&dir, "exists already; name a new directory"));
    };
    // The node has one directory for a snapshot, so only one backup can run at a time.
    let _lock = DirectoryLock::try_acquire(participant.dir())?;
    let staging = staging_in(parent)?;

    let time = system_time().as_secs();
    let copied = take_snapshot(participant, &network)
        .await
        .and_then(|()| Ok(copy_kept(participant.dir(), SNAPSHOT, staging.path())?));
    // The snapshot's hard links would keep compacted files on disk. If it cannot be removed now,
    // the next snapshot replaces it.
    fs::remove_dir_all(participant.dir().join(SNAPSHOT)).ok();
    let (digests, bytes) = copied?;

    let files = digests.len();
    let manifest = Manifest { format: input::FORMAT, time, files: digests };
    let manifest = toml::to_string(&manifest).map_err(Error::at(MANIFEST))?;
    write_private(&staging.path().join(MANIFEST), manifest.as_bytes())?;
    publish(staging.path(), &dir)?;

    let has_open_seed =
        SeedFile::open(&participant.wallet_dir()).is_ok_and(|it| !it.is_encrypted());
    let remote = participant.config()?.remote;
    let remote_services = Service::ALL.into_iter().filter(|&it| remote.of(it).is_some()).collect();
    Ok(Backup { dir, time, files, bytes, has_open_seed, remote_services })
}

async fn take_snapshot(participant: &Participant, network: &Network) -> Result<()> {
    if ![CHAIN, JOINED_CHAIN].iter().any(|chain| participant.dir().join(chain).exists()) {
        return Ok(());
    }
    let dir = participant.dir_of(Node);
    match Target::Local(dir.clone()).node()?.take_snapshot(v1::TakeSnapshotRequest {}).await {
        Ok(_) => Ok(()),
        Err(status) if is_unreachable(&status) => {
            pulsar_node::take_snapshot(&dir, network).map_err(Error::Chain)
        }
        Err(status) => Err(Error::Service(format!(
            "the node cannot take a snapshot: {}",
            Node.explain(&status)
        ))),
    }
}

/// Fills a participant's empty directory from the backup `from`, checking every file's digest.
pub fn restore(participant: &Participant, from: &Path) -> Result<Restored> {
    let (dir, manifest) = (participant.dir(), from.join(MANIFEST));
    if !manifest.exists() {
        return Err(refusal(from, &format!("holds no {MANIFEST}; name a backup")));
    }
    let Manifest { time, files: expected, .. } = input::read_versioned(&manifest)?;
    if names_in(dir)?.iter().any(|name| name != "lost+found") {
        let reason =
            "is not empty, and a restore replaces nothing; name a new directory with --dir";
        return Err(refusal(dir, reason));
    }

    let staging = staging_in(dir)?;
    let (found, _) = copy_kept(from, CHAIN, staging.path())?;
    let differs = |name: &&String| found.get(*name) != expected.get(*name);
    if let Some(name) = expected.keys().chain(found.keys()).find(differs) {
        return Err(refusal(&from.join(name), "is not as it was backed up; use another backup"));
    }
    let bridge = staging.path().join("bridge");
    let has_bridge = bridge.exists();
    if has_bridge {
        pulsar_bridge::disarm_restored(&bridge)?;
    }
    // No service starts without the network file, so that is moved into place last.
    let mut names = names_in(staging.path())?;
    names.sort_by_key(|name| name == NETWORK_FILE);
    for name in names {
        publish(&staging.path().join(&name), &dir.join(&name))?;
    }

    let keys = KeyStore::new(&participant.dir_of(Node));
    let counter = |pool| keys.certificate(pool).ok().flatten().map_or(0, |old| old.grant.counter);
    let pools = keys.pools()?.into_iter().map(|pool| (pool, counter(pool))).collect();
    Ok(Restored { time, pools, has_bridge })
}

fn refusal(path: &Path, reason: &str) -> Error {
    Error::Invalid(format!("{} {reason}", path.display()))
}

/// A directory that is removed unless it is published, so that no half of a copy is left.
fn staging_in(parent: &Path) -> Result<TempDir, FileError> {
    create_private_dir(parent)?;
    let mut builder = tempfile::Builder::new();
    builder.prefix("incomplete-").permissions(fs::Permissions::from_mode(0o700));
    builder.tempdir_in(parent).map_err(FileError::at("write in", parent))
}

fn publish(staged: &Path, to: &Path) -> Result<(), FileError> {
    fs::rename(staged, to).map_err(FileError::at("create", to))?;
    to.parent().map_or(Ok(()), sync)
}

fn sync(dir: &Path) -> Result<(), FileError> {
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(FileError::at("write", dir))
}

/// Copies what [`KEPT`] names, taking the chain from the folder `chain`. Also counts the bytes.
fn copy_kept(from: &Path, chain: &str, to: &Path) -> Result<(Digests, u64), FileError> {
    let (mut digests, mut bytes) = (Digests::new(), 0);
    for (folder, patterns) in KEPT {
        let source = from.join(if folder == CHAIN { chain } else { folder });
        let mut names = names_in(&source)?;
        names.retain(|name| patterns.iter().any(|pattern| matches(pattern, name)));
        for name in &names {
            let path = Path::new(folder).join(name);
            create_private_dir(&to.join(folder))?;
            let (digest, length) = copy(&source.join(name), &to.join(&path))?;
            digests.insert(path.display().to_string(), digest);
            bytes += length;
        }
        if !names.is_empty() {
            Path::new(folder).ancestors().try_for_each(|folder| sync(&to.join(folder)))?;
        }
    }
    Ok((digests, bytes))
}

fn matches(pattern: &str, name: &str) -> bool {
    let is_hidden = name.starts_with('.');
    !is_hidden && pattern.strip_prefix('*').map_or(name == pattern, |ending| name.ends_with(ending))
}

fn names_in(dir: &Path) -> Result<Vec<String>, FileError> {
    let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
    match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .and_then(|entries| entries.map(|entry| entry.map(name)).collect())
            .map_err(FileError::at("list", dir)),
    }
}

/// Returns the digest and the length of the copy, as read back.
fn copy(from: &Path, to: &Path) -> Result<(sha256::Hash, u64), FileError> {
    let mut source = File::open(from).map_err(FileError::at("read", from))?;
    let mut write = || {
        let mut target = File::options().write(true).create_new(true).mode(0o600).open(to)?;
        io::copy(&mut source, &mut target)?;
        target.sync_all()?;
        let mut digest = sha256::Hash::engine();
        let length = io::copy(&mut File::open(to)?, &mut digest)?;
        Ok((sha256::Hash::from_engine(digest), length))
    };
    write().map_err(FileError::at("copy to", to))
}
