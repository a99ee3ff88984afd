//! The peer protocol, as a state machine: messages and time go in, actions come out. It has no
//! socket, clock or randomness, so the same inputs always give the same run.
//!
//! Each peer's chain is followed on its own [`Track`], so a liar or a staller holds up nobody else.

mod blame;
mod bodies;
mod checkpoints;
mod peer;
mod progress;
mod relay;
mod serve;
mod track;

use std::collections::BTreeMap;

use pulsar_consensus::{BlockIndexEntry, StorageError};

use self::blame::Blame;
use self::bodies::Downloads;
use self::checkpoints::Unresolved;
use self::peer::Trouble;
pub(super) use self::peer::{Fault, Peer};
use self::progress::Progress;
use self::relay::Fetches;
#[cfg(doc)]
use self::track::Track;
use super::wire::{Malformed, Message, Received};
use crate::core::Core;

/// Names one connection. It is never used again.
pub(super) type PeerKey = u64;

#[derive(Clone, Copy, Debug)]
pub(super) struct Now {
    /// The network's clock, which can jump or stand still.
    pub slot: u64,
    /// Monotonic time, for every time-out.
    pub millis: u64,
}

#[derive(Debug)]
pub(super) enum Action {
    Send(PeerKey, Message),
    /// The protocol has forgotten the peer: hang up.
    Drop(PeerKey, Fault),
    /// The same, and refuse it for a while. Its connection may have ended already.
    Ban(PeerKey, Fault),
}

#[derive(Default)]
pub(super) struct Protocol {
    peers: BTreeMap<PeerKey, Peer>,
    downloads: Downloads,
    blame: Blame,
    fetches: Fetches,
    unresolved: Unresolved,
    progress: Progress,
    actions: Vec<Action>,
}

impl Protocol {
    /// Starts with a peer that has passed the handshake. `chosen`: we dialled it, or it is named.
    pub(super) fn connect(&mut self, core: &Core, key: PeerKey, chosen: bool, now: Now) {
        self.peers.insert(
            key,
            Peer::new(key, chosen, BlockIndexEntry::genesis(core.chain.network()), now),
        );
    }

    pub(super) fn choose(&mut self, key: PeerKey) {
        self.peers.entry(key).and_modify(|peer| peer.chosen = true);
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
        self.peers.contains_key(&key) || self.blame.concerns(key)
    }

    pub(super) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Takes in one message. Blocks are only held: see [`Self::import`].
    pub(super) fn receive(
        &mut self,
        core: &mut Core,
        key: PeerKey,
        received: Result<Received, Malformed>,
        now: Now,
    ) -> Result<(), StorageError> {
        self.with_peer(key, |protocol, peer| {
            peer.hear(now);
            let chain = &core.chain;
            let message = match received.map_err(Fault::Malformed)? {
                Received::Blocks(blocks) => {
                    return peer.take_blocks(chain, &mut protocol.downloads, blocks, now);
                }
                Received::Other(message) => message,
            };
            match message {
                Message::Tip(header) => peer.take_tip(chain, header.as_deref(), now)?,
                Message::GetHeaders { locator, target } => {
                    peer.send(Message::Headers(serve::headers(chain, &locator, target)?));
                }
                Message::Headers(headers) => peer.take_headers(chain, &headers, now)?,
                Message::GetBlocks(ids) => peer.send(Message::Blocks(serve::blocks(chain, &ids)?)),
                Message::Locate(ids) => peer.send(Message::Located(serve::located(chain, ids)?)),
                Message::Located(ids) => peer.take_located(ids, now)?,
                Message::Announce { position, inventory } => {
                    peer.take_offer(position, inventory)?
                }
                Message::GetItems(wanted) => peer.give_items(&core.mempool, &wanted)?,
                Message::Items { transactions, evidence } => {
                    peer.take_items(core, &mut protocol.fetches, transactions, evidence, now)?;
                }
                Message::Repeat(position) => peer.relay.rewind_to(position),
                // Blocks come sealed, and addresses are the driver's business.
                Message::Blocks(_) | Message::Addresses(_) => {}
            }
            Ok(())
        })
    }

    /// Sends the requests and announcements that are due. Call it after anything has happened, and
    /// several times a second.
    pub(super) fn advance(&mut self, core: &Core, now: Now) -> Result<(), StorageError> {
        let chain = &core.chain;
        for (key, violation) in self.blame.review(chain) {
            self.disconnect(key);
            self.actions.push(Action::Ban(key, Fault::InvalidChain(violation)));
        }
        self.fetches.expire(now);
        let reading_bitcoin = self.progress.is_reading_bitcoin(chain, now);
        for key in self.keys_by_preference() {
            self.with_peer(key, |protocol, peer| {
                peer.pass_time(now)?;
                peer.tell_tip(chain, now)?;
                peer.follow(chain, now)?;
                if !reading_bitcoin {
                    peer.request_blocks(&mut protocol.downloads, now);
                    peer.ask_for_checkpoints(chain, &mut protocol.unresolved, now);
                }
                peer.announce(&core.mempool);
                Ok(peer.request_items(core, &mut protocol.fetches, now)?)
            })?;
        }
        Ok(())
    }

    /// Whether [`Self::import`] has anything to do.
    pub(super) fn can_import(&self) -> bool {
        self.peers.values().any(|peer| self.downloads.holds_next_of(&peer.track))
    }

    /// Gives the chain the blocks that are ready. This is the slow step, so [`Self::advance`] and
    /// send first: the next blocks then arrive meanwhile.
    pub(super) fn import(&mut self, core: &mut Core, now: Now) -> Result<(), StorageError> {
        let chosen = self.peers.values().filter(|peer| peer.chosen);
        core.chain.spare(chosen.flat_map(|peer| self.downloads.front_of(&peer.track)).collect());
        for key in self.keys_by_preference() {
            let Some(peer) = self.peers.get_mut(&key) else { continue };
            let (tip, import) = (core.chain.tip(), peer.import(core, &mut self.downloads, now)?);
            if core.chain.tip() != tip {
                peer.credit_delivery(&core.chain, import.bytes, now);
            }
            self.progress.record(import.blocks, now);
            self.blame.record(key, import.unproven);
            for (sender, bytes) in import.refunds {
                self.peers.entry(sender).and_modify(|peer| peer.allowance.refund(bytes));
            }
        }
        self.downloads.drop_unwanted(&self.peers);
        Ok(())
    }

    /// The peers that we chose come first, since anyone can open many connections to us.
    fn keys_by_preference(&self) -> Vec<PeerKey> {
        let mut peers: Vec<_> = self.peers.values().collect();
        peers.sort_by_key(|peer| !peer.chosen);
        peers.into_iter().map(|peer| peer.key).collect()
    }

    /// Lets `act` work on one peer, then sends what it wrote or deals with its fault.
    fn with_peer(
        &mut self,
        key: PeerKey,
        act: impl FnOnce(&mut Self, &mut Peer) -> Result<(), Trouble>,
    ) -> Result<(), StorageError> {
        let Some(mut peer) = self.peers.remove(&key) else { return Ok(()) };
        let verdict = match act(self, &mut peer) {
            Ok(()) => None,
            Err(Trouble::Peer(fault)) => peer.judge(fault),
            Err(Trouble::Storage(error)) => return Err(error),
        };
        if let Some(verdict) = verdict {
            self.downloads.forget(key);
            self.actions.push(verdict);
        } else {
            self.actions.extend(peer.outbox.drain(..).map(|message| Action::Send(key, message)));
            self.peers.insert(key, peer);
        }
        Ok(())
    }
}
