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
mod checkpoint_proofs;
mod checkpoints;
mod downloads;
mod header_sync;
mod job;
mod join;
mod peer;
mod progress;
mod relay;
mod report;
mod serve;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use pulsar_consensus::{Checkpoint, StorageError};

use self::action::PeerError;
pub(super) use self::action::{Action, Fault, Now, PeerKey};
use self::block_sources::BlockSources;
use self::checkpoint_proofs::CompleteAnswers;
use self::checkpoints::UnresolvedCheckpoints;
use self::downloads::{Downloads, MAX_IMPORT, MAX_JOIN_IMPORT};
pub(super) use self::job::{Job, Outcome};
use self::join::{JoinSync, awaits_snapshot};
use self::peer::Peer;
use self::progress::Progress;
use self::relay::{Relay, RequestedTransactions};
use super::wire::{Features, Malformed, Message, Received};
use crate::chain::ChainView;
use crate::join::HeaderPage;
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
    complete_answers: CompleteAnswers,
    join: JoinSync,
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
        features: Features,
        now: Now,
    ) {
        self.peers.insert(key, Peer::new(key, outbound_or_manual, chain, features, now));
    }

    /// Records that an inbound peer has turned out to be a manual peer or a boot node.
    pub(super) fn mark_manual(&mut self, key: PeerKey) {
        self.peers.entry(key).and_modify(|peer| peer.outbound_or_manual = true);
    }

    pub(super) fn disconnect(&mut self, key: PeerKey) {
        self.peers.remove(&key);
        self.downloads.forget(key);
        self.join.forget(key, false);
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
            let (by_headers, end) = (peer.by_headers.is_some(), peer.served_below(&view.chain));
            let (Peer { channel, sync, relay, history_from, proofs, .. }, chain) =
                (&mut *peer, &view.chain);
            let message = match received.map_err(Fault::Malformed)? {
                Received::Blocks(blocks) => {
                    return protocol.downloads.on_blocks(channel, sync, chain, blocks, now);
                }
                Received::Other(message) => message,
            };
            match message {
                Message::Tip(header) => sync.on_tip(chain, header.as_deref(), by_headers, now)?,
                Message::GetHeaders { locator, target } => {
                    channel.send(Message::Headers(serve::headers(chain, &locator, target, end)?));
                }
                Message::Headers(headers) => {
                    sync.on_headers(channel, chain, &headers, *history_from > 1, now)?
                }
                Message::GetBlocks(ids) => {
                    channel.send(Message::Blocks(serve::blocks(chain, &ids, end)?))
                }
                Message::Locate(ids) => {
                    channel.send(Message::Located(serve::located(chain, ids, end)?))
                }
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
                Message::History(from) => *history_from = from,
                Message::GetProvenHeaders { locator, target } => {
                    channel.send(serve::proven_headers(chain, &locator, target, end)?)
                }
                Message::ProvenHeaders { headers, proofs } => {
                    let (page, protected) =
                        (HeaderPage { headers, proofs }, protocol.protected_headers());
                    protocol.jobs.extend(JoinSync::on_headers(view, peer, page, protected, now)?);
                }
                Message::GetManifest(block) => {
                    channel.send(Message::Manifest(chain.manifest(block)?))
                }
                Message::Manifest(manifest) => {
                    protocol.jobs.extend(protocol.join.on_manifest(peer, manifest, now)?)
                }
                Message::GetBuckets { block, buckets, after } => {
                    channel.send(Message::Buckets(serve::buckets(chain, block, &buckets, &after)?))
                }
                Message::Buckets(lists) => {
                    protocol.jobs.extend(protocol.join.on_buckets(peer, lists, now)?)
                }
                Message::GetCheckpoints { from, to } => {
                    channel.send(Message::Checkpoints(checkpoint_proofs::serve(chain, from, to)?))
                }
                Message::Checkpoints(page) => {
                    let found = proofs.on_page(
                        channel,
                        chain,
                        &mut protocol.complete_answers,
                        page,
                        now,
                    )?;
                    protocol.jobs.extend((!found.is_empty()).then_some(Job::AddCheckpoints(found)));
                }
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
        self.join.prepare(view, &mut Vec::from_iter(self.peers.values_mut()), now)?;
        for key in self.keys_by_preference() {
            self.with_peer(key, |protocol, peer| {
                peer.update_timers(now)?;
                peer.announce_tip(chain, now)?;
                if peer.features.knows_snapshots() {
                    peer.proofs.request(&mut peer.channel, chain, now);
                }
                if peer.by_headers.is_some() {
                    protocol.join.request(view, peer, now)?;
                    protocol.downloads.request_blocks(
                        &mut peer.channel,
                        &peer.sync,
                        MAX_JOIN_IMPORT,
                        now,
                    );
                } else if !awaits_snapshot(view) {
                    protocol.request_blocks(peer, chain, reading_bitcoin, now)?;
                }
                Ok(protocol.relay(peer, view, now)?)
            })?;
        }
        self.jobs.extend(self.join.decision(view, &Vec::from_iter(self.peers.values()), now)?);
        Ok(())
    }

    fn request_blocks(
        &mut self,
        peer: &mut Peer,
        chain: &ChainView,
        reading_bitcoin: bool,
        now: Now,
    ) -> Result<(), PeerError> {
        let Peer { channel, sync, .. } = peer;
        sync.request_headers(channel, chain, now)?;
        if !reading_bitcoin {
            self.downloads.request_blocks(channel, sync, MAX_IMPORT, now);
            // Fetch the peer's best chain first, which resolves most checkpoints anyway.
            if sync.reached {
                sync.search.request_page(channel, chain, &mut self.unresolved, now);
            }
        }
        Ok(())
    }

    fn relay(&mut self, peer: &mut Peer, view: &NodeView, now: Now) -> Result<(), StorageError> {
        if !peer.shares_mempool(&view.chain) {
            return Ok(());
        }
        let Peer { channel, sync, relay, by_headers, .. } = peer;
        relay.announce(channel, &view.mempool);
        let has_room =
            !self.submitting.contains(&channel.key) && self.submitting.len() < MAX_SUBMISSIONS;
        if has_room && by_headers.is_none() && !awaits_snapshot(view) {
            relay.request_items(channel, sync, view, &mut self.requested, now)?;
        }
        Ok(())
    }

    /// The ends of the header chains that outbound and manual peers have sent.
    fn protected_headers(&self) -> Vec<Checkpoint> {
        let preferred = self.peers.values().filter(|peer| peer.outbound_or_manual);
        preferred.filter_map(|peer| peer.by_headers.as_ref()?.checked).collect()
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
            self.join.forget(key, matches!(disconnect, Action::Ban(..)));
            self.actions.push(disconnect);
        } else {
            let messages =
                peer.channel.outbox.drain(..).filter(|sent| peer.features.can_decode(sent));
            self.actions.extend(messages.map(|message| Action::Send(key, message)));
            self.peers.insert(key, peer);
        }
        Ok(())
    }
}
