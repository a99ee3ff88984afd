//! Noticing a clock that has leapt ahead (protocol section 5).

use std::time::Duration;

use super::Idle;
use crate::keys::KeyStore;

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
    /// Why the disk could not be read. It may have told of a leap, so the clock needs confirming.
    unreadable: Option<String>,
    /// Whether the last write failed.
    unwritable: bool,
}

impl LeapGuard {
    pub(super) fn new(keys: KeyStore, now: Reading) -> Self {
        let (recorded, unreadable) = match keys.time_before_leap() {
            Ok(recorded) => (recorded, None),
            Err(error) => (Some(0), Some(error.to_string())),
        };
        let wall = recorded.map_or(now.wall, Duration::from_secs);
        Self { keys, trusted: Reading { wall, ..now }, recorded, unreadable, unwritable: false }
    }

    /// Why the clock is not to be trusted.
    pub(super) fn doubt(&self, now: Reading) -> Option<Idle> {
        let leapt = self.has_leapt(now).then_some(Idle::ClockLeapt);
        self.unreadable.clone().map(Idle::LeapUnreadable).or(leapt)
    }

    pub(super) fn confirm(&mut self, now: Reading) {
        (self.trusted, self.unreadable) = (now, None);
        self.record(now);
    }

    /// Brings the disk up to date. After a failure the next call tries again.
    pub(super) fn record(&mut self, now: Reading) {
        let due = self.has_leapt(now).then(|| self.expected(now).as_secs());
        let minute = |time: Option<u64>| time.map(|seconds| seconds / 60);
        if self.unreadable.is_none() && minute(due) != minute(self.recorded) {
            let written = self.keys.set_time_before_leap(due);
            match &written {
                Ok(()) => self.recorded = due,
                Err(error) if !self.unwritable => tracing::warn!("{error}"),
                Err(_) => {}
            }
            self.unwritable = written.is_err();
        }
    }

    /// Whether the time of day has gained an hour on elapsed time.
    fn has_leapt(&self, now: Reading) -> bool {
        now.wall >= self.expected(now).saturating_add(LEAP)
    }

    fn expected(&self, now: Reading) -> Duration {
        self.trusted.wall.saturating_add(now.elapsed.saturating_sub(self.trusted.elapsed))
    }
}
