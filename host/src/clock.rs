//! The time of day: the system's, or on regtest a file that every process reads.

use std::fmt;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::file::stage_beside;
use crate::{FileError, read_trimmed};

const DAMAGED: &str = "expected `offset SECONDS` or `frozen TIME`; write one that shows a time no \
                       earlier than the newest block's";

/// The system's time since the Unix epoch.
pub fn system_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// Where a process reads the time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Clock {
    /// The system clock. The only choice outside regtest.
    System,
    /// A file that holds a [`ClockSetting`].
    Regtest(PathBuf),
}

impl Clock {
    /// The Unix time in seconds, which is also the current slot.
    pub fn now(&self) -> Result<u64, FileError> {
        match self {
            Self::System => Ok(system_time().as_secs()),
            Self::Regtest(path) => Ok(ClockSetting::read(path)?.now()),
        }
    }
}

/// The contents of a regtest clock file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClockSetting {
    /// Runs with the system clock, this many seconds ahead of it.
    Offset(i64),
    /// Stays at this Unix time.
    Frozen(u64),
}

impl ClockSetting {
    /// The Unix time that this setting shows.
    pub fn now(self) -> u64 {
        match self {
            Self::Offset(seconds) => system_time().as_secs().saturating_add_signed(seconds),
            Self::Frozen(time) => time,
        }
    }

    /// The same kind of clock, showing `time`.
    pub fn showing(self, time: u64) -> Self {
        match self {
            Self::Offset(_) => {
                Self::Offset(time.wrapping_sub(system_time().as_secs()).cast_signed())
            }
            Self::Frozen(_) => Self::Frozen(time),
        }
    }

    /// Reads a clock file.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let read = || {
            let setting = match read_trimmed(path)?.split_once(' ') {
                Some(("offset", seconds)) => seconds.parse().ok().map(Self::Offset),
                Some(("frozen", time)) => time.parse().ok().map(Self::Frozen),
                _ => None,
            };
            setting.ok_or_else(|| io::Error::other(DAMAGED))
        };
        read().map_err(FileError::at("read the regtest clock", path))
    }

    /// Replaces a clock file atomically. It is not synced, as it changes with every generated block.
    pub fn write(self, path: &Path) -> Result<(), FileError> {
        let write = || {
            let mut staged = stage_beside(path)?;
            writeln!(staged.as_file_mut(), "{self}")?;
            staged.persist(path)?;
            Ok(())
        };
        write().map_err(FileError::at("write the regtest clock", path))
    }
}

impl fmt::Display for ClockSetting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Offset(seconds) => write!(f, "offset {seconds}"),
            Self::Frozen(time) => write!(f, "frozen {time}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_regtest_clock_shows_what_its_file_says() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("clock");
        let clock = Clock::Regtest(path.clone());
        assert!(clock.now().is_err());

        ClockSetting::Frozen(1).showing(77).write(&path).unwrap();
        assert_eq!(clock.now().unwrap(), 77);

        ClockSetting::Offset(0).showing(1_000).write(&path).unwrap();
        assert!(matches!(ClockSetting::read(&path).unwrap(), ClockSetting::Offset(..0)));
        assert!((1_000..1_000_000).contains(&clock.now().unwrap()));
    }
}
