//! What a Pulsar process takes from its machine: the clock and durable files.

mod clock;
mod file;
mod lock;
pub mod versioned;

pub use clock::{Clock, ClockSetting, system_time};
pub use file::{FileError, create_private_dir, read_optional, write_new_private, write_private};
pub use lock::{Lock, LockError};
