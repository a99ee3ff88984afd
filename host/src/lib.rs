//! What a Pulsar process takes from its machine: the clock and durable files.
//!
//! A service locks its directory, and then keeps its state there in files that survive a crash and
//! that name the version of their format:
//!
//! ```
//! use std::collections::BTreeMap;
//!
//! use pulsar_host::{DirectoryLock, versioned, write_private};
//!
//! let dir = tempfile::tempdir()?;
//! let _lock = DirectoryLock::try_acquire(dir.path())?;
//! assert!(DirectoryLock::try_acquire(dir.path()).is_err(), "a second owner is refused");
//!
//! let (path, state) = (dir.path().join("state.json"), BTreeMap::from([("height", 7)]));
//! write_private(&path, versioned::encode(2, &state)?.as_bytes())?;
//!
//! // A release that knows only format 1 can tell its user to upgrade.
//! let older = versioned::decode::<BTreeMap<String, u64>>(1, &std::fs::read(&path)?);
//! assert!(matches!(older, Err(versioned::Unreadable::Newer(2))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod clock;
mod deprecated;
mod descriptors;
mod file;
mod lock;
mod text;
pub mod versioned;

pub use clock::{Clock, ClockSetting, system_time};
#[allow(deprecated)]
pub use deprecated::*;
pub use descriptors::{descriptor_limit, raise_descriptor_limit};
pub use file::{FileError, create_private_dir, read_optional, write_new_private, write_private};
pub use lock::{DirectoryLock, LockError};
pub use text::{TextError, decode_text, read_trimmed};
