//! `pulsar backup` and `pulsar restore`.
//!
//! The chain comes from a snapshot, and the services replace every other file atomically, so each
//! is whole. They need not be of one moment: a restore takes all of them for stale.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context as _, Result, bail, ensure};
use bitcoin::hashes::{Hash, sha256};
use pulsar_consensus::{Network, PoolId};
use pulsar_host::{DirectoryLock, FileError, create_private_dir, system_time, write_private};
use pulsar_node::KeyStore;
use pulsar_proto::is_unreachable;
use pulsar_proto::{Target, v1};
use pulsar_wallet::SeedFile;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tempfile::TempDir;

use crate::context::{CONFIG_FILE, Context, NETWORK_FILE};
use crate::input;
use crate::network::CONTRIBUTION_FILE;
use crate::report::{Report, date, wide};
use crate::service::Service::{Anchor, Bridge, Node};

const MANIFEST: &str = "backup.toml";
const CHAIN: &str = "node/chain";
const SNAPSHOT: &str = "node/snapshot";

/// All that is ever copied, by folder. A KES key is not here, since a copy would sign its slots
/// again (docs/protocol.md, section 5), and neither is a token. The record of signed slots is,
/// since a stale one still bars the slots that it knows.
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

pub async fn create(context: &Context, to: &Path) -> Result<Report> {
    let (network, to) = (context.network()?, std::path::absolute(to)?);
    ensure!(!to.exists(), "{} exists already; name a new directory", to.display());
    // There is one snapshot, so there is one backup at a time.
    let _lock = DirectoryLock::try_acquire(context.dir())?;
    let parent = to.parent().context("name a new directory")?;
    let staging = staging_in(parent)?;

    let (time, snapshot) = (system_time().as_secs(), context.dir().join(SNAPSHOT));
    let copied = take_snapshot(context, &network)
        .await
        .and_then(|()| copy_kept(context.dir(), SNAPSHOT, staging.path()));
    // Its hard links would keep compacted files on disk. The next snapshot replaces it in any case.
    fs::remove_dir_all(snapshot).ok();
    let (files, bytes) = copied?;

    let summary = json!({"dir": to, "time": time, "files": files.len(), "bytes": wide(bytes)});
    let manifest = toml::to_string(&Manifest { format: input::FORMAT, time, files })?;
    write_private(&staging.path().join(MANIFEST), manifest.as_bytes())?;
    publish(staging.path(), &to)?;

    let mut report = Report::from(summary);
    if SeedFile::open(&context.wallet_dir()).is_ok_and(|seed| !seed.is_encrypted()) {
        report = report.note("The seed has no password, so whoever reads this backup can spend.");
    }
    for service in [Node, Anchor, Bridge] {
        if let Target::Remote(_) = context.target(service)? {
            report = report.note(format!("The {service} is on another machine; back it up there."));
        }
    }
    Ok(report)
}

async fn take_snapshot(context: &Context, network: &Network) -> Result<()> {
    if !context.dir().join(CHAIN).exists() {
        return Ok(());
    }
    let dir = context.dir_of(Node);
    match Target::Local(dir.clone()).node()?.take_snapshot(v1::TakeSnapshotRequest {}).await {
        Ok(_) => Ok(()),
        Err(status) if is_unreachable(&status) => pulsar_node::take_snapshot(&dir, network)
            .context("the node does not answer, and its chain cannot be opened"),
        Err(status) => bail!("the node cannot take a snapshot: {}", Node.explain(&status)),
    }
}

pub fn restore(context: &Context, from: &Path) -> Result<Report> {
    let (dir, manifest) = (context.dir(), from.join(MANIFEST));
    ensure!(manifest.exists(), "{} holds no {MANIFEST}; name a backup", from.display());
    let Manifest { time, files: expected, .. } = input::read_versioned(&manifest)?;
    ensure!(
        names_in(dir)?.iter().all(|name| name == "lost+found"),
        "{} is not empty, and a restore replaces nothing; name a new directory with --dir",
        dir.display()
    );

    let staging = staging_in(dir)?;
    let (found, _) = copy_kept(from, CHAIN, staging.path())?;
    let differs = |name: &&String| found.get(*name) != expected.get(*name);
    if let Some(name) = expected.keys().chain(found.keys()).find(differs) {
        bail!("{} is not as it was backed up; use another backup", from.join(name).display());
    }
    let bridge = staging.path().join("bridge");
    let has_bridge = bridge.exists();
    if has_bridge {
        pulsar_bridge::disarm_restored(&bridge)?;
    }
    // Nothing runs without the network file, so it comes last.
    let mut names = names_in(staging.path())?;
    names.sort_by_key(|name| name == NETWORK_FILE);
    for name in names {
        publish(&staging.path().join(&name), &dir.join(&name))?;
    }

    let keys = KeyStore::new(&context.dir_of(Node));
    let pools = keys.pools()?;
    let mut notes = vec!["Stop the old machine for good, then run `pulsar run`.".to_owned()];
    notes.extend(pools.iter().map(|pool| rekeying_note(&keys, *pool)));
    if has_bridge {
        notes.push(format!(
            "Run `pulsar swap recover` for swaps begun after {}. A market is closed until `pulsar \
             maker open`.",
            date(time)
        ));
    }
    let report = Report::from(json!({"dir": dir, "time": time, "pools": pools}));
    Ok(notes.into_iter().fold(report, Report::note))
}

/// The backup does not know what the old machine signed afterwards, perhaps with a fast clock. A
/// revocation makes all of that harmless, so it comes before the new key.
fn rekeying_note(keys: &KeyStore, pool: PoolId) -> String {
    let counter = keys.certificate(pool).ok().flatten().map_or(0, |old| old.grant.counter);
    format!(
        "Once the node is synced, void the old machine's key: `pulsar pool revoke {pool} --counter \
         {}`, or far higher if the pool has come near that counter since the backup. When that is \
         in a block, give the pool a new key: `pulsar pool certify {pool}`. If no other pool makes \
         blocks, see \"Moving to another machine\" in docs/pools.md.",
        crate::pool::voiding_counter(counter)
    )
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
fn copy_kept(from: &Path, chain: &str, to: &Path) -> Result<(Digests, u64)> {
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
