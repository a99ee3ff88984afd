//! Strangers' connections, bounded in number and in age.
//!
//! Without a bound, a counterparty could use up the bridge's file descriptors and so keep it from
//! its own chains until a time-out had passed.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pulsar_proto::Interruptible;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio_stream::{Stream, StreamExt};
use tonic::transport::server::{Connected, TcpConnectInfo};

use super::throttle::Throttle;

const MAX_CONNECTIONS: usize = 256;

/// The connections that are accepted, each for `max_age`. The others are closed at once.
pub fn limited(
    listener: TcpListener,
    max_age: Duration,
) -> impl Stream<Item = io::Result<Interruptible<TcpConnectInfo>>> {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut throttle = Throttle::new(Instant::now());
    pulsar_proto::accept(listener).filter_map(move |stream| {
        let allowed = throttle.allows(stream.peer_addr().ok()?.ip(), Instant::now());
        let slot = slots.clone().try_acquire_owned().ok().filter(|_| allowed)?;
        let (info, deadline) = (stream.connect_info(), tokio::time::sleep(max_age));
        Some(Ok(Interruptible::new(stream, info, async move {
            let _slot = slot;
            deadline.await;
            io::ErrorKind::TimedOut
        })))
    })
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};
    use std::pin::pin;

    use tokio::io::AsyncReadExt;
    use tokio::net::{TcpSocket, TcpStream};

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
    async fn a_silent_connection_is_closed_at_its_greatest_age() {
        let (address, listener) = listen().await;
        let _silent = connect(address, 0).await;
        let mut accepted = pin!(limited(listener, Duration::ZERO)).next().await.unwrap().unwrap();
        assert_eq!(accepted.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn a_connection_beyond_the_cap_is_closed_until_another_ends() {
        let (address, listener) = listen().await;
        let (mut incoming, mut open) =
            (pin!(limited(listener, Duration::from_secs(3_600))), Vec::new());
        for index in 0..MAX_CONNECTIONS {
            open.push((connect(address, index).await, incoming.next().await.unwrap().unwrap()));
        }
        let mut beyond = connect(address, 0).await;
        tokio::select! {
            _ = incoming.next() => panic!("a connection beyond the cap was let in"),
            end = beyond.read_u8() => assert_eq!(end.unwrap_err().kind(), io::ErrorKind::UnexpectedEof),
        }

        open.pop();
        let next = connect(address, 0).await;
        let accepted = incoming.next().await.unwrap().unwrap();
        assert_eq!(accepted.connect_info().remote_addr().unwrap(), next.local_addr().unwrap());
    }
}
