//! The peer-to-peer layer. `docs/network.md` describes it, and lists its bounds.
//!
//! [`protocol`] is a state machine that decides which messages to send. [`connections`] opens,
//! limits and closes the libp2p connections, and the driver in this file passes events between the
//! two.

mod address;
mod address_book;
mod bans;
mod connections;
mod files;
mod protocol;
mod session;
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
use self::address_book::{AddressBook, Source};
use self::connections::{Change, Connection, ConnectionManager};
use self::protocol::{Now, Protocol};
use self::session::{Delivery, Inbox};
use self::transport::Credentials;
use self::wire::{Hello, Message, Received};
use crate::core::Core;
use crate::shared::{PeerReport, Shared, Unavailable};
use crate::{Config, NodeError};

const TICK: Duration = Duration::from_millis(100);
const SAVE_INTERVAL_MILLIS: u64 = 5_000;

/// Runs the peer layer until `shutdown` is cancelled.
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
    let book = open_address_book(dir, config, &shared.network.file().boot_nodes)?;
    let mut driver = Driver {
        manager: ConnectionManager::new(own_id, credentials, book, inbox),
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

fn open_address_book(
    dir: &Path,
    config: &Config,
    boot_nodes: &[String],
) -> Result<AddressBook, NodeError> {
    let discover = config.discover.unwrap_or(!boot_nodes.is_empty());
    let mut book = AddressBook::new(discover);
    for text in &config.peers {
        book.add(parse("node.peers", text)?, Source::Manual);
    }
    if discover {
        for text in boot_nodes {
            // The operator did not write the network file, and one typing error in it must not stop
            // every node of the network.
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
    manager: ConnectionManager,
    /// Shared with the blocking task that runs each step. It is locked only under the node state's
    /// lock, or between steps.
    protocol: Arc<Mutex<Protocol>>,
    started: Instant,
    own_addresses: Vec<String>,
    /// The addresses that were last saved, and the time of the next check for changes.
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
                Some(Ok(outcome)) = self.manager.tasks.join_next() => self.manager.finish(outcome, self.millis()),
                Some(tcp) = incoming.next() => {
                    if let Ok(socket) = tcp.peer_addr() {
                        self.manager.accept(tcp, socket);
                    }
                    continue;
                }
                _ = changed.changed() => {}
                _ = ticks.tick() => self.manager.tick(self.millis()),
            }
            batch.extend(std::iter::from_fn(|| deliveries.try_recv().ok()));
            if let Err(error) = self.turn(batch).await {
                // A message may have been lost, so close every connection and let the peers start
                // again.
                tracing::warn!("cannot attend to peers: {error}");
                self.manager.close_all(self.millis());
                tokio::time::sleep(10 * TICK).await;
            }
            if self.millis() >= self.saved.1 {
                self.save_addresses(dir);
            }
        }
    }

    /// Handles at most one message from each peer, then imports the blocks that are ready.
    async fn turn(&mut self, batch: Vec<Delivery>) -> Result<(), Unavailable> {
        for Delivery { key, received, .. } in &batch {
            if let Ok(Received::Other(Message::Addresses(addresses))) = received {
                self.manager.learn(*key, addresses);
            }
        }
        let changes = std::mem::take(&mut self.manager.changes);
        self.step(move |protocol, core, now| {
            for change in changes {
                match change {
                    Change::Opened { key, outbound_or_manual } => {
                        protocol.connect(core, key, outbound_or_manual, now)
                    }
                    Change::Manual(key) => protocol.mark_manual(key),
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

    /// Runs one step of the protocol, performs its actions, and publishes the peer report.
    async fn step(
        &mut self,
        work: impl FnOnce(&mut Protocol, &mut Core, Now) -> Result<(), StorageError> + Send + 'static,
    ) -> Result<(), Unavailable> {
        // The time is read before waiting for the lock, so that a long wait does not make a peer's
        // reply look late.
        let (protocol, millis) = (Arc::clone(&self.protocol), self.millis());
        let step = self.shared.write(move |core, slot| {
            let (mut protocol, now) = (protocol.lock(), Now { slot, millis });
            work(&mut protocol, core, now)?;
            Ok((protocol.sync_progress(&core.chain, now), protocol.is_far_behind(&core.chain, now)))
        });
        let (sync, far_behind) = step.await?;
        let actions = self.protocol.lock().take_actions();
        for action in actions {
            self.manager.perform(action, millis);
        }
        self.manager.forget_closed(|key| self.protocol.lock().may_ban(key));
        *self.shared.report.lock() = PeerReport { peers: self.list_peers(), sync, far_behind };
        Ok(())
    }

    fn list_peers(&self) -> v1::ListPeersResponse {
        let protocol = self.protocol.lock();
        let describe = |(key, connection): (_, &Connection)| {
            let peer = protocol.peer(key)?;
            Some(v1::Peer {
                id: connection.id.to_string(),
                address: Address::from(connection.socket).to_string(),
                inbound: connection.dialled.is_none(),
                height: peer.height(),
                penalty: peer.penalty() as u32,
                agent: connection.hello.agent.clone(),
            })
        };
        v1::ListPeersResponse {
            peers: self
                .manager
                .connections
                .iter()
                .filter_map(|(key, connection)| describe((*key, connection)))
                .collect(),
            own_id: self.manager.own_id.to_string(),
            own_addresses: self.own_addresses.clone(),
        }
    }

    /// Saves the reachable addresses, so that a restart does not depend on the boot nodes.
    fn save_addresses(&mut self, dir: &Path) {
        let reachable: Vec<_> = self.manager.book.reachable().collect();
        if self.manager.book.discovers()
            && !reachable.is_empty()
            && reachable != self.saved.0
            && let Err(error) = files::save_addresses(dir, &reachable)
        {
            tracing::warn!("{error}");
        }
        self.saved = (reachable, self.millis() + SAVE_INTERVAL_MILLIS);
    }

    fn millis(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}
