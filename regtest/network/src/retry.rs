//! Polling other processes until a check passes, the time runs out, or the user interrupts.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Error, Result, ensure};
use tokio_util::sync::CancellationToken;

/// Longer than any one step should take, even on a busy machine.
pub const TIMEOUT: Duration = Duration::from_secs(120);

const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

pub struct Retry<'a> {
    interrupt: &'a CancellationToken,
    start: Instant,
    timeout: Duration,
}

impl<'a> Retry<'a> {
    pub fn new(interrupt: &'a CancellationToken, timeout: Duration) -> Self {
        Self { interrupt, start: Instant::now(), timeout }
    }

    /// Pauses before the next attempt, or gives up with the `error` of the last one.
    pub fn pause(&self, error: Error) -> Result<()> {
        ensure!(!self.interrupt.is_cancelled(), "interrupted");
        let waited = self.start.elapsed();
        if waited > self.timeout {
            return Err(error.context(format!("gave up after {} s", waited.as_secs())));
        }
        thread::sleep((waited / 5).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
        Ok(())
    }

    /// Repeats `attempt` until it succeeds.
    pub fn until<T>(self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match attempt() {
                Ok(result) => return Ok(result),
                Err(error) => self.pause(error)?,
            }
        }
    }
}
