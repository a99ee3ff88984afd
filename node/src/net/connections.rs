//! The connection manager: it dials, accepts, limits and closes connections.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use libp2p::PeerId;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::address::{Address, host_of};
use super::address_book::AddressBook;
use super::bans::Bans;
use super::protocol::{Action, PeerKey};
use super::session::{Inbox, Outbox};
use super::transport::{Credentials, Failure, UpgradedConnection};
use super::wire::{Features, Hello, Message};

const MAX_INBOUND: usize = 64;
/// Inbound connections that are still in their handshake.
const MAX_PENDING: usize = 64;
/// Inbound connections from one public address, pending ones included.
const MAX_PER_HOST: usize = 4;
/// A connection that ends sooner counts as a failed dial.
const MIN_UPTIME_MILLIS: u64 = 2_000;
const GOSSIP_MILLIS: u64 = 600_000;

/// Which side started a connection.
pub(super) enum Direction {
    Outbound(Address),
    Inbound(SocketAddr),
}

/// The result of one of the connection manager's tasks.
#[expect(clippy::large_enum_variant, reason = "one is made for each connection")]
pub(super) enum TaskOutcome {
    Handshake(Direction, Result<UpgradedConnection, Failure>),
    Session(PeerKey, io::Result<()>),
}

/// A change to the set of connections, which the driver passes on to the protocol.
pub(super) enum Change {
    Opened {
        key: PeerKey,
        outbound_or_manual: bool,
        features: Features,
    },
    /// An inbound peer has turned out to be a manual peer or a boot node.
    Manual(PeerKey),
    Closed(PeerKey),
}

/// An open connection to a peer.
pub(super) struct Connection {
    pub id: PeerId,
    pub socket: SocketAddr,
    pub hello: Hello,
    pub dialled: Option<Address>,
    /// True if we dialled the peer, or if it is a manual peer or boot node that dialled us.
    outbound_or_manual: bool,
    outbox: Outbox,
    opened: u64,
    next_gossip: u64,
}

impl Connection {
    /// The address on which an inbound peer says that it listens.
    fn listen_address(&self) -> Option<SocketAddr> {
        self.hello
            .port
            .filter(|_| self.dialled.is_none())
            .map(|port| (self.socket.ip(), port).into())
    }
}

/// Owns the connections, and the tasks that run their handshakes and sessions.
pub(super) struct ConnectionManager {
    pub own_id: PeerId,
    pub book: AddressBook,
    pub connections: BTreeMap<PeerKey, Connection>,
    pub tasks: JoinSet<TaskOutcome>,
    pub changes: Vec<Change>,
    credentials: Arc<Credentials>,
    inbox: Inbox,
    bans: Bans,
    /// The identity and address of each closed connection, kept while it can still lead to a ban.
    closed: BTreeMap<PeerKey, (PeerId, SocketAddr)>,
    pending: Vec<SocketAddr>,
    next_key: PeerKey,
}

impl ConnectionManager {
    pub(super) fn new(
        own_id: PeerId,
        credentials: Credentials,
        book: AddressBook,
        inbox: Inbox,
    ) -> Self {
        Self {
            own_id,
            book,
            connections: BTreeMap::new(),
            tasks: JoinSet::new(),
            changes: Vec::new(),
            credentials: Arc::new(credentials),
            inbox,
            bans: Bans::default(),
            closed: BTreeMap::new(),
            pending: Vec::new(),
            next_key: 0,
        }
    }

    /// Dials the addresses that are due, and sends addresses to the peers that are due for them.
    pub(super) fn tick(&mut self, now: u64) {
        let rng = &mut rand::thread_rng();
        self.bans.expire(now);
        let is_taken = |id: &PeerId| {
            *id == self.own_id
                || self.connections.values().any(|connection| connection.id == *id)
                || self.bans.has_id(id)
        };
        for address in self.book.due(is_taken, now, rng) {
            let credentials = Arc::clone(&self.credentials);
            self.tasks.spawn(async move {
                let result = credentials.dial(&address).await;
                TaskOutcome::Handshake(Direction::Outbound(address), result)
            });
        }

        let listeners: Vec<_> =
            self.connections.values().filter_map(Connection::listen_address).collect();
        for connection in
            self.connections.values_mut().filter(|connection| now >= connection.next_gossip)
        {
            let addresses = self.book.sample(connection.socket, listeners.iter().copied(), rng);
            connection.outbox.send(&Message::Addresses(addresses));
            connection.next_gossip = now + GOSSIP_MILLIS;
        }
    }

    /// Starts the handshake, or closes the socket at once if a limit is reached or its address is
    /// banned.
    pub(super) fn accept(&mut self, tcp: TcpStream, socket: SocketAddr) {
        let host = host_of(socket.ip());
        let sockets = self.inbound().map(|connection| &connection.socket).chain(&self.pending);
        let from_host =
            sockets.filter(|other| host.is_some() && host_of(other.ip()) == host).count();
        if self.pending.len() >= MAX_PENDING
            || from_host >= MAX_PER_HOST
            || self.bans.has_ip(socket.ip())
        {
            return;
        }
        self.pending.push(socket);
        let credentials = Arc::clone(&self.credentials);
        self.tasks.spawn(async move {
            TaskOutcome::Handshake(Direction::Inbound(socket), credentials.accept(tcp).await)
        });
    }

    pub(super) fn finish(&mut self, outcome: TaskOutcome, now: u64) {
        match outcome {
            TaskOutcome::Session(key, Err(error)) => self.close(key, error, now),
            TaskOutcome::Session(key, Ok(())) => self.close(key, "it hung up", now),
            TaskOutcome::Handshake(Direction::Inbound(socket), result) => {
                self.pending.retain(|other| *other != socket);
                match result {
                    Ok(connection) => self.open(connection, None, now),
                    Err(failure) => tracing::debug!(%socket, "refused a peer: {failure}"),
                }
            }
            TaskOutcome::Handshake(Direction::Outbound(address), Ok(connection)) => {
                self.book.answered(&address, connection.socket, connection.id);
                self.open(connection, Some(address), now);
            }
            TaskOutcome::Handshake(Direction::Outbound(address), Err(failure)) => {
                if self.book.should_log_failure(&address, failure.to_string()) {
                    tracing::warn!(%address, "cannot connect to a peer: {failure}");
                }
                self.book.unanswered(&address, now);
            }
        }
    }

    /// Learns addresses from an outbound or manual peer. Those from other peers are ignored,
    /// because anyone can connect to us.
    pub(super) fn learn(&mut self, key: PeerKey, addresses: &[SocketAddr]) {
        if let Some(connection) =
            self.connections.get(&key).filter(|connection| connection.outbound_or_manual)
        {
            self.book.learn(connection.socket, addresses);
        }
    }

    pub(super) fn perform(&mut self, action: Action, now: u64) {
        match action {
            Action::Send(key, message) => {
                if let Some(connection) = self.connections.get(&key)
                    && !connection.outbox.send(&message)
                {
                    self.close(key, "it stopped reading", now);
                }
            }
            Action::Drop(key, fault) => self.close(key, fault, now),
            Action::Ban(key, fault) => {
                self.close(key, &fault, now);
                let Some((id, socket)) = self.closed.remove(&key) else { return };
                tracing::warn!(peer = %id, %socket, "banned a peer: {fault}");
                self.bans.add(id, socket.ip(), now);
                if let Some((&again, _)) =
                    self.connections.iter().find(|(_, connection)| connection.id == id)
                {
                    self.close(again, fault, now);
                }
            }
        }
    }

    /// Forgets the closed connections that can no longer lead to a ban.
    pub(super) fn forget_closed(&mut self, may_ban: impl Fn(PeerKey) -> bool) {
        self.closed.retain(|key, _| may_ban(*key));
    }

    pub(super) fn close_all(&mut self, now: u64) {
        while let Some(&key) = self.connections.keys().next() {
            self.close(key, "the node could not attend to it", now);
        }
    }

    fn inbound(&self) -> impl Iterator<Item = &Connection> {
        self.connections.values().filter(|connection| connection.dialled.is_none())
    }

    fn open(&mut self, upgraded: UpgradedConnection, dialled: Option<Address>, now: u64) {
        let UpgradedConnection { id, socket, hello, muxer, stream } = upgraded;
        // When two nodes dial each other, both keep the connection that the lower id made.
        let existing = self.connections.iter().find(|(_, connection)| connection.id == id);
        let keep_existing = existing.is_some_and(|(_, existing)| {
            existing.dialled.is_some() != dialled.is_some()
                && existing.dialled.is_some() == (self.own_id < id)
        });
        let full = dialled.is_none() && existing.is_none() && self.inbound().count() >= MAX_INBOUND;
        let banned = self.bans.has_id(&id) || self.bans.has_ip(socket.ip());
        if id == self.own_id || keep_existing || full || banned {
            if let Some(address) = &dialled {
                self.book.release(address, keep_existing, now);
            }
            if self.book.is_configured(id)
                && let Some((&key, existing)) =
                    self.connections.iter_mut().find(|(_, connection)| connection.id == id)
            {
                existing.outbound_or_manual = true;
                self.changes.push(Change::Manual(key));
            }
            return;
        }
        if let Some((&key, _)) = existing {
            self.close(key, "a second connection took over", now);
        }

        let key = self.next_key;
        self.next_key += 1;
        let (outbox, session) = self.inbox.open(key, muxer, stream);
        self.tasks.spawn(async move { TaskOutcome::Session(key, session.await) });
        let outbound_or_manual = dialled.is_some() || self.book.is_configured(id);
        self.changes.push(Change::Opened {
            key,
            outbound_or_manual,
            features: hello.features.clone(),
        });
        tracing::info!(peer = %id, %socket, inbound = dialled.is_none(), "connected to a peer");
        let connection = Connection {
            id,
            socket,
            hello,
            dialled,
            outbound_or_manual,
            outbox,
            opened: now,
            next_gossip: now,
        };
        self.book.learn(socket, connection.listen_address().as_slice());
        self.connections.insert(key, connection);
    }

    fn close(&mut self, key: PeerKey, reason: impl Display, now: u64) {
        let Some(connection) = self.connections.remove(&key) else { return };
        tracing::info!(peer = %connection.id, "lost a peer: {reason}");
        if let Some(address) = &connection.dialled {
            self.book.release(address, now >= connection.opened + MIN_UPTIME_MILLIS, now);
        }
        self.closed.insert(key, (connection.id, connection.socket));
        self.changes.push(Change::Closed(key));
    }
}
