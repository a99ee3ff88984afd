//! Block download: fetches blocks from every peer whose headers include them, and gives them to the
//! chain in order.

use std::collections::BTreeMap;

use pulsar_consensus::{BlockId, BlockIndexEntry, SealedBlock};

use super::action::{Fault, Now, PeerError, PeerKey};
use super::channel::{Channel, Request};
use super::header_sync::HeaderSync;
use super::job::Imported;
use crate::chain::ChainView;
use crate::net::wire::{MAX_ITEMS, MAX_REPLY, Message};

/// Requests for blocks that one peer may have open.
const MAX_OPEN_REQUESTS: usize = 3;
/// Past this many bytes of held blocks, only a block that can be imported at once is fetched.
const MAX_HELD: usize = 64_000_000;

/// An import ends with the block that reaches this many bytes. Any other change, even a pool's
/// block, may have to wait for one import, but smaller ones leave a core idle more often.
///
/// It must exceed the largest block, because the chain keeps a third block for one slot only if its
/// child comes with it.
pub(super) const MAX_IMPORT: usize = 12_000_000;
/// The same for a join, which has two stores in memory.
pub(super) const MAX_JOIN_IMPORT: usize = 5_900_000;
/// A peer has this long to reply, plus a millisecond for each `STALL_BYTES_PER_MILLI` expected
/// bytes. After that, another peer is asked as well.
const STALL_TIMEOUT_MILLIS: u64 = 1_000;
const STALL_BYTES_PER_MILLI: usize = 500;

/// What a block costs the allowance. There is a minimum, because even a tiny block takes time to
/// check.
fn cost(block: &SealedBlock) -> usize {
    block.size().max(2_000)
}

/// The blocks of one peer's chain that the writer is importing.
pub(super) struct Import {
    pub peer: PeerKey,
    /// One for each block, in the chain's order.
    pub charges: Vec<Charge>,
    bytes: usize,
}

/// What the sender of a block was charged for it.
pub(super) struct Charge {
    pub block: BlockId,
    pub sender: PeerKey,
    pub cost: usize,
}

/// The blocks that are in flight or waiting to be imported, from all peers.
#[derive(Default)]
pub(super) struct Downloads {
    /// The peer from which each block was last requested, and when that request counts as stalled.
    in_flight: BTreeMap<BlockId, (PeerKey, u64)>,
    /// The blocks that have arrived but are not yet imported, each with its sender.
    held: BTreeMap<BlockId, (PeerKey, SealedBlock)>,
    held_bytes: usize,
    /// The mean size of the blocks that were last connected.
    block_size: Option<usize>,
    /// There is one import at a time.
    import: Option<Import>,
}

impl Downloads {
    pub(super) fn has_next_block(&self, sync: &HeaderSync) -> bool {
        sync.pending.front().is_some_and(|entry| self.held.contains_key(&entry.id))
    }

    /// The blocks of a peer's chain that are about to be imported, and the last one that the chain
    /// has.
    pub(super) fn blocks_to_protect(&self, sync: &HeaderSync) -> impl Iterator<Item = BlockId> {
        let ready = sync.pending.iter().map(|entry| entry.id);
        ready.take_while(|id| self.held.contains_key(id)).chain([sync.common.block])
    }

    /// Lets other peers fetch what this peer was asked for, and drops its blocks that are still
    /// held.
    pub(super) fn forget(&mut self, peer: PeerKey) {
        self.in_flight.retain(|_, (asked, _)| *asked != peer);
        self.retain_held(|sender, _| sender != peer);
    }

    /// Keeps only the held blocks for which `keep`, given their sender, is true.
    pub(super) fn retain_held(&mut self, keep: impl Fn(PeerKey, &SealedBlock) -> bool) {
        self.held.retain(|_, (sender, block)| keep(*sender, block));
        self.held_bytes = self.held.values().map(|(_, block)| block.size()).sum();
    }

    fn is_needed(&self, entry: &BlockIndexEntry, peer: PeerKey, now: Now) -> bool {
        let overdue = |&(asked, until): &(PeerKey, u64)| asked != peer && now.millis >= until;
        !self.held.contains_key(&entry.id) && self.in_flight.get(&entry.id).is_none_or(overdue)
    }

    /// How many blocks to ask for at once, and how long to wait for `count` of them.
    fn batch_and_timeout(&self, count: usize) -> (usize, u64) {
        let size = self.block_size.unwrap_or(MAX_REPLY / 16);
        let batch = (MAX_REPLY / size).clamp(1, MAX_ITEMS / 2);
        (batch, STALL_TIMEOUT_MILLIS + (count.min(batch) * size / STALL_BYTES_PER_MILLI) as u64)
    }

    /// Requests pending blocks that no other peer is delivering, unless this peer is stalling.
    pub(super) fn request_blocks(
        &mut self,
        channel: &mut Channel,
        sync: &HeaderSync,
        max_import: usize,
        now: Now,
    ) {
        let open = channel.requests.iter().filter(|r| matches!(r, Request::Blocks(_))).count();
        let (batch, timeout) = self.batch_and_timeout(sync.pending.len());
        let stalling =
            !channel.requests.is_empty() && now.millis >= channel.waiting_since + timeout;
        if stalling || channel.allowance.is_overdrawn() {
            return;
        }
        for index in open..MAX_OPEN_REQUESTS {
            // While an import runs, blocks arrive faster than the chain takes them. Fetching more
            // than the next import would only use memory.
            let limit = if self.import.is_some() { 2 * max_import } else { MAX_HELD };
            let window = if self.held_bytes < limit { usize::MAX } else { 1 };
            let pending = sync.pending.iter().take(window);
            let needed = pending.filter(|entry| self.is_needed(entry, channel.key, now));
            let ids: Vec<BlockId> = needed.take(batch).map(|entry| entry.id).collect();
            if ids.is_empty() {
                return;
            }
            let until = now.millis + timeout * (index as u64 + 1);
            self.in_flight.extend(ids.iter().map(|id| (*id, (channel.key, until))));
            channel.request(Message::GetBlocks(ids.clone()), Request::Blocks(ids), now);
        }
    }

    /// Handles a reply with blocks, which are held until they are imported.
    pub(super) fn on_blocks(
        &mut self,
        channel: &mut Channel,
        sync: &mut HeaderSync,
        chain: &ChainView,
        blocks: Vec<SealedBlock>,
        now: Now,
    ) -> Result<(), PeerError> {
        let Some(Request::Blocks(ids)) = channel.pop_request(now) else { Err(Fault::Unasked)? };
        if !ids.starts_with(&blocks.iter().map(SealedBlock::id).collect::<Vec<_>>()) {
            return Err(Fault::Unasked.into());
        }
        for id in ids {
            if self.in_flight.get(&id).is_some_and(|(peer, _)| *peer == channel.key) {
                self.in_flight.remove(&id);
            }
        }
        if blocks.is_empty() {
            sync.abandon(chain, now);
            return Err(Fault::Withheld.into());
        }
        for block in blocks {
            channel.allowance.charge(cost(&block));
            if sync.wants(&block) && !self.held.contains_key(&block.id()) {
                self.held_bytes += block.size();
                self.held.insert(block.id(), (channel.key, block));
            }
        }
        Ok(())
    }

    /// The peer whose blocks the writer is importing.
    pub(super) fn importing(&self) -> Option<PeerKey> {
        self.import.as_ref().map(|import| import.peer)
    }

    /// Returns the held blocks at the start of a peer's pending headers, if there are any, for the
    /// writer to import. They stay held until then, so that they are not fetched again.
    pub(super) fn start_import(
        &mut self,
        peer: PeerKey,
        sync: &HeaderSync,
        max_import: usize,
    ) -> Option<Vec<SealedBlock>> {
        let (mut blocks, mut import) = (Vec::new(), Import { peer, charges: Vec::new(), bytes: 0 });
        for (sender, block) in sync.pending.iter().map_while(|entry| self.held.get(&entry.id)) {
            import.bytes += block.size();
            import.charges.push(Charge { block: block.id(), sender: *sender, cost: cost(block) });
            blocks.push(block.clone());
            if import.bytes >= max_import {
                break;
            }
        }
        self.import = (!blocks.is_empty()).then_some(import);
        self.import.as_ref().map(|_| blocks)
    }

    /// Stops holding the blocks of the import, and returns it.
    pub(super) fn finish_import(&mut self, imported: &Imported) -> Option<Import> {
        let import = self.import.take()?;
        for charge in &import.charges {
            self.held.remove(&charge.block);
        }
        if !imported.connected.is_empty() {
            self.block_size = Some(import.bytes / import.charges.len());
        }
        Some(import)
    }
}
