//! Fetching blocks from every peer whose track has them, and giving them to the chain in order.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{BlockId, BlockIndexEntry, SealedBlock, StorageError};

use super::peer::{Fault, Peer, Request, Trouble};
use super::track::Track;
use super::{Now, PeerKey};
use crate::chain::{Chain, Refusal};
use crate::core::Core;
use crate::net::wire::{MAX_ITEMS, MAX_REPLY, Message};

/// Requests for blocks that one peer may have open.
const MAX_OPEN_REQUESTS: usize = 3;
/// Past this many bytes of held blocks, only a block that can be imported at once is fetched.
const MAX_HELD: usize = 64_000_000;
/// The bytes of blocks that the chain is given at once, during which the node answers nobody.
const MAX_IMPORT: usize = 12_000_000;
/// A peer has this long, and a millisecond for each `PATIENT_BYTES`, before another is asked too.
const PATIENCE_MILLIS: u64 = 1_000;
const PATIENT_BYTES: usize = 500;

/// A small block takes more time than its size says.
fn cost(block: &SealedBlock) -> usize {
    block.size().max(2_000)
}

/// The blocks on their way, from all peers.
#[derive(Default)]
pub(super) struct Downloads {
    /// Who was last asked for a block, and when our patience ends.
    asked: BTreeMap<BlockId, (PeerKey, u64)>,
    /// Blocks that have come, and from whom.
    held: BTreeMap<BlockId, (PeerKey, SealedBlock)>,
    held_bytes: usize,
    /// The mean size of the blocks that were last connected.
    block_size: Option<usize>,
}

impl Downloads {
    pub(super) fn holds_next_of(&self, track: &Track) -> bool {
        track.path.front().is_some_and(|link| self.held.contains_key(&link.id))
    }

    /// The last block of a track that the chain holds, and those that are about to join it.
    pub(super) fn front_of(&self, track: &Track) -> impl Iterator<Item = BlockId> {
        let ready = track.path.iter().map(|link| link.id);
        ready.take_while(|id| self.held.contains_key(id)).chain([track.common.block])
    }

    /// Lets others fetch what a peer was asked for, and drops what it had sent ahead.
    pub(super) fn forget(&mut self, peer: PeerKey) {
        self.asked.retain(|_, (asked, _)| *asked != peer);
        self.retain_held(|sender, _| sender != peer);
    }

    /// Drops the blocks that have left their sender's track.
    pub(super) fn drop_unwanted(&mut self, peers: &BTreeMap<PeerKey, Peer>) {
        self.retain_held(|sender, block| peers.get(&sender).is_some_and(|peer| peer.wants(block)));
    }

    fn retain_held(&mut self, keep: impl Fn(PeerKey, &SealedBlock) -> bool) {
        self.held.retain(|_, (sender, block)| keep(*sender, block));
        self.held_bytes = self.held.values().map(|(_, block)| block.size()).sum();
    }

    fn is_needed(&self, link: &BlockIndexEntry, peer: PeerKey, now: Now) -> bool {
        let overdue = |&(asked, until): &(PeerKey, u64)| asked != peer && now.millis >= until;
        !self.held.contains_key(&link.id) && self.asked.get(&link.id).is_none_or(overdue)
    }

    /// How many blocks to ask for at once, and how long to wait for `count` of them.
    fn pace(&self, count: usize) -> (usize, u64) {
        let size = self.block_size.unwrap_or(MAX_REPLY / 16);
        let batch = (MAX_REPLY / size).clamp(1, MAX_ITEMS / 2);
        (batch, PATIENCE_MILLIS + (count.min(batch) * size / PATIENT_BYTES) as u64)
    }
}

/// What came of one import.
#[derive(Default)]
pub(super) struct Import {
    /// How many the chain took, on any branch.
    pub blocks: usize,
    /// Those of them that it has not validated.
    pub unproven: Vec<BlockId>,
    /// The size of those that joined the best chain.
    pub bytes: usize,
    /// The senders of those that joined the best chain, and what each had been charged.
    pub refunds: Vec<(PeerKey, usize)>,
}

impl Peer {
    pub(super) fn request_blocks(&mut self, downloads: &mut Downloads, now: Now) {
        let open = self.requests.iter().filter(|r| matches!(r, Request::Blocks(_))).count();
        let (batch, patience) = downloads.pace(self.track.path.len());
        let stalling = !self.requests.is_empty() && now.millis >= self.waiting_since + patience;
        if stalling || self.allowance.is_overdrawn() {
            return;
        }
        for place in open..MAX_OPEN_REQUESTS {
            let reach = if downloads.held_bytes < MAX_HELD { usize::MAX } else { 1 };
            let path = self.track.path.iter().take(reach);
            let needed = path.filter(|link| downloads.is_needed(link, self.key, now));
            let ids: Vec<BlockId> = needed.take(batch).map(|link| link.id).collect();
            if ids.is_empty() {
                return;
            }
            let until = now.millis + patience * (place as u64 + 1);
            downloads.asked.extend(ids.iter().map(|id| (*id, (self.key, until))));
            self.ask(Message::GetBlocks(ids.clone()), Request::Blocks(ids), now);
        }
    }

    pub(super) fn take_blocks(
        &mut self,
        chain: &Chain,
        downloads: &mut Downloads,
        blocks: Vec<SealedBlock>,
        now: Now,
    ) -> Result<(), Trouble> {
        let Some(Request::Blocks(ids)) = self.answered(now) else { Err(Fault::Unasked)? };
        if !ids.starts_with(&blocks.iter().map(SealedBlock::id).collect::<Vec<_>>()) {
            return Err(Fault::Unasked.into());
        }
        for id in ids {
            if downloads.asked.get(&id).is_some_and(|(asked, _)| *asked == self.key) {
                downloads.asked.remove(&id);
            }
        }
        if blocks.is_empty() {
            self.abandon_path(chain, now);
            return Err(Fault::Withheld.into());
        }
        for block in blocks {
            self.allowance.charge(cost(&block));
            if self.wants(&block) && !downloads.held.contains_key(&block.id()) {
                downloads.held_bytes += block.size();
                downloads.held.insert(block.id(), (self.key, block));
            }
        }
        Ok(())
    }

    /// Gives the chain the held blocks at the start of the path. Nobody is blamed here: an invalid
    /// block is left at the start of the path, for [`Self::follow`] to find.
    pub(super) fn import(
        &mut self,
        core: &mut Core,
        downloads: &mut Downloads,
        now: Now,
    ) -> Result<Import, StorageError> {
        self.track.prune(&core.chain)?;
        let (mut blocks, mut charges, mut bytes) = (Vec::new(), Vec::new(), 0);
        for link in &self.track.path {
            let held = if bytes < MAX_IMPORT { downloads.held.remove(&link.id) } else { None };
            let Some((sender, block)) = held else { break };
            bytes += block.size();
            charges.push((link.id, (sender, cost(&block))));
            blocks.push(block);
        }
        if blocks.is_empty() {
            return Ok(Import::default());
        }

        let (results, progress) = core.add_blocks(blocks, now.slot)?;
        self.track.prune(&core.chain)?;
        let taken = results.iter().take_while(|result| result.is_ok()).count();
        // A block that ended a batch may yet be kept at the start of the next, with its child.
        if let Some(Err(refusal)) = results.first()
            && !matches!(refusal, Refusal::Invalid(_))
        {
            tracing::debug!(%refusal, "a peer's block will be fetched again later");
            self.abandon_path(&core.chain, now);
        }
        let connected: BTreeSet<_> = progress.connected.iter().map(SealedBlock::id).collect();
        if !connected.is_empty() {
            downloads.block_size = Some(bytes / results.len());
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

    fn wants(&self, block: &SealedBlock) -> bool {
        self.track.at(block.header.height).is_some_and(|link| link.id == block.id())
    }

    fn abandon_path(&mut self, chain: &Chain, now: Now) {
        self.track.path.clear();
        self.track.pause(chain, None, now);
        self.search.give_up_target();
    }
}
