//! The loop that joins the protocol to the connections, to the node's view and to its writer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::BoxFuture;
use futures::stream::FuturesOrdered;
use parking_lot::Mutex;
use pulsar_proto::v1;
use tokio::net::TcpListener;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::MissedTickBehavior;

use super::address::Address;
use super::connections::{Change, Connection, ConnectionManager};
use super::files;
use super::protocol::{Now, Outcome, PeerKey, Protocol};
use super::session::Delivery;
use super::wire::{Message, Received};
use crate::handle::{NodeHandle, PeerReport, Priority};
use crate::writer::Unavailable;

const TICK: Duration = Duration::from_millis(100);
const SAVE_INTERVAL_MILLIS: u64 = 5_000;

/// The outcome of a job, and how long the writer spent on it.
type Finished = Result<(Outcome, Duration), Unavailable>;

pub(super) struct Driver {
    node: Arc<NodeHandle>,
    manager: ConnectionManager,
    /// Shared with the blocking task that runs each turn. The two never use it at the same time.
    protocol: Arc<Mutex<Protocol>>,
    /// The protocol's jobs that the writer has yet to finish. The loop never waits for them.
    jobs: FuturesOrdered<BoxFuture<'static, Finished>>,
    /// The time that the writer has spent on each peer's items. It is added to the time of the
    /// peer's next message, so that its session is throttled for it.
    writer_time: BTreeMap<PeerKey, Duration>,
    started: Instant,
    own_addresses: Vec<String>,
    /// The addresses that were last saved, and the time of the next check for changes.
    saved: (Vec<SocketAddr>, u64),
}

impl Driver {
    pub(super) fn new(
        node: Arc<NodeHandle>,
        manager: ConnectionManager,
        own_addresses: Vec<String>,
    ) -> Self {
        let (protocol, jobs, writer_time, saved) = Default::default();
        Self {
            node,
            manager,
            protocol,
            jobs,
            writer_time,
            started: Instant::now(),
            own_addresses,
            saved,
        }
    }

    pub(super) async fn run(
        &mut self,
        dir: &Path,
        listeners: Vec<TcpListener>,
        mut deliveries: UnboundedReceiver<Delivery>,
    ) {
        let mut incoming =
            futures::stream::select_all(listeners.into_iter().map(pulsar_proto::accept));
        let mut changed = self.node.subscribe();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let (mut batch, mut finished) = (Vec::new(), None);
            tokio::select! {
                Some(delivery) = deliveries.recv() => batch.push(delivery),
                Some(Ok(outcome)) = self.manager.tasks.join_next() => self.manager.finish(outcome, self.millis()),
                Some(job) = self.jobs.next() => finished = Some(job),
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
            if let Err(error) = self.turn(finished, batch).await {
                // A message or an outcome may have been lost, so close every connection and start
                // again.
                tracing::warn!("cannot attend to peers: {error}");
                self.manager.close_all(self.millis());
                (self.protocol, self.jobs) = Default::default();
                tokio::time::sleep(10 * TICK).await;
            }
            if self.millis() >= self.saved.1 {
                self.save_addresses(dir);
            }
        }
    }

    /// Gives the protocol the outcome of a job and at most one message from each peer, all on one
    /// view. Then it performs the protocol's actions, queues its jobs and publishes the peer
    /// report.
    async fn turn(
        &mut self,
        finished: Option<Finished>,
        batch: Vec<Delivery>,
    ) -> Result<(), Unavailable> {
        let finished = finished.transpose()?;
        if let Some((Outcome::Submitted(submitted), took)) = &finished {
            *self.writer_time.entry(submitted.source.peer).or_default() += *took;
        }
        self.writer_time.retain(|key, _| self.manager.connections.contains_key(key));
        let mut deliveries = Vec::new();
        for delivery in batch {
            if let Ok(Received::Other(Message::Addresses(addresses))) = &delivery.received {
                self.manager.learn(delivery.key, addresses);
            }
            deliveries.push((self.writer_time.remove(&delivery.key).unwrap_or_default(), delivery));
        }

        let (protocol, changes) =
            (Arc::clone(&self.protocol), std::mem::take(&mut self.manager.changes));
        let now = Now { slot: self.node.now()?, millis: self.millis() };
        let turn = self.node.read_or_stop(move |view| {
            let mut protocol = protocol.lock();
            if let Some((outcome, _)) = finished {
                protocol.finish(view, outcome, now)?;
            }
            for change in changes {
                match change {
                    Change::Opened { key, outbound_or_manual, features } => {
                        protocol.connect(&view.chain, key, outbound_or_manual, features, now)
                    }
                    Change::Manual(key) => protocol.mark_manual(key),
                    Change::Closed(key) => protocol.disconnect(key),
                }
            }
            for (writer_time, Delivery { key, received, done }) in deliveries {
                // Reading a state is slow beside reading a block, and is throttled a third as much.
                let is_state = matches!(received, Ok(Received::Other(Message::GetBuckets { .. })));
                let start = Instant::now();
                protocol.receive(view, key, received, now)?;
                done.send(writer_time + start.elapsed() / if is_state { 3 } else { 1 }).ok();
            }
            protocol.advance(view, now)?;
            Ok((
                protocol.sync_progress(view, now),
                protocol.join_progress(now),
                protocol.warnings(view, now),
            ))
        });
        let (sync, join, warnings) = turn.await?;

        let mut protocol = self.protocol.lock();
        while let Some(job) = protocol.next_job() {
            self.jobs.push_back(Box::pin(self.node.write(Priority::Normal, |node, now| {
                let start = Instant::now();
                Ok((job.run(node, now)?, start.elapsed()))
            })));
        }
        for action in protocol.take_actions() {
            self.manager.perform(action, now.millis);
        }
        self.manager.forget_closed(|key| protocol.may_ban(key));
        let (peers, tips) = (self.list_peers(&protocol), protocol.claimed_tips());
        *self.node.report.lock() = PeerReport { peers, sync, join, tips, warnings };
        Ok(())
    }

    fn list_peers(&self, protocol: &Protocol) -> v1::ListPeersResponse {
        let describe = |(&key, connection): (_, &Connection)| {
            let peer = protocol.peer(key)?;
            Some(v1::Peer {
                id: connection.id.to_string(),
                address: Address::from(connection.socket).to_string(),
                inbound: connection.dialled.is_none(),
                height: peer.height(),
                penalty: peer.penalty() as u32,
                agent: connection.hello.agent.clone(),
                edition: connection.hello.features.edition.into(),
                history_from: peer.history_from(),
            })
        };
        v1::ListPeersResponse {
            peers: self.manager.connections.iter().filter_map(describe).collect(),
            own_id: self.manager.own_id.to_string(),
            own_addresses: self.own_addresses.clone(),
        }
    }

    /// Saves the reachable addresses, so that a restart does not depend on the boot nodes.
    pub(super) fn save_addresses(&mut self, dir: &Path) {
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
