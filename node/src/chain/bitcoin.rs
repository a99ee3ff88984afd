//! The node's view of Bitcoin (protocol section 7).

use std::collections::HashSet;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BitcoinHash, BitcoinRef, Checkpoint, ConfirmedCheckpoint, Network, StorageError, decode,
};

use crate::store::{Batch, Store, Table};

/// A block of Bitcoin's best chain, as far as Pulsar cares.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct BitcoinBlock {
    pub hash: BitcoinHash,
    pub time: u64,
    /// With their txids, in the order of the block's transactions.
    pub checkpoints: Vec<(BitcoinHash, Checkpoint)>,
}

/// A checkpoint on Bitcoin's best chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Posted {
    pub txid: BitcoinHash,
    pub block: BitcoinRef,
    pub stamp: ConfirmedCheckpoint,
}

/// What the view says of a reference. A block stands no better than its parent, hence the order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// On the best chain, with its confirmations.
    Selectable,
    /// Not known yet, or short of confirmations.
    Waiting,
    /// Off the best chain.
    Suspended,
}

/// What the anchor last said of Bitcoin Core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Feed {
    /// The view may lack blocks: no anchor, no Core, or either is catching up.
    Behind,
    /// The view ends at Bitcoin's tip.
    Synced,
    /// An import, with no anchor. References that the view cannot judge yet are judged later.
    Offline,
}

/// Bitcoin's best chain from the network's start block on. Empty on a stand-alone chain.
pub(crate) struct BitcoinView {
    start_height: u32,
    hashes: Vec<BitcoinHash>,
    /// In Bitcoin's order.
    posted: Vec<Posted>,
    stale: HashSet<BitcoinRef>,
    reference_confirmations: u32,
    checkpoint_confirmations: u32,
    pub feed: Feed,
}

impl BitcoinView {
    pub(super) fn load(store: &Store, network: &Network) -> Result<Self, StorageError> {
        let start = network.file().bitcoin.map(|mainchain| mainchain.start);
        let stale = store.scan(Table::StaleBitcoin, &[], &[])?.map(|row| Ok(decode(&row?.0)?));
        let mut view = Self {
            start_height: start.map_or(0, |start| start.height),
            hashes: start.iter().map(|start| start.hash).collect(),
            posted: Vec::new(),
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

    pub(crate) fn standing(&self, reference: Option<BitcoinRef>) -> Standing {
        let Some(reference) = reference else { return Standing::Selectable };
        match self.at(reference.height) {
            Some(best) if best != reference => Standing::Suspended,
            None if self.stale.contains(&reference) => Standing::Suspended,
            _ if self.feed == Feed::Offline => Standing::Selectable,
            _ if self.referenceable().is_some_and(|top| reference.height <= top.height) => {
                Standing::Selectable
            }
            _ => Standing::Waiting,
        }
    }

    /// Every checkpoint, in Bitcoin's order.
    pub(crate) fn posted(&self) -> &[Posted] {
        &self.posted
    }

    pub(crate) fn is_confirmed(&self, posted: &Posted) -> bool {
        self.next_height().saturating_sub(posted.block.height) >= self.checkpoint_confirmations
    }

    /// The checkpoints that have their confirmations, in Bitcoin's order.
    pub(crate) fn stamps(&self) -> impl DoubleEndedIterator<Item = ConfirmedCheckpoint> {
        self.posted.iter().filter(|posted| self.is_confirmed(posted)).map(|posted| posted.stamp)
    }

    /// Replaces whatever stands above `base`, a block of the view.
    pub(super) fn replace_above(
        &mut self,
        base: BitcoinRef,
        blocks: &[BitcoinBlock],
        batch: &mut Batch,
    ) {
        while let Some(tip) = self.tip().filter(|tip| tip.height > base.height) {
            self.hashes.pop();
            self.stale.insert(tip);
            batch.put(Table::StaleBitcoin, &tip, &());
            batch.delete(Table::Bitcoin, &tip.height.to_be_bytes());
        }
        self.posted.truncate(self.posted.partition_point(|p| p.block.height <= base.height));
        for block in blocks {
            batch.put(Table::Bitcoin, &self.next_height().to_be_bytes(), block);
            self.push(block);
        }
    }

    fn push(&mut self, block: &BitcoinBlock) {
        let place = BitcoinRef { height: self.next_height(), hash: block.hash };
        self.hashes.push(block.hash);
        self.posted.extend(block.checkpoints.iter().map(|&(txid, checkpoint)| Posted {
            txid,
            block: place,
            stamp: ConfirmedCheckpoint { checkpoint, bitcoin_time: block.time },
        }));
    }

    fn next_height(&self) -> u32 {
        self.start_height.saturating_add(self.hashes.len() as u32)
    }
}
