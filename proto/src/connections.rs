//! The connections to a private API, bounded so that idle ones never keep out a new caller.
//!
//! Those that have shown a token are counted apart, so that strangers push out only each other.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use pulsar_host::descriptor_limit;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::{CancellationToken, DropGuard, WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

use crate::accept::{Trouble, accept_sparing};

/// The most connections without a token, and with one, where descriptors are plenty.
const MAX_ANONYMOUS: u64 = 512;
const MAX_AUTHENTICATED: u64 = 4_096;

/// How long to wait for an evicted connection to give up its descriptor.
const CLOSING: Duration = Duration::from_secs(1);

/// The token that a connection has shown.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    ReadOnly,
    Admin,
}

/// What the listener knows of a connection. Each of its requests carries one as an extension.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    /// Its token, and when it was last heard from. The lowest of these is closed first, so a
    /// monitor that leaks connections does not cut off the anchor's feed.
    standing: Arc<Mutex<Option<(Access, Instant)>>>,
    evicted: CancellationToken,
    closed: CancellationToken,
}

impl Caller {
    pub fn note_call(&self, access: Access) {
        *self.standing() = Some((access, Instant::now()));
    }

    /// A stream is one call, however long it stays busy.
    fn note_traffic(&self) {
        if let Some((_, heard)) = &mut *self.standing() {
            *heard = Instant::now();
        }
    }

    fn standing(&self) -> MutexGuard<'_, Option<(Access, Instant)>> {
        self.standing.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A connection whose reads and writes fail once it is evicted.
pub(crate) struct Evictable {
    stream: TcpStream,
    caller: Caller,
    evicted: Pin<Box<WaitForCancellationFutureOwned>>,
    _closed: DropGuard,
}

/// Never ends, and never yields an error.
pub(crate) fn bounded(listener: TcpListener) -> impl Stream<Item = io::Result<Evictable>> {
    // Public listeners spare a quarter, so the operator still gets in while those are full.
    let state = (accept_sparing(listener, 8), Table::default());
    stream::unfold(state, |(mut incoming, mut table)| async move {
        let stream = incoming.next().await?;
        let limit = descriptor_limit();
        table.make_room(false, (limit / 8).clamp(1, MAX_ANONYMOUS)).await;
        table.make_room(true, (limit / 4).clamp(1, MAX_AUTHENTICATED)).await;
        Some((Ok(table.add(stream)), (incoming, table)))
    })
}

#[derive(Default)]
struct Table {
    /// Oldest first.
    open: Vec<Caller>,
    crowding: Trouble,
}

impl Table {
    /// Closes the longest idle connections of one kind, until there are fewer than `most`.
    async fn make_room(&mut self, authenticated: bool, most: u64) {
        self.open.retain(|caller| !caller.closed.is_cancelled());
        let mut kind = Vec::from_iter(self.open.iter().map(|caller| (*caller.standing(), caller)));
        kind.retain(|(standing, _)| standing.is_some() == authenticated);
        kind.sort_by_key(|&(standing, _)| standing);
        for (_, caller) in kind.iter().take((kind.len() + 1).saturating_sub(most as usize)) {
            if self.crowding.is_new() {
                tracing::warn!("the API has too many connections, so the idlest are closed");
            }
            caller.evicted.cancel();
            tokio::time::timeout(CLOSING, caller.closed.cancelled()).await.ok();
        }
    }

    fn add(&mut self, stream: TcpStream) -> Evictable {
        let caller = Caller::default();
        self.open.push(caller.clone());
        Evictable {
            stream,
            evicted: Box::pin(caller.evicted.clone().cancelled_owned()),
            _closed: caller.closed.clone().drop_guard(),
            caller,
        }
    }
}

impl Evictable {
    fn unless_evicted<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match self.evicted.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into())),
            Poll::Pending => io(Pin::new(&mut self.stream), cx),
        }
    }
}

impl AsyncRead for Evictable {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let read = this.unless_evicted(cx, |stream, cx| stream.poll_read(cx, buf));
        if read.is_ready() {
            this.caller.note_traffic();
        }
        read
    }
}

impl AsyncWrite for Evictable {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().unless_evicted(cx, |stream, cx| stream.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().unless_evicted(cx, |stream, cx| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().unless_evicted(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().unless_evicted(cx, AsyncWrite::poll_shutdown)
    }
}

impl Connected for Evictable {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn readers_and_then_the_longest_silent_are_closed_first() {
        let [feed, command, monitor] =
            [Access::Admin, Access::Admin, Access::ReadOnly].map(|access| {
                let caller = Caller::default();
                caller.note_call(access);
                caller
            });
        feed.note_traffic();
        let callers = [feed, command, monitor];
        let mut table = Table { open: callers.to_vec(), ..Table::default() };
        for (most, expected) in [(3, [false, false, true]), (2, [false, true, true])] {
            table.make_room(true, most).await;
            assert_eq!(callers.each_ref().map(|caller| caller.evicted.is_cancelled()), expected);
        }
    }
}
