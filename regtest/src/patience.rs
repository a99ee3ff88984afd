//! Waiting for other processes, with a deadline and a way out.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, ensure};
use tokio_util::sync::CancellationToken;

/// Ample for anything, even on a busy machine.
pub const DEADLINE: Duration = Duration::from_secs(120);

const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub struct Patience<'a> {
    interrupt: &'a CancellationToken,
    start: Instant,
    limit: Duration,
}

impl<'a> Patience<'a> {
    pub fn new(interrupt: &'a CancellationToken, limit: Duration) -> Self {
        Self { interrupt, start: Instant::now(), limit }
    }

    /// Pauses before the next attempt, or gives up with the `obstacle` of the last one.
    pub fn bear(&self, obstacle: Error) -> Result<()> {
        ensure!(!self.interrupt.is_cancelled(), "interrupted");
        let waited = self.start.elapsed();
        if waited > self.limit {
            return Err(obstacle.context(format!("gave up after {} s", waited.as_secs())));
        }
        thread::sleep((waited / 5).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        Ok(())
    }

    /// Repeats `attempt` until it succeeds.
    pub fn until<T>(self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match attempt() {
                Ok(result) => return Ok(result),
                Err(obstacle) => self.bear(obstacle)?,
            }
        }
    }
}
