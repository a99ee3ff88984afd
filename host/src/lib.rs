//! What a Pulsar process takes from its machine: the clock and durable files.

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
