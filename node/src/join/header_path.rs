//! Reading one header chain, whose start is the active chain and whose rest is in runs on disk.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BlockId, BlockIndexEntry, Checkpoint, CommitmentProof, Header, StorageError,
};

use crate::chain::ChainView;
use crate::store::{Table, decode_start, missing};

/// A header with what the node has worked out, and the proof of its commitment if it has one.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct CheckedHeader {
    pub entry: BlockIndexEntry,
    pub header: Header,
    pub proof: Option<CommitmentProof>,
}

/// Headers of which each is the parent of the next.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(super) struct Run {
    /// The start of its keys in the store. No number is used twice.
    pub number: u64,
    /// The block before its first, and the run that has it, unless that is the active chain.
    pub parent: Checkpoint,
    pub parent_run: Option<u64>,
    pub last: Checkpoint,
    /// Its references are on Bitcoin's best chain, with their confirmations, up to this height.
    pub selectable: u64,
    /// Whether its next block was the one to commit to a state, and has proved invalid.
    pub is_cut: bool,
}

impl Run {
    pub(super) fn key(&self, height: u64) -> ([u8; 8], [u8; 8]) {
        (self.number.to_be_bytes(), height.to_be_bytes())
    }

    pub(super) fn end_at(&mut self, last: Checkpoint) {
        (self.last, self.selectable) = (last, self.selectable.min(last.height));
    }

    pub(super) fn spans(&self, height: u64) -> bool {
        self.parent.height < height && height <= self.last.height
    }

    pub(super) fn raw(&self, chain: &ChainView, height: u64) -> Result<Vec<u8>, StorageError> {
        let found = chain.store().get_raw(Table::CheckedHeaders, &self.key(height))?;
        found.ok_or_else(|| missing(format_args!("checked header {height}")))
    }

    pub(super) fn entry(
        &self,
        chain: &ChainView,
        height: u64,
    ) -> Result<BlockIndexEntry, StorageError> {
        decode_start(&self.raw(chain, height)?)
    }
}

/// The chain from genesis to one block of the tree, or of the active chain.
#[derive(Clone)]
pub(crate) struct HeaderPath<'a> {
    pub(super) chain: &'a ChainView,
    /// Highest first. Each is used down to where it begins.
    pub(super) runs: Vec<Run>,
    pub tip: BlockIndexEntry,
}

impl HeaderPath<'_> {
    fn run_at(&self, height: u64) -> Option<&Run> {
        self.runs.iter().find(|run| run.parent.height < height)
    }

    /// Its block at a height up to the tip's.
    pub(crate) fn entry(&self, height: u64) -> Result<BlockIndexEntry, StorageError> {
        match self.run_at(height) {
            Some(run) => run.entry(self.chain, height),
            None => Ok(self.chain.store().active(height)?.entry),
        }
    }

    /// Its header at a height from 1 to the tip's.
    pub(super) fn checked(&self, height: u64) -> Result<CheckedHeader, StorageError> {
        if let Some(run) = self.run_at(height) {
            return Ok(pulsar_consensus::decode(&run.raw(self.chain, height)?)?);
        }
        let (store, entry) = (self.chain.store(), self.entry(height)?);
        let commits = self.chain.network().commits_at(height);
        let proof = commits.then(|| store.commitment(height)).transpose()?;
        Ok(CheckedHeader { entry, header: store.header(&entry)?, proof })
    }

    /// The commitment of its block at a height that has one.
    pub(super) fn commitment(&self, height: u64) -> Result<CommitmentProof, StorageError> {
        let proof = self.checked(height)?.proof;
        proof.ok_or_else(|| missing(format_args!("the commitment of header {height}")))
    }

    pub(crate) fn contains(&self, block: Checkpoint) -> Result<bool, StorageError> {
        Ok(block.height <= self.tip.height && self.entry(block.height)?.id == block.block)
    }

    /// The part that fork choice may take (protocol section 7).
    pub(super) fn selectable(mut self) -> Result<Self, StorageError> {
        let (mut height, mut used_to) = (self.tip.height, self.tip.height);
        for run in &self.runs {
            // A run's headers above the point where the path leaves it are no part of the path.
            if run.selectable < used_to {
                height = run.selectable;
            }
            used_to = run.parent.height;
        }
        self.tip = self.entry(height)?;
        Ok(self)
    }

    /// The height of the last block that it shares with a chain which ends at `height`, and has
    /// these ids.
    pub(crate) fn shared_height(
        &self,
        height: u64,
        id_at: impl Fn(u64) -> Result<BlockId, StorageError>,
    ) -> Result<u64, StorageError> {
        let (mut shared, mut apart) = (0, height.min(self.tip.height) + 1);
        // Most often one chain is the start of the other, so the highest block is tried first.
        let mut next = apart - 1;
        while shared + 1 < apart {
            *(if self.entry(next)?.id == id_at(next)? { &mut shared } else { &mut apart }) = next;
            next = u64::midpoint(shared, apart);
        }
        Ok(shared)
    }

    pub(crate) fn fork_from(&self, other: &Self) -> Result<u64, StorageError> {
        self.shared_height(other.tip.height, |height| Ok(other.entry(height)?.id))
    }

    /// The height of the last block that it shares with a chain's active blocks.
    pub(super) fn fork_from_chain(&self, chain: &ChainView) -> Result<u64, StorageError> {
        self.shared_height(chain.tip().height, |height| Ok(chain.store().active(height)?.entry.id))
    }
}
