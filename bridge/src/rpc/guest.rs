//! Strangers' connections, bounded in number and in age.
//!
//! Without a bound, a counterparty could use up the bridge's file descriptors and so keep it from
//! its own chains until a time-out had passed.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Sleep;
use tokio_stream::{Stream, StreamExt};
use tonic::transport::server::{Connected, TcpConnectInfo};

use super::throttle::Throttle;

const MAX_GUESTS: usize = 256;

/// A connection serves one quote or one opening, so none needs to last.
const STAY: Duration = Duration::from_secs(60);

pub struct Guest {
    stream: TcpStream,
    deadline: Pin<Box<Sleep>>,
    _seat: OwnedSemaphorePermit,
}

/// The connections that are let in. The others are closed at once.
pub fn guests(listener: TcpListener) -> impl Stream<Item = io::Result<Guest>> {
    let seats = Arc::new(Semaphore::new(MAX_GUESTS));
    let mut throttle = Throttle::new(Instant::now());
    pulsar_proto::accept(listener).filter_map(move |stream| {
        let allowed = throttle.allows(stream.peer_addr().ok()?.ip(), Instant::now());
        let _seat = seats.clone().try_acquire_owned().ok().filter(|_| allowed)?;
        Some(Ok(Guest { stream, deadline: Box::pin(tokio::time::sleep(STAY)), _seat }))
    })
}

impl Guest {
    fn while_welcome<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        match self.deadline.as_mut().poll(cx) {
            Poll::Ready(()) => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
            Poll::Pending => io(Pin::new(&mut self.stream), cx),
        }
    }
}

impl AsyncRead for Guest {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.get_mut().while_welcome(cx, |stream, cx| stream.poll_read(cx, buf))
    }
}

impl AsyncWrite for Guest {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.get_mut().while_welcome(cx, |stream, cx| stream.poll_write(cx, buf))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().while_welcome(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.get_mut().while_welcome(cx, AsyncWrite::poll_shutdown)
    }
}

impl Connected for Guest {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};
    use std::pin::pin;

    use tokio::io::AsyncReadExt;
    use tokio::net::TcpSocket;

    use super::*;

    async fn listen() -> (SocketAddr, TcpListener) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        (listener.local_addr().unwrap(), listener)
    }

    /// From one of several loopback addresses, so that no one address is throttled.
    async fn connect(to: SocketAddr, index: usize) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((IpAddr::from([127, 0, 0, 1 + index as u8 % 4]), 0).into()).unwrap();
        socket.connect(to).await.unwrap()
    }

    #[tokio::test]
    async fn a_silent_guest_is_shown_out() {
        let (address, listener) = listen().await;
        let _silent = connect(address, 0).await;
        let mut guest = pin!(guests(listener)).next().await.unwrap().unwrap();
        guest.deadline.as_mut().reset(tokio::time::Instant::now());
        assert_eq!(guest.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_connection_beyond_the_cap_is_closed_until_another_ends() {
        let (address, listener) = listen().await;
        let (mut guests, mut open) = (pin!(guests(listener)), Vec::new());
        for index in 0..MAX_GUESTS {
            open.push((connect(address, index).await, guests.next().await.unwrap().unwrap()));
        }
        let mut beyond = connect(address, 0).await;
        tokio::select! {
            _ = guests.next() => panic!("a connection beyond the cap was let in"),
            end = beyond.read_u8() => assert_eq!(end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof),
        }

        open.pop();
        let next = connect(address, 0).await;
        let guest = guests.next().await.unwrap().unwrap();
        assert_eq!(guest.stream.peer_addr().unwrap(), next.local_addr().unwrap());
    }
}
