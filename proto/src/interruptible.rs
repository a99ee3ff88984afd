//! A connection that can be ended after it has been handed to a gRPC server.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::future::{BoxFuture, MaybeDone};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_util::sync::DropGuard;
use tonic::transport::server::Connected;

/// A TCP stream whose reads and writes fail once a future has completed, so that the server that
/// owns it closes it. A listener uses this to enforce a connection limit or a maximum age.
pub struct Interruptible<I> {
    stream: TcpStream,
    info: I,
    interrupt: MaybeDone<BoxFuture<'static, io::ErrorKind>>,
    /// Called after each completed read.
    pub(crate) on_read: fn(&I),
    /// Dropped after the stream, and so signals that its descriptor is free.
    pub(crate) closed: Option<DropGuard>,
}

impl<I> Interruptible<I> {
    /// Wraps a stream. Each request on it carries a copy of `info` as an extension. When
    /// `interrupt` completes, its output becomes the error of every read and write.
    pub fn new(
        stream: TcpStream,
        info: I,
        interrupt: impl Future<Output = io::ErrorKind> + Send + 'static,
    ) -> Self {
        let interrupt = MaybeDone::Future(Box::pin(interrupt) as _);
        Self { stream, info, interrupt, on_read: |_| {}, closed: None }
    }

    fn unless_interrupted<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match (Pin::new(&mut self.interrupt).poll(cx), &self.interrupt) {
            (_, MaybeDone::Done(kind)) => Poll::Ready(Err((*kind).into())),
            _ => io(Pin::new(&mut self.stream), cx),
        }
    }
}

impl<I: Unpin> AsyncRead for Interruptible<I> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        let read = this.unless_interrupted(cx, |stream, cx| stream.poll_read(cx, buf));
        if read.is_ready() {
            (this.on_read)(&this.info);
        }
        read
    }
}

impl<I: Unpin> AsyncWrite for Interruptible<I> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().unless_interrupted(cx, |stream, cx| stream.poll_write(cx, buf))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().unless_interrupted(cx, |stream, cx| stream.poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().unless_interrupted(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().unless_interrupted(cx, AsyncWrite::poll_shutdown)
    }
}

impl<I: Clone + Send + Sync + 'static> Connected for Interruptible<I> {
    type ConnectInfo = I;

    fn connect_info(&self) -> I {
        self.info.clone()
    }
}
