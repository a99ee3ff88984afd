//! Loopback ports that stay a network's own for as long as its directory exists.
//!
//! They lie below the range that systems hand out to outgoing connections, and each is claimed in
//! a folder that all of a user's networks share, so not even a stopped network loses one.

use std::fs;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_host::{DirectoryLock, FileError, create_private_dir};
use rand::Rng;
use rustix::process::getuid;

const RANGE: Range<u16> = 20_000..32_000;

/// Claims `N` free ports until `owner`, a file or directory that must exist, is deleted.
pub fn claim<const N: usize>(owner: &Path) -> Result<[u16; N]> {
    // This ignores `TMPDIR`, which may differ between two networks that must share the registry.
    let registry = format!("/tmp/pulsar-regtest-ports-{}", getuid().as_raw());
    // Each user has a registry of their own, so a random start makes it unlikely that two users
    // choose the same ports.
    let start = rand::thread_rng().gen_range(RANGE);
    claim_among(Path::new(&registry), (start..RANGE.end).chain(RANGE.start..start), owner)
}

fn claim_among<const N: usize>(
    registry: &Path,
    mut candidates: impl Iterator<Item = u16>,
    owner: &Path,
) -> Result<[u16; N]> {
    create_private_dir(registry)?;
    let found = registry.symlink_metadata().map_err(FileError::at("read", registry))?;
    let ours = found.is_dir() && found.uid() == getuid().as_raw();
    ensure!(ours, "{} is not a directory of this user; remove it", registry.display());
    let _lock = DirectoryLock::acquire(registry)?;
    for claim in fs::read_dir(registry).map_err(FileError::at("read", registry))?.flatten() {
        if !claim.path().exists() {
            fs::remove_file(claim.path()).map_err(FileError::at("remove", &claim.path()))?;
        }
    }
    let claim_of = |port: u16| registry.join(port.to_string());
    let mut ports = [0; N];
    for port in &mut ports {
        *port = candidates
            .find(|&port| !claim_of(port).exists() && is_free(port))
            .context("no loopback port is free; delete the directories of old regtest networks")?;
        symlink(owner, claim_of(*port)).map_err(FileError::at("create", &claim_of(*port)))?;
    }
    Ok(ports)
}

fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_is_taken_while_its_owner_exists_or_someone_listens() {
        let [registry, first, second] = [(); 3].map(|()| tempfile::tempdir().unwrap());
        let busy = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let [a, b] = claim(registry.path()).unwrap();
        let candidates = [busy.local_addr().unwrap().port(), a, b];
        let claim = |owner: &Path| claim_among::<1>(registry.path(), candidates.into_iter(), owner);

        assert_eq!(claim(first.path()).unwrap(), [a]);
        assert_eq!(claim(second.path()).unwrap(), [b]);
        assert!(claim(second.path()).is_err());
        drop(first);
        // Another test's child may hold our probe of the port between its fork and its exec.
        let freed = (0..1_000_000).find_map(|_| claim(second.path()).ok());
        assert_eq!(freed, Some([a]));
    }
}
