//! Accepting connections without spinning, and without taking a process's last descriptors.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use pulsar_host::descriptor_limit;
use tokio::net::{TcpListener, TcpStream};

/// The wait after a failed accept. The connection stays queued, so the next would fail at once.
const PAUSE: Duration = Duration::from_secs(1);

/// A trouble is logged again only after it has been absent for this long.
const QUIET: Duration = Duration::from_secs(60);

/// The connections to a listener that strangers can reach, with `TCP_NODELAY` set.
///
/// It never ends, and pauses after a failure. It closes a connection that would take one of the
/// last quarter of the process's descriptors, which files and outgoing calls need.
pub fn accept(listener: TcpListener) -> impl Stream<Item = TcpStream> + Send + Unpin {
    accept_sparing(listener, 4)
}

/// Like [`accept`], but leaves one in `parts` of the descriptors alone.
pub(crate) fn accept_sparing(
    listener: TcpListener,
    parts: u64,
) -> impl Stream<Item = TcpStream> + Send + Unpin {
    let attempts = stream::poll_fn(move |cx| listener.poll_accept(cx).map(Some));
    let mut shortage = Trouble::default();
    paced(attempts).filter_map(move |(stream, _)| {
        // The system hands out the lowest free number, so all below this one are in use.
        let (in_use, limit) = (u64::from(stream.as_raw_fd().unsigned_abs()), descriptor_limit());
        let has_room = in_use < limit - limit / parts;
        if !has_room && shortage.is_new() {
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

/// The attempts that succeed.
fn paced<T: Send + 'static>(
    attempts: impl Stream<Item = io::Result<T>> + Send + Unpin + 'static,
) -> impl Stream<Item = T> + Send + Unpin {
    let state = (attempts, Trouble::default());
    Box::pin(stream::unfold(state, |(mut attempts, mut failure)| async move {
        loop {
            match attempts.next().await? {
                Ok(connection) => return Some((connection, (attempts, failure))),
                // Otherwise one caller could make all the others wait.
                Err(error) if is_callers_fault(&error) => {}
                Err(error) => {
                    if failure.is_new() {
                        tracing::warn!("cannot accept a connection: {error}; trying every second");
                    }
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }))
}

fn is_callers_fault(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset)
}

/// Something that happens in bursts, of which only the start is worth a line in the log.
#[derive(Default)]
pub(crate) struct Trouble(Option<Instant>);

impl Trouble {
    /// Notes that it has happened, and tells whether that starts a burst.
    pub fn is_new(&mut self) -> bool {
        self.0.replace(Instant::now()).is_none_or(|last| last.elapsed() > QUIET)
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
        let mut accepted = paced(stream::iter([aborted, Ok(1), exhausted, Ok(2)]));
        assert_eq!(accepted.next().now_or_never(), Some(Some(1)));
        assert_eq!(accepted.next().now_or_never(), None);
        assert_eq!(accepted.next().await, Some(2));
    }
}
