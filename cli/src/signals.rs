//! Stopping cleanly on a signal. Both programs of this package use this file.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::exit::exit;

/// From this call on, SIGTERM and Ctrl-C cancel the returned token instead of ending the process.
/// The third such signal still ends it at once. It must be called inside a Tokio runtime.
pub fn shutdown() -> io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let token = CancellationToken::new();
    let stop = token.clone();
    tokio::spawn(async move {
        for _ in 0..3 {
            tokio::select! {
                _ = terminate.recv() => stop.cancel(),
                _ = interrupt.recv() => stop.cancel(),
            }
        }
        exit(1);
    });
    Ok(token)
}
