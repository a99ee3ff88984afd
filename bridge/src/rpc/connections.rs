//! Strangers' connections, bounded in number and in age.
//!
//! Without a bound, a counterparty could use up the bridge's file descriptors and so keep it from
//! its own chains until a time-out had passed. A newcomer always gets in: the oldest connection of
//! the group that holds most makes room for it.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use pulsar_proto::Interruptible;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tonic::transport::server::{Connected, TcpConnectInfo};

use super::origin::{Origin, Roster};

const MAX_CONNECTIONS: usize = 256;

/// The connections that are accepted, each for `max_age` or until it must make room.
pub fn limited(
    listener: TcpListener,
    max_age: Duration,
) -> impl Stream<Item = io::Result<Interruptible<TcpConnectInfo>>> {
    let connections = Arc::new(Connections {
        open: Mutex::new(Roster::new()),
        slots: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
        max_age,
    });
    let numbered = pulsar_proto::accept(listener).zip(futures::stream::iter(0..));
    numbered.filter_map(move |(stream, number)| connections.clone().admit(stream, number)).map(Ok)
}

struct Connections {
    /// A connection is evicted by dropping its sender.
    open: Mutex<Roster<oneshot::Sender<()>>>,
    /// An evicted connection keeps its slot until it has noticed, so a flood cannot outrun the bound.
    slots: Arc<Semaphore>,
    max_age: Duration,
}

impl Connections {
    async fn admit(
        self: Arc<Self>,
        stream: TcpStream,
        number: u64,
    ) -> Option<Interruptible<TcpConnectInfo>> {
        let evicted = self.make_room(number, Origin::new(stream.peer_addr().ok()?.ip()));
        let listing = Listing { connections: self.clone(), number };
        let slot = self.slots.clone().acquire_owned().await.ok()?;
        let (info, deadline) = (stream.connect_info(), tokio::time::sleep(self.max_age));
        Some(Interruptible::new(stream, info, async move {
            let _held = (listing, slot);
            tokio::select! {
                () = deadline => io::ErrorKind::TimedOut,
                _ = evicted => io::ErrorKind::ConnectionAborted,
            }
        }))
    }

    /// Lists a new connection. The result completes when that one is evicted in its turn.
    fn make_room(&self, number: u64, from: Origin) -> oneshot::Receiver<()> {
        let (keep, evicted) = oneshot::channel();
        let mut open = self.open.lock();
        open.insert(number, from, keep);
        if open.len() > MAX_CONNECTIONS {
            open.remove_max_by_key(|number, _, load| (load, Reverse(number)));
        }
        evicted
    }
}

/// Takes a connection off the list when it ends.
struct Listing {
    connections: Arc<Connections>,
    number: u64,
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.connections.open.lock().remove(self.number);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, SocketAddr};

    use futures::FutureExt;
    use futures::stream::BoxStream;
    use tokio::io::AsyncReadExt;
    use tokio::net::TcpSocket;

    use super::*;

    const HOUR: Duration = Duration::from_secs(3_600);

    type Accepted = Interruptible<TcpConnectInfo>;

    struct Server {
        address: SocketAddr,
        incoming: BoxStream<'static, io::Result<Accepted>>,
        /// Both ends of each connection, the oldest first.
        open: Vec<(TcpStream, Accepted)>,
    }

    impl Server {
        async fn new(max_age: Duration) -> Self {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            Self { address, incoming: limited(listener, max_age).boxed(), open: Vec::new() }
        }

        /// Lets in a connection from 127.0.0.`host`. Returns the index of one that ended for it.
        async fn admit(&mut self, host: u8) -> Option<usize> {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind((IpAddr::from([127, 0, 0, host]), 0).into()).unwrap();
            let client = socket.connect(self.address).await.unwrap();
            let mut ended = None;
            let accepted = loop {
                let reads = self.open.iter_mut().map(|(_, accepted)| accepted.read_u8().boxed());
                let reads = Vec::from_iter(reads.chain([std::future::pending().boxed()]));
                let (end, index) = tokio::select! {
                    biased;
                    (end, index, _) = futures::future::select_all(reads) => (end, index),
                    accepted = self.incoming.next() => break accepted.unwrap().unwrap(),
                };
                assert_eq!(end.unwrap_err().kind(), io::ErrorKind::ConnectionAborted);
                assert_eq!(ended.replace(index), None, "two connections ended for one");
                self.open.remove(index);
            };
            self.open.push((client, accepted));
            ended
        }
    }

    #[tokio::test]
    async fn a_silent_connection_is_closed_at_its_greatest_age() {
        let mut server = Server::new(Duration::ZERO).await;
        server.admit(1).await;
        assert_eq!(server.open[0].1.read_u8().await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn beyond_the_cap_the_address_that_holds_most_loses_its_oldest_connection() {
        let mut server = Server::new(HOUR).await;
        assert_eq!(server.admit(1).await, None);
        for _ in 1..MAX_CONNECTIONS {
            assert_eq!(server.admit(2).await, None);
        }
        // The very oldest is the only one of its address, and stays whoever comes.
        for host in [3, 2, 2, 1] {
            assert_eq!(server.admit(host).await, Some(1));
        }

        server.open.pop();
        assert_eq!(server.admit(2).await, None);
        assert_eq!(server.admit(2).await, Some(1));
    }
}
