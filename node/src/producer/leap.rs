//! Noticing a clock that has leapt ahead (protocol section 5).

use std::time::Duration;

use crate::keys::{KeyError, KeyStore};

const LEAP: Duration = Duration::from_secs(60 * 60);

/// The time of day and the elapsed time, read together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub wall: Duration,
    pub elapsed: Duration,
}

/// A leap is kept on disk for as long as it lasts, so that a restart does not confirm it.
pub(super) struct LeapGuard {
    keys: KeyStore,
    trusted: Reading,
    /// What the disk says that the time should be.
    recorded: Option<u64>,
}

impl LeapGuard {
    pub(super) fn new(keys: KeyStore, now: Reading) -> Result<Self, KeyError> {
        let recorded = keys.time_before_leap()?;
        let wall = recorded.map_or(now.wall, Duration::from_secs);
        Ok(Self { keys, trusted: Reading { wall, ..now }, recorded })
    }

    /// Whether the time of day has gained an hour on elapsed time.
    pub(super) fn has_leapt(&self, now: Reading) -> bool {
        now.wall >= self.expected(now).saturating_add(LEAP)
    }

    pub(super) fn confirm(&mut self, now: Reading) {
        self.trusted = now;
        self.record(now);
    }

    /// Brings the disk up to date. After a failure the next call tries again.
    pub(super) fn record(&mut self, now: Reading) {
        let due = self.has_leapt(now).then(|| self.expected(now).as_secs());
        let minute = |time: Option<u64>| time.map(|seconds| seconds / 60);
        if minute(due) != minute(self.recorded) {
            match self.keys.set_time_before_leap(due) {
                Ok(()) => self.recorded = due,
                Err(error) => tracing::warn!("{error}"),
            }
        }
    }

    fn expected(&self, now: Reading) -> Duration {
        self.trusted.wall.saturating_add(now.elapsed.saturating_sub(self.trusted.elapsed))
    }
}
