//! The records of blocks, and of the active chain.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Block, BlockId, BlockIndexEntry, Body, Changes, ConnectedBlock, Header, OutPoint, Output,
    StorageError, decode,
};

use super::{Batch, Store, Table, missing};

/// A block of the active chain.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct ActiveBlock {
    pub link: BlockIndexEntry,
    /// When it was connected, if that was soon enough after its slot to make it firm one day.
    pub witnessed: Option<u64>,
}

/// What it takes to disconnect a block, beside the block itself.
#[derive(Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Undo {
    pub payouts: Vec<(OutPoint, Output)>,
    pub state: Changes,
}

/// Big-endian, so that the keys of a growing chain are written in order.
fn block_key(link: &BlockIndexEntry) -> ([u8; 8], BlockId) {
    (link.height.to_be_bytes(), link.id)
}

impl Store {
    pub(crate) fn active(&self, height: u64) -> Result<ActiveBlock, StorageError> {
        let found = self.get(Table::Active, &height.to_be_bytes())?;
        found.ok_or_else(|| missing(format_args!("block {height}")))
    }

    pub(crate) fn height_of(&self, id: BlockId) -> Result<Option<u64>, StorageError> {
        self.get(Table::Heights, &id)
    }

    /// The encoding of any known block but genesis, which has none.
    pub(crate) fn raw_block(&self, link: &BlockIndexEntry) -> Result<Vec<u8>, StorageError> {
        let found = self.get_raw(Table::Blocks, &block_key(link))?;
        found.ok_or_else(|| missing(format_args!("block {}", link.id)))
    }

    pub(crate) fn block(&self, link: &BlockIndexEntry) -> Result<Block, StorageError> {
        Ok(decode(&self.raw_block(link)?)?)
    }

    pub(crate) fn header(&self, link: &BlockIndexEntry) -> Result<Header, StorageError> {
        let apart = self.get(Table::Headers, &block_key(link))?;
        apart.map_or_else(|| decode_start(&self.raw_block(link)?), Ok)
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
    pub(crate) fn put_block(&mut self, link: &BlockIndexEntry, block: &Block) {
        self.put(Table::Blocks, &block_key(link), block);
        if !block.body.transactions.is_empty() {
            self.put(Table::Headers, &block_key(link), &block.header);
        }
    }

    pub(crate) fn delete_block(&mut self, link: &BlockIndexEntry) {
        self.delete(Table::Blocks, &block_key(link));
        self.delete(Table::Headers, &block_key(link));
    }

    /// Makes block 0 the active chain. Its outputs count as its payouts.
    pub(crate) fn start_chain(&mut self, genesis: BlockIndexEntry, outputs: &[(OutPoint, Output)]) {
        self.put(Table::Meta, "genesis", &genesis.id);
        self.put_active(
            ActiveBlock { link: genesis, witnessed: None },
            outputs,
            &Changes::default(),
        );
    }

    /// Puts a block on the active chain. The state and the block itself are written separately.
    pub(crate) fn connect(&mut self, connected: &ConnectedBlock, witnessed: Option<u64>) {
        let ConnectedBlock { block, link, delta, payouts, .. } = connected;
        self.reserve(4 * block.body.transactions.len(), 4 * block.size());
        self.put_active(ActiveBlock { link: *link, witnessed }, payouts, &delta.undo);
        self.index_transactions(link.height, block.txids(), block, true);
    }

    /// The reverse of [`Self::connect`].
    pub(crate) fn disconnect(
        &mut self,
        link: &BlockIndexEntry,
        block: &Block,
        payouts: &[(OutPoint, Output)],
    ) {
        self.delete(Table::Active, &link.height.to_be_bytes());
        self.delete(Table::Heights, &link.id);
        self.put(Table::Departed, &link.id, link);
        if block.body != Body::default() {
            self.put(Table::Returning, &block_key(link), block);
        }
        self.delete(Table::Undo, &link.height.to_be_bytes());
        self.index_payouts(link.height, payouts, false);
        let txids = block.body.transactions.iter().map(|tx| tx.id());
        self.index_transactions(link.height, txids, block, false);
    }

    fn put_active(&mut self, active: ActiveBlock, payouts: &[(OutPoint, Output)], undo: &Changes) {
        let BlockIndexEntry { id, height, .. } = active.link;
        self.put(Table::Active, &height.to_be_bytes(), &active);
        self.put(Table::Heights, &id, &height);
        // A pair encodes like an `Undo`, without copying its parts.
        self.put(Table::Undo, &height.to_be_bytes(), &(payouts, undo));
        self.index_payouts(height, payouts, true);
    }
}

/// Decodes the first field of a record.
pub(super) fn decode_start<T: BorshDeserialize>(mut bytes: &[u8]) -> Result<T, StorageError> {
    T::deserialize(&mut bytes)
        .map_err(|error| StorageError(format!("a record is damaged: {error}")))
}
