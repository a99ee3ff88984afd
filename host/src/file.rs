//! Files that only their owner can read. They are replaced atomically, so a crash leaves either the
//! old contents or the new.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// An I/O error that names its file.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {}: {cause}", path.display())]
pub struct FileError {
    /// What was tried, as a verb.
    pub action: &'static str,
    /// The file or directory.
    pub path: PathBuf,
    /// The operating system's answer.
    pub cause: io::Error,
}

impl FileError {
    /// An adapter for `map_err`.
    pub fn at(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self { action, path: path.to_owned(), cause }
    }
}

/// Creates a directory, and any missing parents, for the owner alone.
pub fn create_private_dir(path: &Path) -> Result<(), FileError> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(path)
        .map_err(FileError::at("create", path))
}

/// Reads a file that may not exist yet.
pub fn read_optional(path: &Path) -> Result<Option<Vec<u8>>, FileError> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some).map_err(FileError::at("read", path)),
    }
}

/// Replaces a file atomically, and returns once the new contents are on disk.
pub fn write_private(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    write_then(path, contents, |staged| Ok(staged.persist(path)?))
}

/// Like [`write_private`], but refuses to replace a file. For seeds and keys.
pub fn write_new_private(path: &Path, contents: &[u8]) -> Result<(), FileError> {
    write_then(path, contents, |staged| Ok(staged.persist_noclobber(path)?))
}

fn write_then(
    path: &Path,
    contents: &[u8],
    publish: impl FnOnce(NamedTempFile) -> io::Result<File>,
) -> Result<(), FileError> {
    let write = || {
        let mut staged = stage_beside(path)?;
        staged.as_file_mut().write_all(contents)?;
        staged.as_file().sync_all()?;
        publish(staged)?;
        File::open(directory_of(path))?.sync_all()
    };
    write().map_err(FileError::at("write", path))
}

/// Creates a temporary file. Its random name is left out of errors, so that a repeated fault gives
/// the same message and is logged once.
pub(crate) fn stage_beside(path: &Path) -> io::Result<NamedTempFile> {
    let create = |name: &Path| File::options().write(true).create_new(true).mode(0o600).open(name);
    tempfile::Builder::new().make_in(directory_of(path), create)
}

fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_private_file_is_replaced_whole_and_only_its_owner_reads_it() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        assert_eq!(read_optional(&path).unwrap(), None);
        write_private(&path, b"a long first version").unwrap();
        write_private(&path, b"second").unwrap();
        assert_eq!(read_optional(&path).unwrap().unwrap(), b"second");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_failure_reads_the_same_each_time() {
        let dir = tempfile::tempdir().unwrap();
        let fail = || write_private(&dir.path().join("no/file"), b"").unwrap_err().to_string();
        assert_eq!(fail(), fail());
    }

    #[test]
    fn a_new_file_never_replaces_an_old_one() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("seed");
        write_new_private(&path, b"first").unwrap();
        let error = write_new_private(&path, b"second").unwrap_err();
        assert_eq!(error.cause.kind(), io::ErrorKind::AlreadyExists);
        assert_eq!(fs::read(&path).unwrap(), b"first");
    }
}
