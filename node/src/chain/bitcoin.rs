//! The node's view of Bitcoin (protocol section 7).

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use imbl::{HashSet, OrdMap, OrdSet, Vector};
use pulsar_consensus::{
    BitcoinHash, BitcoinRef, BlockId, Checkpoint, CheckpointProof, ConfirmedCheckpoint, Network,
    StorageError, decode,
};

use crate::store::{Batch, Snapshot, Table, decode_start};

/// What Pulsar needs to know of a block of Bitcoin's best chain.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct BitcoinBlock {
    pub hash: BitcoinHash,
    pub time: u64,
    /// With their txids, in the order of the block's transactions.
    pub checkpoints: Vec<(BitcoinHash, Checkpoint)>,
}

/// What a pruned Bitcoin Core still knows of a block, and what checks a peer's proofs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct UnreadBlock {
    pub merkle_root: [u8; 32],
    pub transactions: u32,
}

/// A Bitcoin block as an anchor gives it.
#[derive(Clone, Debug)]
pub(crate) struct FedBlock {
    pub block: BitcoinBlock,
    /// One for each checkpoint, or none if the anchor is of the first release.
    pub proofs: Vec<CheckpointProof>,
    /// Set if Core had only the header. The block's checkpoints then come from peers.
    pub unread: Option<UnreadBlock>,
}

impl From<BitcoinBlock> for FedBlock {
    fn from(block: BitcoinBlock) -> Self {
        Self { block, proofs: Vec::new(), unread: None }
    }
}

/// A checkpoint on Bitcoin's best chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PostedCheckpoint {
    pub txid: BitcoinHash,
    pub block: BitcoinRef,
    /// The checkpoint with the time of its Bitcoin block. It may still lack confirmations.
    pub confirmed: ConfirmedCheckpoint,
}

/// The status of the Bitcoin block that a Pulsar block references. The variants go from best to
/// worst, and a block's status is the worst among its own and its ancestors'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ReferenceStatus {
    /// On the best chain, with its confirmations.
    Selectable,
    /// Not known yet, or short of confirmations.
    Waiting,
    /// Off the best chain.
    Suspended,
}

/// Whether the anchor keeps the node's view of Bitcoin up to date.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feed {
    /// The view may lack blocks: no anchor, no Core, or either is catching up.
    Behind,
    /// The view ends at Bitcoin's tip.
    Synced,
    /// There is no anchor, as in an import. References beyond the view count as selectable for now,
    /// and are checked once an anchor has extended the view.
    Offline,
}

/// Bitcoin's best chain from the network's start block on. Empty on a stand-alone chain.
#[derive(Clone)]
pub(crate) struct BitcoinView {
    start_height: u32,
    hashes: Vector<BitcoinHash>,
    /// In Bitcoin's order.
    posted: Vector<PostedCheckpoint>,
    /// The blocks that were once on the best chain.
    stale: HashSet<BitcoinRef>,
    /// The blocks whose checkpoints rest on peers, by height.
    unread: OrdMap<u32, UnreadBlock>,
    /// The heights of those, and of the blocks with checkpoints whose proofs the node lacks.
    unproven: OrdSet<u32>,
    reference_confirmations: u32,
    checkpoint_confirmations: u32,
    pub feed: Feed,
}

impl BitcoinView {
    pub(super) fn load(store: &Snapshot, network: &Network) -> Result<Self, StorageError> {
        let start = network.file().bitcoin.map(|mainchain| mainchain.start);
        let stale = store.scan(Table::StaleBitcoin, &[], &[])?.map(|row| Ok(decode(&row?.0)?));
        let mut view = Self {
            start_height: start.map_or(0, |start| start.height),
            hashes: start.iter().map(|start| start.hash).collect(),
            posted: Vector::new(),
            unread: OrdMap::new(),
            unproven: OrdSet::new(),
            stale: stale.collect::<Result<_, StorageError>>()?,
            reference_confirmations: network.parameters().reference_confirmations,
            checkpoint_confirmations: network.parameters().checkpoint_confirmations,
            feed: if start.is_some() { Feed::Behind } else { Feed::Synced },
        };
        let proved =
            store.scan(Table::CheckpointProofs, &[], &[])?.map(|row| decode_start(&row?.0));
        let proved: std::collections::HashSet<BitcoinHash> = proved.collect::<Result<_, _>>()?;
        for block in store.values::<BitcoinBlock>(Table::Bitcoin)? {
            let height = view.next_height();
            if !block.checkpoints.is_empty() && !proved.contains(&block.hash) {
                view.unproven.insert(height);
            }
            view.hashes.push_back(block.hash);
            view.posted.extend(posted_in(height, &block));
        }
        for row in store.scan(Table::UnreadBitcoin, &[], &[])? {
            let (height, block) = row?;
            let height = u32::from_be_bytes(decode(&height)?);
            view.unread.insert(height, decode(&block)?);
            view.unproven.insert(height);
        }
        Ok(view)
    }

    pub(crate) fn tip(&self) -> Option<BitcoinRef> {
        self.at(self.next_height().checked_sub(1)?)
    }

    pub(crate) fn at(&self, height: u32) -> Option<BitcoinRef> {
        let hash = *self.hashes.get(height.checked_sub(self.start_height)? as usize)?;
        Some(BitcoinRef { height, hash })
    }

    pub(crate) fn contains(&self, block: BitcoinRef) -> bool {
        self.at(block.height) == Some(block)
    }

    /// The highest block that may be referenced. The start block always may.
    pub(crate) fn referenceable(&self) -> Option<BitcoinRef> {
        self.at(self
            .next_height()
            .saturating_sub(self.reference_confirmations)
            .max(self.start_height))
    }

    pub(crate) fn status(&self, reference: Option<BitcoinRef>) -> ReferenceStatus {
        let Some(reference) = reference else { return ReferenceStatus::Selectable };
        match self.at(reference.height) {
            Some(best) if best != reference => ReferenceStatus::Suspended,
            None if self.stale.contains(&reference) => ReferenceStatus::Suspended,
            _ if self.feed == Feed::Offline => ReferenceStatus::Selectable,
            _ if self.referenceable().is_some_and(|top| reference.height <= top.height) => {
                ReferenceStatus::Selectable
            }
            _ => ReferenceStatus::Waiting,
        }
    }

    /// Every checkpoint, in Bitcoin's order.
    pub(crate) fn posted(&self) -> &Vector<PostedCheckpoint> {
        &self.posted
    }

    pub(crate) fn unread(&self) -> &OrdMap<u32, UnreadBlock> {
        &self.unread
    }

    /// The blocks that the anchor should read when it can, from a height downwards.
    pub(crate) fn unproven(&self, from: u32) -> impl Iterator<Item = BitcoinRef> {
        self.unproven.range(..=from).rev().filter_map(|height| self.at(*height))
    }

    /// Whether our own Core has read a block of the view, and the node has its checkpoints' proofs.
    pub(crate) fn is_proven(&self, height: u32) -> bool {
        !self.unproven.contains(&height)
    }

    pub(crate) fn has_checkpoints(&self, height: u32) -> bool {
        self.posted.binary_search_by_key(&height, |posted| posted.block.height).is_ok()
    }

    /// The position of each checkpoint above a Bitcoin height, and the block that it names.
    pub(super) fn posted_above(&self, height: u32) -> Vec<(usize, BlockId)> {
        let newest_first = self.posted.iter().enumerate().rev();
        let above = newest_first.take_while(|(_, posted)| posted.block.height > height);
        above.map(|(position, posted)| (position, posted.confirmed.checkpoint.block)).collect()
    }

    pub(crate) fn is_confirmed(&self, posted: &PostedCheckpoint) -> bool {
        self.next_height().saturating_sub(posted.block.height) >= self.checkpoint_confirmations
    }

    /// The checkpoints that have their confirmations, in Bitcoin's order.
    pub(crate) fn confirmed_checkpoints(
        &self,
    ) -> impl DoubleEndedIterator<Item = ConfirmedCheckpoint> {
        self.posted.iter().filter(|posted| self.is_confirmed(posted)).map(|posted| posted.confirmed)
    }

    /// Replaces the blocks above `base`, which must be in the view.
    pub(super) fn replace_above(
        &mut self,
        base: BitcoinRef,
        blocks: &[FedBlock],
        batch: &mut Batch,
    ) {
        while let Some(tip) = self.tip().filter(|tip| tip.height > base.height) {
            self.hashes.pop_back();
            self.stale.insert(tip);
            batch.put(Table::StaleBitcoin, &tip, &());
            batch.delete(Table::Bitcoin, &tip.height.to_be_bytes());
            self.mark_read(tip.height, batch);
        }
        while self.posted.back().is_some_and(|posted| posted.block.height > base.height) {
            self.posted.pop_back();
        }
        for fed in blocks {
            self.put(self.next_height(), fed, batch);
            self.hashes.push_back(fed.block.hash);
        }
    }

    /// Replaces the checkpoints of some blocks of the view, by height.
    pub(super) fn revise(&mut self, blocks: &BTreeMap<u32, FedBlock>, batch: &mut Batch) {
        let lowest = blocks.keys().next().copied().unwrap_or(u32::MAX);
        let mut later = Vec::new();
        while self.posted.back().is_some_and(|posted| posted.block.height >= lowest) {
            later.extend(self.posted.pop_back());
        }
        later.retain(|posted| !blocks.contains_key(&posted.block.height));
        for (&height, fed) in blocks {
            while let Some(posted) = later.pop_if(|posted| posted.block.height < height) {
                self.posted.push_back(posted);
            }
            self.put(height, fed, batch);
        }
        self.posted.extend(later.into_iter().rev());
    }

    /// Stores a block, and appends its checkpoints. The proofs are kept under the block's hash, so
    /// they stay true whatever becomes of the block.
    fn put(
        &mut self,
        height: u32,
        FedBlock { block, proofs, unread }: &FedBlock,
        batch: &mut Batch,
    ) {
        batch.put(Table::Bitcoin, &height.to_be_bytes(), block);
        for proof in proofs {
            batch.put(Table::CheckpointProofs, &(block.hash, proof.index.to_be_bytes()), proof);
        }
        self.posted.extend(posted_in(height, block));
        self.mark_read(height, batch);
        if let Some(unread) = unread {
            batch.put(Table::UnreadBitcoin, &height.to_be_bytes(), unread);
            self.unread.insert(height, *unread);
        }
        if unread.is_some() || proofs.len() < block.checkpoints.len() {
            self.unproven.insert(height);
        }
    }

    fn mark_read(&mut self, height: u32, batch: &mut Batch) {
        self.unproven.remove(&height);
        if self.unread.remove(&height).is_some() {
            batch.delete(Table::UnreadBitcoin, &height.to_be_bytes());
        }
    }

    fn next_height(&self) -> u32 {
        self.start_height.saturating_add(self.hashes.len() as u32)
    }
}

fn posted_in(height: u32, block: &BitcoinBlock) -> impl Iterator<Item = PostedCheckpoint> {
    block.checkpoints.iter().map(move |&(txid, checkpoint)| PostedCheckpoint {
        txid,
        block: BitcoinRef { height, hash: block.hash },
        confirmed: ConfirmedCheckpoint { checkpoint, bitcoin_time: block.time },
    })
}
