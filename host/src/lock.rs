//! One owning process for each store.

use std::fs::File;
use std::io::{self, ErrorKind};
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
///
/// It locks both the directory and the file `.lock` in it, and one of the two is enough. The file
/// is needed because earlier releases lock only that, and NFS cannot lock a directory. The
/// directory is needed because the file can be deleted, unreadable, or impossible to create on a
/// full disk.
#[derive(Debug)]
pub struct DirectoryLock {
    held: Vec<File>,
}

impl DirectoryLock {
    /// Locks `dir`, creating it if needed, or fails at once.
    pub fn try_acquire(dir: &Path) -> Result<Self, LockError> {
        Self::take(dir, |file| Ok(file.try_lock()?)).map_err(|error| match error.cause.kind() {
            ErrorKind::WouldBlock => LockError::InUse(dir.to_owned()),
            _ => error.into(),
        })
    }

    /// Locks `dir`, creating it if needed, and waits for the present holder.
    pub fn acquire(dir: &Path) -> Result<Self, FileError> {
        Self::take(dir, File::lock)
    }

    fn take(dir: &Path, lock: impl Fn(&File) -> io::Result<()>) -> Result<Self, FileError> {
        create_private_dir(dir)?;
        let path = dir.join(".lock");
        let file = File::options().create(true).append(true).open(&path);
        let mut taken = Self { held: Vec::new() };
        let mut failure = None;
        for opened in [File::open(dir), file.or_else(|_| File::open(&path))] {
            match opened.and_then(|file| lock(&file).map(|()| file)) {
                Ok(file) => taken.held.push(file),
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => {
                    return Err(FileError::at("lock", dir)(cause));
                }
                Err(cause) => failure = Some(cause),
            }
        }
        match failure {
            Some(cause) if taken.held.is_empty() => Err(FileError::at("lock", dir)(cause)),
            _ => Ok(taken),
        }
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        // Closing is not enough: a child process that is just starting has copies of the files.
        for file in &self.held {
            file.unlock().ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_has_one_holder_at_a_time() {
        let dir = tempfile::tempdir().unwrap();
        let held = DirectoryLock::try_acquire(dir.path()).unwrap();
        assert!(matches!(DirectoryLock::try_acquire(dir.path()), Err(LockError::InUse(_))));
        drop(held);
        DirectoryLock::try_acquire(dir.path()).unwrap();
    }

    #[test]
    fn a_lock_file_that_is_deleted_or_cannot_be_made_changes_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join(".lock");
        std::os::unix::fs::symlink("no/such/file", &file).unwrap();
        let _held = DirectoryLock::try_acquire(dir.path()).unwrap();
        assert!(matches!(DirectoryLock::try_acquire(dir.path()), Err(LockError::InUse(_))));
        std::fs::remove_file(file).unwrap();
        assert!(matches!(DirectoryLock::try_acquire(dir.path()), Err(LockError::InUse(_))));
    }

    #[test]
    fn a_copy_of_its_descriptors_does_not_keep_a_lock_that_was_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let lock = DirectoryLock::try_acquire(dir.path()).unwrap();
        let _copies = Vec::from_iter(lock.held.iter().map(|file| file.try_clone().unwrap()));
        drop(lock);
        DirectoryLock::try_acquire(dir.path()).unwrap();
    }

    #[test]
    fn a_holder_of_the_file_alone_is_respected() {
        let dir = tempfile::tempdir().unwrap();
        let file = File::create(dir.path().join(".lock")).unwrap();
        file.lock().unwrap();
        assert!(matches!(DirectoryLock::try_acquire(dir.path()), Err(LockError::InUse(_))));
    }
}
