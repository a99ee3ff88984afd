//! The records of blocks, and of the active chain.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Block, BlockId, BlockIndexEntry, Body, Changes, ConnectedBlock, Header, OutPoint, Output,
    StorageError, decode,
};

use super::batch::Batch;
use super::snapshot::{Snapshot, decode_start, missing};
use super::table::Table;

/// A block of the active chain.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct ActiveBlock {
    pub entry: BlockIndexEntry,
    /// The time at which the node connected it, if that was soon after its slot. Only a block that
    /// was witnessed in this way can become firm.
    pub witnessed: Option<u64>,
}

/// What it takes to disconnect a block, beside the block itself.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Undo {
    pub payouts: Vec<(OutPoint, Output)>,
    pub state: Changes,
}

/// Big-endian, so that the keys of a growing chain are written in order.
fn block_key(entry: &BlockIndexEntry) -> ([u8; 8], BlockId) {
    (entry.height.to_be_bytes(), entry.id)
}

impl Snapshot {
    pub(crate) fn active(&self, height: u64) -> Result<ActiveBlock, StorageError> {
        let found = self.get(Table::Active, &height.to_be_bytes())?;
        found.ok_or_else(|| missing(format_args!("block {height}")))
    }

    pub(crate) fn height_of(&self, id: BlockId) -> Result<Option<u64>, StorageError> {
        self.get(Table::Heights, &id)
    }

    /// The encoding of any known block that is not pruned. Genesis has none.
    pub(crate) fn raw_block(&self, entry: &BlockIndexEntry) -> Result<Vec<u8>, StorageError> {
        let found = self.get_raw(Table::Blocks, &block_key(entry))?;
        found.ok_or_else(|| missing(format_args!("block {}", entry.id)))
    }

    pub(crate) fn block(&self, entry: &BlockIndexEntry) -> Result<Block, StorageError> {
        Ok(decode(&self.raw_block(entry)?)?)
    }

    pub(crate) fn header(&self, entry: &BlockIndexEntry) -> Result<Header, StorageError> {
        let apart = self.get(Table::Headers, &block_key(entry))?;
        apart.map_or_else(|| decode_start(&self.raw_block(entry)?), Ok)
    }

    pub(crate) fn undo(&self, height: u64) -> Result<Undo, StorageError> {
        Ok(decode(&self.raw_undo(height)?)?)
    }

    pub(crate) fn payouts(&self, height: u64) -> Result<Vec<(OutPoint, Output)>, StorageError> {
        decode_start(&self.raw_undo(height)?)
    }

    fn raw_undo(&self, height: u64) -> Result<Vec<u8>, StorageError> {
        let found = self.get_raw(Table::Undo, &height.to_be_bytes())?;
        found.ok_or_else(|| missing(format_args!("the undo record of block {height}")))
    }
}

impl Batch {
    pub(crate) fn put_block(&mut self, entry: &BlockIndexEntry, block: &Block) {
        self.put(Table::Blocks, &block_key(entry), block);
        if !block.body.transactions.is_empty() {
            self.put(Table::Headers, &block_key(entry), &block.header);
        }
    }

    pub(crate) fn delete_block(&mut self, entry: &BlockIndexEntry) {
        self.delete(Table::Blocks, &block_key(entry));
        self.delete(Table::Headers, &block_key(entry));
    }

    pub(crate) fn put_header(&mut self, entry: &BlockIndexEntry, header: &Header) {
        self.put(Table::Headers, &block_key(entry), header);
    }

    pub(super) fn keep_only_header(&mut self, entry: &BlockIndexEntry, header: &Header) {
        self.delete(Table::Blocks, &block_key(entry));
        self.put_header(entry, header);
    }

    /// Puts a block on the active chain without its body, below a snapshot's state.
    pub(crate) fn put_entry(&mut self, entry: BlockIndexEntry) {
        self.put(
            Table::Active,
            &entry.height.to_be_bytes(),
            &ActiveBlock { entry, witnessed: None },
        );
        self.put(Table::Heights, &entry.id, &entry.height);
    }

    /// Makes block 0 the active chain. Its outputs count as its payouts.
    pub(crate) fn start_chain(&mut self, genesis: BlockIndexEntry, outputs: &[(OutPoint, Output)]) {
        self.put(Table::Meta, "genesis", &genesis.id);
        self.put_active(
            ActiveBlock { entry: genesis, witnessed: None },
            outputs,
            &Changes::default(),
        );
    }

    /// Puts a block on the active chain. The state and the block itself are written separately.
    pub(crate) fn connect(&mut self, connected: &ConnectedBlock, witnessed: Option<u64>) {
        let ConnectedBlock { block, link: entry, delta, payouts, committed, .. } = connected;
        if let Some(committed) = committed {
            self.put(Table::Commitments, &entry.height.to_be_bytes(), &committed.proof);
            self.put(Table::Manifests, &entry.height.to_be_bytes(), &committed.manifest);
        }
        self.reserve(4 * block.body.transactions.len(), 4 * block.size());
        self.put_active(ActiveBlock { entry: *entry, witnessed }, payouts, &delta.undo);
        self.index_transactions(entry.height, block.txids(), block, true);
    }

    /// The reverse of [`Self::connect`].
    pub(crate) fn disconnect(
        &mut self,
        entry: &BlockIndexEntry,
        block: &Block,
        payouts: &[(OutPoint, Output)],
    ) {
        self.delete(Table::Active, &entry.height.to_be_bytes());
        self.delete(Table::Heights, &entry.id);
        self.put(Table::DisconnectedEntries, &entry.id, entry);
        if block.body != Body::default() {
            self.put(Table::DisconnectedBlocks, &block_key(entry), block);
        }
        self.delete(Table::Undo, &entry.height.to_be_bytes());
        if block.body.transactions.first().is_some_and(|tx| tx.is_commitment()) {
            self.delete(Table::Commitments, &entry.height.to_be_bytes());
            self.delete(Table::Manifests, &entry.height.to_be_bytes());
        }
        self.index_payouts(entry.height, payouts, false);
        let txids = block.body.transactions.iter().map(|tx| tx.id());
        self.index_transactions(entry.height, txids, block, false);
    }

    fn put_active(&mut self, active: ActiveBlock, payouts: &[(OutPoint, Output)], undo: &Changes) {
        let BlockIndexEntry { id, height, .. } = active.entry;
        self.put(Table::Active, &height.to_be_bytes(), &active);
        self.put(Table::Heights, &id, &height);
        // A pair encodes like an `Undo`, without copying its parts.
        self.put(Table::Undo, &height.to_be_bytes(), &(payouts, undo));
        self.index_payouts(height, payouts, true);
    }
}
