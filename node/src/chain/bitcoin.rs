//! The node's view of Bitcoin (protocol section 7).

use borsh::{BorshDeserialize, BorshSerialize};
use imbl::{HashSet, Vector};
use pulsar_consensus::{
    BitcoinHash, BitcoinRef, BlockId, Checkpoint, ConfirmedCheckpoint, Network, StorageError,
    decode,
};

use crate::store::{Batch, Snapshot, Table};

/// What Pulsar needs to know of a block of Bitcoin's best chain.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct BitcoinBlock {
    pub hash: BitcoinHash,
    pub time: u64,
    /// With their txids, in the order of the block's transactions.
    pub checkpoints: Vec<(BitcoinHash, Checkpoint)>,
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
            stale: stale.collect::<Result<_, StorageError>>()?,
            reference_confirmations: network.parameters().reference_confirmations,
            checkpoint_confirmations: network.parameters().checkpoint_confirmations,
            feed: if start.is_some() { Feed::Behind } else { Feed::Synced },
        };
        store.values(Table::Bitcoin)?.iter().for_each(|block| view.push(block));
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
        blocks: &[BitcoinBlock],
        batch: &mut Batch,
    ) {
        while let Some(tip) = self.tip().filter(|tip| tip.height > base.height) {
            self.hashes.pop_back();
            self.stale.insert(tip);
            batch.put(Table::StaleBitcoin, &tip, &());
            batch.delete(Table::Bitcoin, &tip.height.to_be_bytes());
        }
        while self.posted.back().is_some_and(|posted| posted.block.height > base.height) {
            self.posted.pop_back();
        }
        for block in blocks {
            batch.put(Table::Bitcoin, &self.next_height().to_be_bytes(), block);
            self.push(block);
        }
    }

    fn push(&mut self, block: &BitcoinBlock) {
        let place = BitcoinRef { height: self.next_height(), hash: block.hash };
        self.hashes.push_back(block.hash);
        self.posted.extend(block.checkpoints.iter().map(|&(txid, checkpoint)| PostedCheckpoint {
            txid,
            block: place,
            confirmed: ConfirmedCheckpoint { checkpoint, bitcoin_time: block.time },
        }));
    }

    fn next_height(&self) -> u32 {
        self.start_height.saturating_add(self.hashes.len() as u32)
    }
}
