//! Block download: fetches blocks from every peer whose headers include them, and gives them to the
//! chain in order.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{BlockId, BlockIndexEntry, SealedBlock, StorageError};

use super::action::{Fault, Now, PeerError, PeerKey};
use super::channel::{Channel, Request};
use super::header_sync::HeaderSync;
use crate::chain::{Chain, Refusal};
use crate::core::Core;
use crate::net::wire::{MAX_ITEMS, MAX_REPLY, Message};

/// Requests for blocks that one peer may have open.
const MAX_OPEN_REQUESTS: usize = 3;
/// Past this many bytes of held blocks, only a block that can be imported at once is fetched.
const MAX_HELD: usize = 64_000_000;
/// The most bytes of blocks that the chain is given in one import, during which the peer layer
/// handles no messages.
const MAX_IMPORT: usize = 12_000_000;
/// A peer has this long to reply, plus a millisecond for each `STALL_BYTES_PER_MILLI` expected
/// bytes. After that, another peer is asked as well.
const STALL_TIMEOUT_MILLIS: u64 = 1_000;
const STALL_BYTES_PER_MILLI: usize = 500;

/// What a block costs the allowance. There is a minimum, because even a tiny block takes time to
/// check.
fn cost(block: &SealedBlock) -> usize {
    block.size().max(2_000)
}

/// The result of one import.
#[derive(Default)]
pub(super) struct Import {
    /// How many blocks the chain accepted, on any branch.
    pub blocks: usize,
    /// The accepted blocks that the chain has stored but not yet validated.
    pub unproven: Vec<BlockId>,
    /// The cost in bytes of the blocks that joined the best chain.
    pub bytes: usize,
    /// The sender of each block that joined the best chain, and what it was charged for it.
    pub refunds: Vec<(PeerKey, usize)>,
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
    pub(super) fn request_blocks(&mut self, channel: &mut Channel, sync: &HeaderSync, now: Now) {
        let open = channel.requests.iter().filter(|r| matches!(r, Request::Blocks(_))).count();
        let (batch, timeout) = self.batch_and_timeout(sync.pending.len());
        let stalling =
            !channel.requests.is_empty() && now.millis >= channel.waiting_since + timeout;
        if stalling || channel.allowance.is_overdrawn() {
            return;
        }
        for index in open..MAX_OPEN_REQUESTS {
            let window = if self.held_bytes < MAX_HELD { usize::MAX } else { 1 };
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

    /// Handles a reply with blocks, which are held until [`Self::import`].
    pub(super) fn on_blocks(
        &mut self,
        channel: &mut Channel,
        sync: &mut HeaderSync,
        chain: &Chain,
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

    /// Gives the chain the held blocks at the start of a peer's pending headers. No peer is
    /// penalised here: an invalid block stays first among the pending headers, where
    /// [`HeaderSync::request_headers`] finds it.
    pub(super) fn import(
        &mut self,
        sync: &mut HeaderSync,
        core: &mut Core,
        now: Now,
    ) -> Result<Import, StorageError> {
        sync.prune(&core.chain)?;
        let (mut blocks, mut charges, mut bytes) = (Vec::new(), Vec::new(), 0);
        for entry in &sync.pending {
            let held = if bytes < MAX_IMPORT { self.held.remove(&entry.id) } else { None };
            let Some((sender, block)) = held else { break };
            bytes += block.size();
            charges.push((entry.id, (sender, cost(&block))));
            blocks.push(block);
        }
        if blocks.is_empty() {
            return Ok(Import::default());
        }

        let (results, progress) = core.add_blocks(blocks, now.slot)?;
        sync.prune(&core.chain)?;
        let taken = results.iter().take_while(|result| result.is_ok()).count();
        // Give up only if the first block was refused. A later one gets another try at the start of
        // the next import, where the chain may accept it together with its child.
        if let Some(Err(refusal)) = results.first()
            && !matches!(refusal, Refusal::Invalid(_))
        {
            tracing::debug!(%refusal, "a peer's block will be fetched again later");
            sync.abandon(&core.chain, now);
        }
        let connected: BTreeSet<_> = progress.connected.iter().map(SealedBlock::id).collect();
        if !connected.is_empty() {
            self.block_size = Some(bytes / results.len());
        }
        let kept = charges.iter().take(taken).map(|(id, _)| *id);
        let unproven = kept.filter(|id| core.chain.is_unproven(*id)).collect();
        charges.retain(|(id, _)| connected.contains(id));
        Ok(Import {
            blocks: taken,
            unproven,
            bytes: charges.iter().map(|(_, (_, cost))| cost).sum(),
            refunds: charges.into_iter().map(|(_, charge)| charge).collect(),
        })
    }
}
