//! The peer-to-peer layer. `docs/network.md` describes it, and lists its bounds.
//!
//! [`protocol`] decides what to say. The rest of this module connects it to libp2p.

mod address;
mod bans;
mod book;
mod files;
mod protocol;
mod session;
mod switchboard;
#[cfg(test)]
mod tests;
mod transport;
mod wire;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use libp2p::noise;
use parking_lot::Mutex;
use pulsar_consensus::StorageError;
use pulsar_proto::v1;
use tokio::net::TcpListener;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::MissedTickBehavior;
use tokio_util::sync::CancellationToken;

use self::address::Address;
use self::book::{Book, Source};
use self::protocol::{Now, Protocol};
use self::session::{Delivery, Inbox};
use self::switchboard::{Change, Line, Switchboard};
use self::transport::Credentials;
use self::wire::{Hello, Message, Received};
use crate::core::Core;
use crate::shared::{PeerReport, Shared, Unavailable};
use crate::{Config, NodeError};

const TICK: Duration = Duration::from_millis(100);
const SAVE_MILLIS: u64 = 5_000;

/// Talks to peers until `shutdown`.
pub(crate) async fn run(
    shared: Arc<Shared>,
    dir: &Path,
    config: &Config,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    let key = files::identity(dir)?;
    let own_id = key.public().to_peer_id();
    let (listeners, sockets) = listen(config).await?;
    let own = sockets.iter().map(|socket| Address { id: Some(own_id), ..(*socket).into() });
    let own_addresses: Vec<_> = own.map(|address| address.to_string()).collect();
    tracing::info!(addresses = own_addresses.join(" "), "listening for peers");

    let credentials = Credentials {
        noise: noise::Config::new(&key).map_err(|error| NodeError::Peers(error.to_string()))?,
        hello: Hello {
            genesis: shared.network.genesis_id(),
            port: sockets.first().map(SocketAddr::port),
            agent: concat!("pulsar/", env!("CARGO_PKG_VERSION")).into(),
        },
    };
    let cache = shared.read(|core| Ok(Arc::clone(core.chain.signature_cache()))).await;
    let cache = cache.map_err(|error| NodeError::Peers(error.to_string()))?;
    let (inbox, deliveries) = Inbox::new(shared.network.clone(), cache);
    let book = open_book(dir, config, &shared.network.file().boot_nodes)?;
    let mut driver = Driver {
        board: Switchboard::new(own_id, credentials, book, inbox),
        protocol: Arc::default(),
        started: Instant::now(),
        shared,
        own_addresses,
        saved: (Vec::new(), 0),
    };
    shutdown.run_until_cancelled(driver.run(dir, listeners, deliveries)).await;
    driver.save_addresses(dir);
    Ok(())
}

fn parse(setting: &str, text: &str) -> Result<Address, NodeError> {
    Address::parse(text).ok_or_else(|| {
        NodeError::Peers(format!(
            "`{text}` in {setting} is not a peer's address; write it like /ip4/127.0.0.1/tcp/9641 \
             or /dns/HOST/tcp/9641/p2p/ID"
        ))
    })
}

async fn listen(config: &Config) -> Result<(Vec<TcpListener>, Vec<SocketAddr>), NodeError> {
    let mut bound = (Vec::new(), Vec::new());
    for text in &config.listen {
        let address = parse("node.listen", text)?;
        let failed = |error| {
            NodeError::Peers(format!(
                "cannot listen for peers on {address}: {error}; change node.listen"
            ))
        };
        let listener =
            TcpListener::bind((address.host.as_str(), address.port)).await.map_err(failed)?;
        bound.1.push(listener.local_addr().map_err(failed)?);
        bound.0.push(listener);
    }
    Ok(bound)
}

fn open_book(dir: &Path, config: &Config, boot_nodes: &[String]) -> Result<Book, NodeError> {
    let discover = config.discover.unwrap_or(!boot_nodes.is_empty());
    let mut book = Book::new(discover);
    for text in &config.peers {
        book.add(parse("node.peers", text)?, Source::Operator);
    }
    if discover {
        for text in boot_nodes {
            // The file is the founder's, and one slip in it must not stop every node.
            match parse("the network's boot_nodes", text) {
                Ok(address) => book.add(address, Source::Boot),
                Err(error) => tracing::warn!("a boot node is skipped: {error}"),
            }
        }
        for socket in files::addresses(dir)? {
            book.add(socket.into(), Source::Peer(None));
        }
    }
    Ok(book)
}

struct Driver {
    shared: Arc<Shared>,
    board: Switchboard,
    /// Shared with the thread that holds the core, and locked only under the core's lock or
    /// between steps.
    protocol: Arc<Mutex<Protocol>>,
    started: Instant,
    own_addresses: Vec<String>,
    /// The addresses on disk, and when to look at them again.
    saved: (Vec<SocketAddr>, u64),
}

impl Driver {
    async fn run(
        &mut self,
        dir: &Path,
        listeners: Vec<TcpListener>,
        mut deliveries: UnboundedReceiver<Delivery>,
    ) {
        let mut incoming =
            futures::stream::select_all(listeners.into_iter().map(pulsar_proto::accept));
        let mut changed = self.shared.subscribe();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut batch = Vec::new();
            tokio::select! {
                Some(delivery) = deliveries.recv() => batch.push(delivery),
                Some(Ok(outcome)) = self.board.tasks.join_next() => self.board.finish(outcome, self.millis()),
                Some(tcp) = incoming.next() => {
                    if let Ok(socket) = tcp.peer_addr() {
                        self.board.accept(tcp, socket);
                    }
                    continue;
                }
                _ = changed.changed() => {}
                _ = ticks.tick() => self.board.tick(self.millis()),
            }
            batch.extend(std::iter::from_fn(|| deliveries.try_recv().ok()));
            if let Err(error) = self.turn(batch).await {
                // A message may be lost, so every conversation starts afresh.
                tracing::warn!("cannot attend to peers: {error}");
                self.board.close_all(self.millis());
                tokio::time::sleep(10 * TICK).await;
            }
            if self.millis() >= self.saved.1 {
                self.save_addresses(dir);
            }
        }
    }

    /// Deals with at most one message from each peer, then with the blocks that are ready.
    async fn turn(&mut self, batch: Vec<Delivery>) -> Result<(), Unavailable> {
        for Delivery { key, received, .. } in &batch {
            if let Ok(Received::Other(Message::Addresses(addresses))) = received {
                self.board.learn(*key, addresses);
            }
        }
        let changes = std::mem::take(&mut self.board.changes);
        self.step(move |protocol, core, now| {
            for change in changes {
                match change {
                    Change::Opened { key, chosen } => protocol.connect(core, key, chosen, now),
                    Change::Chosen(key) => protocol.choose(key),
                    Change::Closed(key) => protocol.disconnect(key),
                }
            }
            for Delivery { key, received, done } in batch {
                let start = Instant::now();
                protocol.receive(core, key, received, now)?;
                done.send(start.elapsed()).ok();
            }
            protocol.advance(core, now)
        })
        .await?;
        if self.protocol.lock().can_import() {
            self.step(Protocol::import).await?;
        }
        Ok(())
    }

    /// Runs the protocol on the core, does what it asks, and tells the rest of the node.
    async fn step(
        &mut self,
        work: impl FnOnce(&mut Protocol, &mut Core, Now) -> Result<(), StorageError> + Send + 'static,
    ) -> Result<(), Unavailable> {
        // The time is that of the messages, so a long wait for the core makes no peer look late.
        let (protocol, millis) = (Arc::clone(&self.protocol), self.millis());
        let step = self.shared.write(move |core, slot| {
            let (mut protocol, now) = (protocol.lock(), Now { slot, millis });
            work(&mut protocol, core, now)?;
            Ok((protocol.sync_progress(&core.chain, now), protocol.is_far_behind(&core.chain, now)))
        });
        let (sync, far_behind) = step.await?;
        let actions = self.protocol.lock().take_actions();
        for action in actions {
            self.board.perform(action, millis);
        }
        self.board.forget_departed(|key| self.protocol.lock().may_ban(key));
        *self.shared.report.lock() = PeerReport { peers: self.list_peers(), sync, far_behind };
        Ok(())
    }

    fn list_peers(&self) -> v1::ListPeersResponse {
        let protocol = self.protocol.lock();
        let describe = |(key, line): (_, &Line)| {
            let peer = protocol.peer(key)?;
            Some(v1::Peer {
                id: line.id.to_string(),
                address: Address::from(line.socket).to_string(),
                inbound: line.dialled.is_none(),
                height: peer.height(),
                penalty: peer.penalty() as u32,
                agent: line.hello.agent.clone(),
            })
        };
        v1::ListPeersResponse {
            peers: self
                .board
                .lines
                .iter()
                .filter_map(|(key, line)| describe((*key, line)))
                .collect(),
            own_id: self.board.own_id.to_string(),
            own_addresses: self.own_addresses.clone(),
        }
    }

    /// Keeps the addresses that work, so that a restart does not depend on the boot nodes.
    fn save_addresses(&mut self, dir: &Path) {
        let proven: Vec<_> = self.board.book.proven().collect();
        if self.board.book.discovers()
            && !proven.is_empty()
            && proven != self.saved.0
            && let Err(error) = files::save_addresses(dir, &proven)
        {
            tracing::warn!("{error}");
        }
        self.saved = (proven, self.millis() + SAVE_MILLIS);
    }

    fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}
