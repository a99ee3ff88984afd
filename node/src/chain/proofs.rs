//! The proofs of checkpoints, and the Bitcoin blocks that the node's own Core could not read
//! (protocol section 8).

use std::collections::BTreeMap;

use pulsar_consensus::{
    BitcoinHash, BitcoinRef, Checkpoint, CheckpointProof, StorageError, decode,
};

use super::bitcoin::{BitcoinBlock, FedBlock};
use super::view::ChainView;
use super::{Chain, ChainUpdate};
use crate::store::{Batch, Table, missing};

/// A checkpoint from a peer, whose proof has been checked against the block's header.
pub(crate) struct ProvenCheckpoint {
    pub block: BitcoinRef,
    pub posted: (BitcoinHash, Checkpoint),
    pub proof: CheckpointProof,
}

impl ChainView {
    /// The proofs that the node has of a Bitcoin block's checkpoints, from a transaction on.
    pub(crate) fn checkpoint_proofs(
        &self,
        block: BitcoinHash,
        from_index: u32,
    ) -> Result<impl Iterator<Item = Result<CheckpointProof, StorageError>>, StorageError> {
        let from = [&block.0[..], &from_index.to_be_bytes()].concat();
        Ok(self
            .store
            .scan(Table::CheckpointProofs, &block.0, &from)?
            .map(|row| Ok(decode(&row?.1)?)))
    }

    /// The proof of the checkpoint that a transaction in the block at `height` posts.
    pub(crate) fn checkpoint_proof(
        &self,
        height: u32,
        txid: BitcoinHash,
    ) -> Result<Option<CheckpointProof>, StorageError> {
        let stored: Option<BitcoinBlock> = self.store.get(Table::Bitcoin, &height.to_be_bytes())?;
        let Some(block) = stored.filter(|_| {
            self.bitcoin.is_proven(height) || self.bitcoin.unread().contains_key(&height)
        }) else {
            return Ok(None);
        };
        let Some(place) = block.checkpoints.iter().position(|(posted, _)| *posted == txid) else {
            return Ok(None);
        };
        self.checkpoint_proofs(block.hash, 0)?.nth(place).transpose()
    }

    pub(crate) fn has_checkpoint_proof(
        &self,
        block: BitcoinHash,
        index: u32,
    ) -> Result<bool, StorageError> {
        Ok(self.store.get_raw(Table::CheckpointProofs, &(block, index.to_be_bytes()))?.is_some())
    }

    /// A block that rests on peers, with the checkpoints that they have proved so far.
    fn unread_block(&self, block: BitcoinRef) -> Result<FedBlock, StorageError> {
        let stored: Option<BitcoinBlock> =
            self.store.get(Table::Bitcoin, &block.height.to_be_bytes())?;
        Ok(FedBlock {
            block: stored.ok_or_else(|| missing(format_args!("Bitcoin block {}", block.height)))?,
            proofs: self.checkpoint_proofs(block.hash, 0)?.collect::<Result<_, _>>()?,
            unread: self.bitcoin.unread().get(&block.height).copied(),
        })
    }
}

impl Chain {
    /// Adds checkpoints to those of blocks that rest on peers. What peers prove is joined, and put
    /// in the order of the block's transactions, so none can hide or reorder another's.
    pub(crate) fn add_checkpoints(
        &mut self,
        checkpoints: Vec<ProvenCheckpoint>,
        now: u64,
    ) -> Result<ChainUpdate, StorageError> {
        let mut revised = BTreeMap::new();
        for ProvenCheckpoint { block, posted, proof } in checkpoints {
            if !self.bitcoin.contains(block) || !self.bitcoin.unread().contains_key(&block.height) {
                continue;
            }
            let mut fed =
                revised.remove(&block.height).map_or_else(|| self.unread_block(block), Ok)?;
            if let Err(place) = fed.proofs.binary_search_by_key(&proof.index, |known| known.index) {
                fed.block.checkpoints.insert(place.min(fed.block.checkpoints.len()), posted);
                fed.proofs.insert(place, proof);
            }
            revised.insert(block.height, fed);
        }
        self.revise_bitcoin(revised, now)
    }

    /// Replaces what the view holds of some blocks, by height. Any that it lacks is skipped.
    pub(crate) fn revise_bitcoin(
        &mut self,
        mut blocks: BTreeMap<u32, FedBlock>,
        now: u64,
    ) -> Result<ChainUpdate, StorageError> {
        let start = self.network.file().bitcoin.map_or(0, |mainchain| mainchain.start.height);
        blocks.retain(|&height, fed| {
            height > start && self.bitcoin.contains(BitcoinRef { height, hash: fed.block.hash })
        });
        let Some(below) = blocks.keys().next().map(|lowest| lowest - 1) else {
            return Ok(ChainUpdate::default());
        };
        let mut batch = Batch::default();
        self.unindex_checkpoints_above(below);
        self.view.bitcoin.revise(&blocks, &mut batch);
        self.index_checkpoints_above(below)?;
        self.activate_best_chain(batch, &[], now)
    }

    /// The first release would take an unread block for one without checkpoints.
    pub(super) fn mark_unread_blocks(&self, blocks: &[FedBlock]) -> Result<(), StorageError> {
        let has_unread = blocks.iter().any(|fed| fed.unread.is_some());
        if has_unread { self.writable.mark_partial() } else { Ok(()) }
    }
}
