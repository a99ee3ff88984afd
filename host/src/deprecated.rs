//! Released names that have been replaced.

/// The released name of [`DirectoryLock`](crate::DirectoryLock).
#[deprecated = "use `DirectoryLock`"]
pub type Lock = crate::DirectoryLock;
