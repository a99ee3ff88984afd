//! Noticing a clock that has jumped ahead (protocol section 5).

use std::time::Duration;

use super::idle::Idle;
use crate::keys::KeyStore;

const MAX_JUMP: Duration = Duration::from_secs(60 * 60);

/// The time of day and the elapsed time, read together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClockReading {
    pub wall: Duration,
    pub elapsed: Duration,
}

/// Stops the pools from signing, or from evolving their keys, while the clock has jumped ahead. A
/// jump is recorded on disk until it ends or is confirmed, so that a restart does not hide it.
#[derive(Clone)]
pub(super) struct ClockGuard {
    keys: KeyStore,
    /// The last reading that is known to be right.
    trusted: ClockReading,
    /// The time that the record on disk says the clock should show.
    recorded: Option<u64>,
    /// Why that record could not be read. It may have held a jump, so the clock must be confirmed.
    unreadable: Option<String>,
    /// Whether the last write failed.
    unwritable: bool,
}

impl ClockGuard {
    pub(super) fn new(keys: KeyStore, now: ClockReading) -> Self {
        let (recorded, unreadable) = match keys.time_before_jump() {
            Ok(recorded) => (recorded, None),
            Err(error) => (Some(0), Some(error.to_string())),
        };
        let wall = recorded.map_or(now.wall, Duration::from_secs);
        Self {
            keys,
            trusted: ClockReading { wall, ..now },
            recorded,
            unreadable,
            unwritable: false,
        }
    }

    /// Why the clock is not to be trusted.
    pub(super) fn problem(&self, now: ClockReading) -> Option<Idle> {
        let jumped = self.has_jumped(now).then_some(Idle::ClockJumped);
        self.unreadable.clone().map(Idle::ClockRecordUnreadable).or(jumped)
    }

    pub(super) fn confirm(&mut self, now: ClockReading) {
        (self.trusted, self.unreadable) = (now, None);
        self.record(now);
    }

    /// Brings the disk up to date. After a failure the next call tries again.
    pub(super) fn record(&mut self, now: ClockReading) {
        let due = self.has_jumped(now).then(|| self.expected(now).as_secs());
        let minute = |time: Option<u64>| time.map(|seconds| seconds / 60);
        if self.unreadable.is_none() && minute(due) != minute(self.recorded) {
            let written = self.keys.set_time_before_jump(due);
            match &written {
                Ok(()) => self.recorded = due,
                Err(error) if !self.unwritable => tracing::warn!("{error}"),
                Err(_) => {}
            }
            self.unwritable = written.is_err();
        }
    }

    /// Whether the time of day has gained an hour on elapsed time.
    fn has_jumped(&self, now: ClockReading) -> bool {
        now.wall >= self.expected(now).saturating_add(MAX_JUMP)
    }

    fn expected(&self, now: ClockReading) -> Duration {
        self.trusted.wall.saturating_add(now.elapsed.saturating_sub(self.trusted.elapsed))
    }
}
