//! Where a node's database is. It has two places, so that a chain from a snapshot can be built
//! beside the one in use, and take over by one write.

use std::path::{Path, PathBuf};

use pulsar_consensus::StorageError;
use pulsar_host::write_private;
use rocksdb::{DB, Env};

use super::database::failed;
use super::tuning;

/// The names of the two places, in the node's directory.
const NAMES: [&str; 2] = ["chain", "chain-b"];

/// The format of a store that lacks old blocks, or Bitcoin's. The first release refuses it.
pub(crate) const PARTIAL_FORMAT: u32 = 2;

/// One of the two places.
#[derive(Clone)]
pub(crate) struct Location {
    pub(super) env: Env,
    pub(super) path: PathBuf,
    /// The file that states the format, unless the database is in memory.
    format_file: Option<PathBuf>,
}

impl Location {
    /// The first place in a node's directory.
    pub(crate) fn in_directory(dir: &Path, format_file: PathBuf) -> Result<Self, StorageError> {
        let env = Env::new().map_err(failed)?;
        Ok(Self { env, path: dir.join(NAMES[0]), format_file: Some(format_file) })
    }

    /// A place on any file system, such as RocksDB's `Env::mem_env`.
    #[cfg(test)]
    pub(crate) fn at(env: &Env, path: &Path) -> Self {
        Self { env: env.clone(), path: path.to_owned(), format_file: None }
    }

    pub(super) fn other(&self) -> Self {
        let name = NAMES[usize::from(!self.path.ends_with(NAMES[1]))];
        Self { path: self.path.with_file_name(name), ..self.clone() }
    }

    pub(super) fn has_database(&self) -> bool {
        let current = || self.path.join("CURRENT").exists();
        match self.format_file {
            // A damaged database must fail to open, and not be taken for none.
            Some(_) => current(),
            None => DB::list_cf(&tuning::database(&self.env), &self.path).is_ok(),
        }
    }

    pub(super) fn destroy(&self) -> Result<(), StorageError> {
        match &self.format_file {
            // RocksDB's own way leaves files behind if a crash interrupted the last try.
            Some(_) => match std::fs::remove_dir_all(&self.path) {
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    Err(StorageError(format!("cannot remove {}: {error}", self.path.display())))
                }
                _ => Ok(()),
            },
            None => DB::destroy(&tuning::database(&self.env), &self.path).map_err(failed),
        }
    }

    /// Makes the directory state [`PARTIAL_FORMAT`]. Call it before the write that needs it.
    pub(super) fn mark_partial(&self) -> Result<(), StorageError> {
        let text = format!("{PARTIAL_FORMAT}\n");
        match &self.format_file {
            Some(file) if std::fs::read(file).is_ok_and(|found| found == text.as_bytes()) => Ok(()),
            Some(file) => {
                write_private(file, text.as_bytes()).map_err(|e| StorageError(e.to_string()))
            }
            None => Ok(()),
        }
    }
}
