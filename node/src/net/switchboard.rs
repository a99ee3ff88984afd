//! The open connections: making them, limiting them and ending them.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use libp2p::PeerId;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use super::address::{Address, host_of};
use super::bans::Bans;
use super::book::Book;
use super::protocol::{Action, PeerKey};
use super::session::{Inbox, Outbox};
use super::transport::{Connection, Credentials, Failure};
use super::wire::{Hello, Message};

const MAX_INBOUND: usize = 64;
/// Inbound connections that are still in their handshake.
const MAX_PENDING: usize = 64;
/// Inbound connections from one public address, pending ones included.
const MAX_PER_HOST: usize = 4;
/// A connection that ends sooner counts as a failed dial.
const SETTLED_MILLIS: u64 = 2_000;
const GOSSIP_MILLIS: u64 = 600_000;

/// Who started a connection.
pub(super) enum Opening {
    Dialled(Address),
    Accepted(SocketAddr),
}

/// How a task of the switchboard has ended.
#[expect(clippy::large_enum_variant, reason = "one is made for each connection")]
pub(super) enum Outcome {
    Handshake(Opening, Result<Connection, Failure>),
    Session(PeerKey, io::Result<()>),
}

/// What the protocol must be told.
pub(super) enum Change {
    Opened {
        key: PeerKey,
        chosen: bool,
    },
    /// A peer that connected to us has turned out to be a named one.
    Chosen(PeerKey),
    Closed(PeerKey),
}

pub(super) struct Line {
    pub id: PeerId,
    pub socket: SocketAddr,
    pub hello: Hello,
    pub dialled: Option<Address>,
    /// We dialled it, or it is a named peer whose own connection took the place of ours.
    chosen: bool,
    outbox: Outbox,
    opened: u64,
    next_gossip: u64,
}

impl Line {
    /// Where an inbound peer says that it listens.
    fn listener(&self) -> Option<SocketAddr> {
        self.hello
            .port
            .filter(|_| self.dialled.is_none())
            .map(|port| (self.socket.ip(), port).into())
    }
}

pub(super) struct Switchboard {
    pub own_id: PeerId,
    pub book: Book,
    pub lines: BTreeMap<PeerKey, Line>,
    pub tasks: JoinSet<Outcome>,
    pub changes: Vec<Change>,
    credentials: Arc<Credentials>,
    inbox: Inbox,
    bans: Bans,
    /// Who was on each connection that has ended, for as long as it can lead to a ban.
    departed: BTreeMap<PeerKey, (PeerId, SocketAddr)>,
    pending: Vec<SocketAddr>,
    next_key: PeerKey,
}

impl Switchboard {
    pub(super) fn new(own_id: PeerId, credentials: Credentials, book: Book, inbox: Inbox) -> Self {
        Self {
            own_id,
            book,
            lines: BTreeMap::new(),
            tasks: JoinSet::new(),
            changes: Vec::new(),
            credentials: Arc::new(credentials),
            inbox,
            bans: Bans::default(),
            departed: BTreeMap::new(),
            pending: Vec::new(),
            next_key: 0,
        }
    }

    /// Dials whoever is due, and passes addresses on.
    pub(super) fn tick(&mut self, now: u64) {
        let rng = &mut rand::thread_rng();
        self.bans.expire(now);
        let is_taken = |id: &PeerId| {
            *id == self.own_id
                || self.lines.values().any(|line| line.id == *id)
                || self.bans.has_id(id)
        };
        for address in self.book.due(is_taken, now, rng) {
            let credentials = Arc::clone(&self.credentials);
            self.tasks.spawn(async move {
                let result = credentials.dial(&address).await;
                Outcome::Handshake(Opening::Dialled(address), result)
            });
        }

        let listeners: Vec<_> = self.lines.values().filter_map(Line::listener).collect();
        for line in self.lines.values_mut().filter(|line| now >= line.next_gossip) {
            let addresses = self.book.sample(line.socket, listeners.iter().copied(), rng);
            line.outbox.send(&Message::Addresses(addresses));
            line.next_gossip = now + GOSSIP_MILLIS;
        }
    }

    /// Starts the handshake, or hangs up at once if a limit or a ban is in the way.
    pub(super) fn accept(&mut self, tcp: TcpStream, socket: SocketAddr) {
        let host = host_of(socket.ip());
        let sockets = self.inbound().map(|line| &line.socket).chain(&self.pending);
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
            Outcome::Handshake(Opening::Accepted(socket), credentials.accept(tcp).await)
        });
    }

    pub(super) fn finish(&mut self, outcome: Outcome, now: u64) {
        match outcome {
            Outcome::Session(key, Err(error)) => self.close(key, error, now),
            Outcome::Session(key, Ok(())) => self.close(key, "it hung up", now),
            Outcome::Handshake(Opening::Accepted(socket), result) => {
                self.pending.retain(|other| *other != socket);
                match result {
                    Ok(connection) => self.open(connection, None, now),
                    Err(failure) => tracing::debug!(%socket, "refused a peer: {failure}"),
                }
            }
            Outcome::Handshake(Opening::Dialled(address), Ok(connection)) => {
                self.book.answered(&address, connection.socket, connection.id);
                self.open(connection, Some(address), now);
            }
            Outcome::Handshake(Opening::Dialled(address), Err(failure)) => {
                if self.book.is_news(&address, failure.to_string()) {
                    tracing::warn!(%address, "cannot connect to a peer: {failure}");
                }
                self.book.unanswered(&address, now);
            }
        }
    }

    /// Anyone can connect to us, so only the peers that we chose may name others.
    pub(super) fn learn(&mut self, key: PeerKey, addresses: &[SocketAddr]) {
        if let Some(line) = self.lines.get(&key).filter(|line| line.chosen) {
            self.book.learn(line.socket, addresses);
        }
    }

    pub(super) fn perform(&mut self, action: Action, now: u64) {
        match action {
            Action::Send(key, message) => {
                if self.lines.get(&key).is_some_and(|line| !line.outbox.send(&message)) {
                    self.close(key, "it stopped reading", now);
                }
            }
            Action::Drop(key, fault) => self.close(key, fault, now),
            Action::Ban(key, fault) => {
                self.close(key, &fault, now);
                let Some((id, socket)) = self.departed.remove(&key) else { return };
                tracing::warn!(peer = %id, %socket, "banned a peer: {fault}");
                self.bans.add(id, socket.ip(), now);
                if let Some((&again, _)) = self.lines.iter().find(|(_, line)| line.id == id) {
                    self.close(again, fault, now);
                }
            }
        }
    }

    /// Forgets who was on the ended connections that can no longer lead to a ban.
    pub(super) fn forget_departed(&mut self, may_ban: impl Fn(PeerKey) -> bool) {
        self.departed.retain(|key, _| may_ban(*key));
    }

    pub(super) fn close_all(&mut self, now: u64) {
        while let Some(&key) = self.lines.keys().next() {
            self.close(key, "the node could not attend to it", now);
        }
    }

    fn inbound(&self) -> impl Iterator<Item = &Line> {
        self.lines.values().filter(|line| line.dialled.is_none())
    }

    fn open(&mut self, connection: Connection, dialled: Option<Address>, now: u64) {
        let Connection { id, socket, hello, muxer, stream } = connection;
        // When two nodes dial each other, both keep the connection that the lower id made.
        let twin = self.lines.iter().find(|(_, line)| line.id == id);
        let twin_stays = twin.is_some_and(|(_, twin)| {
            twin.dialled.is_some() != dialled.is_some()
                && twin.dialled.is_some() == (self.own_id < id)
        });
        let full = dialled.is_none() && twin.is_none() && self.inbound().count() >= MAX_INBOUND;
        let banned = self.bans.has_id(&id) || self.bans.has_ip(socket.ip());
        if id == self.own_id || twin_stays || full || banned {
            if let Some(address) = &dialled {
                self.book.release(address, twin_stays, now);
            }
            if self.book.is_named(id)
                && let Some((&key, twin)) = self.lines.iter_mut().find(|(_, line)| line.id == id)
            {
                twin.chosen = true;
                self.changes.push(Change::Chosen(key));
            }
            return;
        }
        if let Some((&key, _)) = twin {
            self.close(key, "a second connection took over", now);
        }

        let key = self.next_key;
        self.next_key += 1;
        let (outbox, session) = self.inbox.open(key, muxer, stream);
        self.tasks.spawn(async move { Outcome::Session(key, session.await) });
        let chosen = dialled.is_some() || self.book.is_named(id);
        self.changes.push(Change::Opened { key, chosen });
        tracing::info!(peer = %id, %socket, inbound = dialled.is_none(), "connected to a peer");
        let line =
            Line { id, socket, hello, dialled, chosen, outbox, opened: now, next_gossip: now };
        self.book.learn(socket, line.listener().as_slice());
        self.lines.insert(key, line);
    }

    fn close(&mut self, key: PeerKey, reason: impl Display, now: u64) {
        let Some(line) = self.lines.remove(&key) else { return };
        tracing::info!(peer = %line.id, "lost a peer: {reason}");
        if let Some(address) = &line.dialled {
            self.book.release(address, now >= line.opened + SETTLED_MILLIS, now);
        }
        self.departed.insert(key, (line.id, line.socket));
        self.changes.push(Change::Closed(key));
    }
}
