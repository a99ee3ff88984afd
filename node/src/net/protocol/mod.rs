//! The peer protocol, as a state machine: messages and time go in, actions come out. It has no
//! socket, clock or randomness, so the same inputs always give the same run.
//! It only reads a view of the node. What must change the chain or the mempool comes out as a
//! [`Job`], whose [`Outcome`] goes back in when the writer has run it.
//!
//! Each peer's chain is followed by its own [`header_sync::HeaderSync`], so a peer that lies or
//! stalls does not hold up the others. Header sync, block download and relay each keep their own
//! state, and talk to the peer through its [`channel::Channel`].

mod action;
mod block_sources;
mod channel;
mod checkpoints;
mod downloads;
mod header_sync;
mod job;
mod peer;
mod progress;
mod relay;
mod serve;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pulsar_consensus::{BlockIndexEntry, StorageError};
use pulsar_proto::v1::SyncProgress;

use self::action::PeerError;
pub(super) use self::action::{Action, Fault, Now, PeerKey};
use self::block_sources::BlockSources;
use self::checkpoints::UnresolvedCheckpoints;
use self::downloads::Downloads;
pub(super) use self::job::{Job, Outcome};
use self::peer::Peer;
use self::progress::Progress;
use self::relay::{Relay, RequestedTransactions};
use super::wire::{Malformed, Message, Received};
use crate::chain::ChainView;
use crate::state::NodeView;

/// While this many replies wait for the writer, no peer is asked for more transactions.
const MAX_SUBMISSIONS: usize = 8;
/// The most that one import, or one gap between two steps, takes from the peers' delivery credit.
/// When it takes longer, this node is the slow one, and is no less behind for that.
const LONGEST_STEP_MILLIS: u64 = 1_000;

#[derive(Default)]
pub(super) struct Protocol {
    peers: BTreeMap<PeerKey, Peer>,
    downloads: Downloads,
    block_sources: BlockSources,
    requested: RequestedTransactions,
    unresolved: UnresolvedCheckpoints,
    progress: Progress,
    actions: Vec<Action>,
    /// The jobs that [`Self::next_job`] has yet to hand out.
    jobs: VecDeque<Job>,
    /// The peers whose items the mempool has yet to judge. Each has one such job at most.
    submitting: BTreeSet<PeerKey>,
    /// The peers that have yet to get their import in this round, so that none can starve another.
    import_turns: VecDeque<PeerKey>,
    /// When time was last taken from the peers' delivery credit.
    credit_updated: u64,
}

impl Protocol {
    /// Adds a peer that has completed the handshake.
    pub(super) fn connect(
        &mut self,
        chain: &ChainView,
        key: PeerKey,
        outbound_or_manual: bool,
        now: Now,
    ) {
        let genesis = BlockIndexEntry::genesis(chain.network());
        self.peers.insert(key, Peer::new(key, outbound_or_manual, genesis, now));
    }

    /// Records that an inbound peer has turned out to be a manual peer or a boot node.
    pub(super) fn mark_manual(&mut self, key: PeerKey) {
        self.peers.entry(key).and_modify(|peer| peer.outbound_or_manual = true);
    }

    pub(super) fn disconnect(&mut self, key: PeerKey) {
        self.peers.remove(&key);
        self.downloads.forget(key);
    }

    pub(super) fn peer(&self, key: PeerKey) -> Option<&Peer> {
        self.peers.get(&key)
    }

    /// Whether a connection can still lead to a ban.
    pub(super) fn may_ban(&self, key: PeerKey) -> bool {
        self.peers.contains_key(&key)
            || self.block_sources.contains(key)
            || self.submitting.contains(&key)
            || self.downloads.importing() == Some(key)
    }

    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Handles one message. Requests are answered from the view at once, while blocks and
    /// transactions are left for [`Self::next_job`].
    pub(super) fn receive(
        &mut self,
        view: &NodeView,
        key: PeerKey,
        received: Result<Received, Malformed>,
        now: Now,
    ) -> Result<(), StorageError> {
        self.with_peer(key, |protocol, peer| {
            peer.last_received = now.millis;
            let (Peer { channel, sync, relay, .. }, chain) = (peer, &view.chain);
            let message = match received.map_err(Fault::Malformed)? {
                Received::Blocks(blocks) => {
                    return protocol.downloads.on_blocks(channel, sync, chain, blocks, now);
                }
                Received::Other(message) => message,
            };
            match message {
                Message::Tip(header) => sync.on_tip(chain, header.as_deref(), now)?,
                Message::GetHeaders { locator, target } => {
                    channel.send(Message::Headers(serve::headers(chain, &locator, target)?));
                }
                Message::Headers(headers) => sync.on_headers(channel, chain, &headers, now)?,
                Message::GetBlocks(ids) => {
                    channel.send(Message::Blocks(serve::blocks(chain, &ids)?))
                }
                Message::Locate(ids) => channel.send(Message::Located(serve::located(chain, ids)?)),
                Message::Located(ids) => sync.search.on_located(channel, ids, now)?,
                Message::Announce { position, inventory } => {
                    relay.on_announce(channel, position, inventory)?
                }
                Message::GetItems(wanted) => relay.on_get_items(channel, &view.mempool, &wanted)?,
                Message::Items { transactions, evidence } => {
                    let job = Relay::on_items(channel, sync, transactions, evidence, now)?;
                    protocol.jobs.push_back(job);
                    protocol.submitting.insert(key);
                }
                Message::Repeat(position) => relay.rewind_to(position),
                // Blocks arrive as `Received::Blocks`, and the driver handles addresses.
                Message::Blocks(_) | Message::Addresses(_) => {}
            }
            Ok(())
        })
    }

    /// Sends the requests and announcements that are due. Call it after anything has happened, and
    /// several times a second.
    pub(super) fn advance(&mut self, view: &NodeView, now: Now) -> Result<(), StorageError> {
        let chain = &view.chain;
        for (key, violation) in self.block_sources.review(chain) {
            self.disconnect(key);
            self.actions.push(Action::Ban(key, Fault::InvalidChain(violation)));
        }
        self.requested.expire(now);
        if self.downloads.importing().is_none() {
            let since = std::mem::replace(&mut self.credit_updated, now.millis);
            let elapsed = now.millis.saturating_sub(since).min(LONGEST_STEP_MILLIS);
            for peer in self.peers.values_mut() {
                peer.delivery_credit_millis = peer.delivery_credit_millis.saturating_sub(elapsed);
            }
        }
        let reading_bitcoin = self.progress.is_reading_bitcoin(chain, now);
        for key in self.keys_by_preference() {
            self.with_peer(key, |protocol, peer| {
                peer.update_timers(now)?;
                peer.announce_tip(chain, now)?;
                let Peer { channel, sync, relay, .. } = peer;
                sync.request_headers(channel, chain, now)?;
                if !reading_bitcoin {
                    protocol.downloads.request_blocks(channel, sync, now);
                    // Fetch the peer's best chain first, which resolves most checkpoints anyway.
                    if sync.reached {
                        sync.search.request_page(channel, chain, &mut protocol.unresolved, now);
                    }
                }
                relay.announce(channel, &view.mempool);
                if !protocol.submitting.contains(&key)
                    && protocol.submitting.len() < MAX_SUBMISSIONS
                {
                    relay.request_items(channel, sync, view, &mut protocol.requested, now)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Returns `None` unless the node is behind. A peer's claim or its headers are not enough for
    /// that: our tip must be old, and valid blocks from the peer's chain must still be moving it.
    pub(super) fn sync_progress(&self, chain: &ChainView, now: Now) -> Option<SyncProgress> {
        let ahead =
            self.peers.values().filter_map(|peer| Some((peer.blocks_ahead()?, peer.height())));
        let (left, target_height) = ahead.max().filter(|_| chain.has_old_tip(now.slot))?;
        Some(SyncProgress { target_height, seconds_left: self.progress.seconds_for(left, now) })
    }

    /// Outbound and manual peers come first, since anyone can open many connections to us.
    fn keys_by_preference(&self) -> Vec<PeerKey> {
        let mut peers: Vec<_> = self.peers.values().collect();
        peers.sort_by_key(|peer| !peer.outbound_or_manual);
        peers.into_iter().map(|peer| peer.channel.key).collect()
    }

    /// Runs `act` on one peer. Then it queues the messages that `act` wrote, unless a fault has
    /// ended the connection.
    fn with_peer(
        &mut self,
        key: PeerKey,
        act: impl FnOnce(&mut Self, &mut Peer) -> Result<(), PeerError>,
    ) -> Result<(), StorageError> {
        let Some(mut peer) = self.peers.remove(&key) else { return Ok(()) };
        let disconnect = match act(self, &mut peer) {
            Ok(()) => None,
            Err(PeerError::Fault(fault)) => peer.penalise(fault),
            Err(PeerError::Storage(error)) => return Err(error),
        };
        if let Some(disconnect) = disconnect {
            self.downloads.forget(key);
            self.actions.push(disconnect);
        } else {
            self.actions
                .extend(peer.channel.outbox.drain(..).map(|message| Action::Send(key, message)));
            self.peers.insert(key, peer);
        }
        Ok(())
    }
}
