//! One owning process for each store.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};

use crate::{FileError, create_private_dir};

/// Why a directory could not be locked.
#[derive(Debug, thiserror::Error)]
pub enum LockError {
    /// Another process holds the lock.
    #[error("{} is in use by another pulsar process; stop that process first", .0.display())]
    InUse(PathBuf),
    /// The lock file could not be opened.
    #[error(transparent)]
    File(#[from] FileError),
}

/// Exclusive use of a directory, until dropped or until the process ends in any way.
#[derive(Debug)]
pub struct Lock {
    _file: File,
}

impl Lock {
    /// Locks `dir`, creating it if needed, or fails at once.
    pub fn try_acquire(dir: &Path) -> Result<Self, LockError> {
        let file = open(dir)?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => Err(LockError::InUse(dir.to_owned())),
            Err(TryLockError::Error(cause)) => Err(FileError::at("lock", dir)(cause).into()),
        }
    }

    /// Locks `dir`, creating it if needed, and waits for the present holder.
    pub fn acquire(dir: &Path) -> Result<Self, FileError> {
        let file = open(dir)?;
        file.lock().map_err(FileError::at("lock", dir))?;
        Ok(Self { _file: file })
    }
}

fn open(dir: &Path) -> Result<File, FileError> {
    create_private_dir(dir)?;
    let path = dir.join(".lock");
    File::options().create(true).append(true).open(&path).map_err(FileError::at("open", &path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_has_one_holder_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let held = Lock::try_acquire(dir.path()).unwrap();
        assert!(matches!(Lock::try_acquire(dir.path()), Err(LockError::InUse(_))));
        drop(held);
        Lock::try_acquire(dir.path()).unwrap();
    }
}
