//! Accepts connections without busy-looping on errors, and without using up the process's file
//! descriptors.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use pulsar_host::descriptor_limit;
use tokio::net::{TcpListener, TcpStream};

/// The wait after a failed accept. The connection stays queued, so the next would fail at once.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// A recurring problem is logged again only after it has been absent for this long.
const LOG_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// Accepts the connections to a public listener, and sets `TCP_NODELAY` on each.
///
/// The stream never ends, and pauses after a failed accept. A connection that would take one of the
/// last quarter of the process's descriptors is closed at once, because files and outgoing calls
/// need those.
pub fn accept(listener: TcpListener) -> impl Stream<Item = TcpStream> + Send + Unpin {
    accept_with_reserve(listener, 4)
}

/// Like [`accept`], but keeps the last `1 / parts` of the descriptors free.
pub(crate) fn accept_with_reserve(
    listener: TcpListener,
    parts: u64,
) -> impl Stream<Item = TcpStream> + Send + Unpin {
    let attempts = stream::poll_fn(move |cx| listener.poll_accept(cx).map(Some));
    let mut shortage_log = LogLimiter::default();
    retrying(attempts).filter_map(move |(stream, _)| {
        // The system assigns the lowest free descriptor, so all those below this one are in use.
        let (in_use, limit) = (u64::from(stream.as_raw_fd().unsigned_abs()), descriptor_limit());
        let has_room = in_use < limit - limit / parts;
        if !has_room && shortage_log.should_log() {
            tracing::warn!(
                "new connections are closed, since most of the {limit} descriptors are in use; \
                 raise the limit on open files"
            );
        }
        // It fails only for a connection that has ended already.
        stream.set_nodelay(true).ok();
        std::future::ready(has_room.then_some(stream))
    })
}

/// Yields the attempts that succeed, and pauses after a failure on our side.
fn retrying<T: Send + 'static>(
    attempts: impl Stream<Item = io::Result<T>> + Send + Unpin + 'static,
) -> impl Stream<Item = T> + Send + Unpin {
    let state = (attempts, LogLimiter::default());
    Box::pin(stream::unfold(state, |(mut attempts, mut failure_log)| async move {
        loop {
            match attempts.next().await? {
                Ok(connection) => return Some((connection, (attempts, failure_log))),
                // No pause here, or one caller that aborts its connections could delay all the
                // others.
                Err(error) if is_callers_fault(&error) => {}
                Err(error) => {
                    if failure_log.should_log() {
                        tracing::warn!("cannot accept a connection: {error}; trying every second");
                    }
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
    }))
}

fn is_callers_fault(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}

/// Limits the logging of a problem that comes in bursts to the start of each burst.
#[derive(Default)]
pub(crate) struct LogLimiter(Option<Instant>);

impl LogLimiter {
    /// Records an occurrence, and returns whether it starts a new burst.
    pub fn should_log(&mut self) -> bool {
        self.0.replace(Instant::now()).is_none_or(|last| last.elapsed() > LOG_AGAIN_AFTER)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn only_a_failure_of_our_own_is_followed_by_a_pause() {
        let aborted = Err(ErrorKind::ConnectionAborted.into());
        let exhausted = Err(io::Error::other("too many open files"));
        let mut accepted = retrying(stream::iter([aborted, Ok(1), exhausted, Ok(2)]));
        assert_eq!(accepted.next().now_or_never(), Some(Some(1)));
        assert_eq!(accepted.next().now_or_never(), None);
        assert_eq!(accepted.next().await, Some(2));
    }
}
