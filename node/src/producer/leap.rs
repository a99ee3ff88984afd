//! Noticing a clock that has leapt ahead (protocol section 5).

use std::time::Duration;

const LEAP: Duration = Duration::from_secs(60 * 60);

/// The time of day and the elapsed time, read together.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Reading {
    pub wall: Duration,
    pub elapsed: Duration,
}

impl Reading {
    /// Whether the time of day has gained an hour on elapsed time since a `trusted` reading.
    pub(crate) fn has_leapt_since(self, trusted: Self) -> bool {
        self.wall >= trusted.wall + self.elapsed.saturating_sub(trusted.elapsed) + LEAP
    }
}
