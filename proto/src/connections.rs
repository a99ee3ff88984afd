//! The connections to a private API, bounded so that idle ones never keep out a new caller.
//!
//! Those that have shown a token are counted apart, so that strangers push out only each other.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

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

/// What the listener knows of a connection. Each of its requests carries one as an extension.
#[derive(Clone, Default)]
pub(crate) struct Caller {
    /// The place of its last call with a good token among all such calls, or 0.
    last_call: Arc<AtomicU64>,
    evicted: CancellationToken,
    closed: CancellationToken,
}

impl Caller {
    pub fn note_authenticated_call(&self) {
        static CALLS: AtomicU64 = AtomicU64::new(1);
        self.last_call.store(CALLS.fetch_add(1, Ordering::Relaxed), Ordering::Relaxed);
    }

    fn last_call(&self) -> u64 {
        self.last_call.load(Ordering::Relaxed)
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
        let mut kind = Vec::from_iter(self.open.iter().map(|caller| (caller.last_call(), caller)));
        kind.retain(|&(last_call, _)| (last_call > 0) == authenticated);
        kind.sort_by_key(|&(last_call, _)| last_call);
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
        self.get_mut().unless_evicted(cx, |stream, cx| stream.poll_read(cx, buf))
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
