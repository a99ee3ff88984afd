//! The chain and the mempool, kept in step with each other and with the disk.

use pulsar_consensus::{
    BitcoinRef, Block, Body, Evidence, Network, SealedBlock, StorageError, Transaction, TxId,
    decode, encoded_len,
};

use crate::chain::{BitcoinBlock, Chain, Feed, Progress, Results};
use crate::mempool::{self, Mempool};
use crate::store::{Batch, Store, Table};

/// The transactions that a reorg returns are at most the mempool's size over this. Payments then
/// fill about half of it, and leave room for what it held.
const RETURNING_DIVISOR: usize = 10;

/// All that a node knows, with no clock, socket or thread of its own.
pub(crate) struct Core {
    /// Change it through the methods here, so that the mempool follows.
    pub chain: Chain,
    pub mempool: Mempool,
    mempool_bytes: usize,
    revision: u64,
}

impl Core {
    pub(crate) fn open(
        store: Store,
        network: Network,
        mempool_bytes: usize,
        now: u64,
    ) -> Result<Self, StorageError> {
        let mempool = Mempool::new(network.clone(), mempool_bytes);
        let chain = Chain::open(store, network, now)?;
        let saved = chain.store().scan(Table::Mempool, &[], &[])?.map(|row| {
            let (txid, record) = row?;
            Ok((decode(&txid)?, record))
        });
        let saved = saved.collect::<Result<Vec<(TxId, Vec<u8>)>, StorageError>>()?;
        let mut core = Self { chain, mempool, mempool_bytes, revision: 0 };
        let returning = core.returning()?;
        core.mempool.restore(core.chain.state(), core.chain.signature_cache(), returning, saved)?;
        core.save_mempool()?;
        core.chain.store().clear(Table::Returning, &[])?;
        Ok(core)
    }

    /// Moves whenever there may be something new to tell peers or clients.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    /// See [`Chain::add_blocks`]. The mempool takes the evidence out of the progress.
    pub(crate) fn add_blocks(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(Results, Progress), StorageError> {
        let (results, progress) = self.chain.add_blocks(blocks, now)?;
        Ok((results, self.follow(progress)?))
    }

    /// See [`Chain::update_bitcoin`].
    pub(crate) fn update_bitcoin(
        &mut self,
        base: BitcoinRef,
        blocks: &[BitcoinBlock],
        now: u64,
    ) -> Result<(), StorageError> {
        let progress = self.chain.update_bitcoin(base, blocks, now)?;
        self.follow(progress).map(drop)
    }

    pub(crate) fn set_feed(&mut self, feed: Feed) {
        self.revision += u64::from(self.chain.bitcoin().feed != feed);
        self.chain.set_feed(feed);
    }

    /// See [`Chain::rewind`].
    pub(crate) fn rewind(&mut self, now: u64) -> Result<(), StorageError> {
        let progress = self.chain.rewind(now)?;
        self.follow(progress).map(drop)
    }

    /// See [`Chain::select`].
    pub(crate) fn select(&mut self, now: u64) -> Result<(), StorageError> {
        let progress = self.chain.select(now)?;
        self.follow(progress).map(drop)
    }

    /// See [`Chain::validate_rivals`].
    pub(crate) fn validate_rivals(&mut self, now: u64) -> Result<(), StorageError> {
        let progress = self.chain.validate_rivals(now)?;
        self.follow(progress).map(drop)
    }

    /// Returns once the accepted transactions are on disk.
    pub(crate) fn submit(
        &mut self,
        transactions: Vec<Transaction>,
    ) -> Result<Vec<Result<TxId, mempool::Refusal>>, StorageError> {
        let txids: Vec<TxId> = transactions.iter().map(Transaction::id).collect();
        let mut results =
            self.mempool.submit(self.chain.state(), self.chain.signature_cache(), transactions);
        for (txid, result) in txids.into_iter().zip(&mut results) {
            // To the mempool, a confirmed transaction only looks like one whose inputs are spent.
            if result.is_err() && self.is_confirmed(txid)? {
                *result = Ok(txid);
            }
        }
        self.save_mempool()?;
        self.chain.store().wait_for_disk()?;
        Ok(results)
    }

    pub(crate) fn is_confirmed(&self, txid: TxId) -> Result<bool, StorageError> {
        Ok(self.chain.store().get_raw(Table::Transactions, &txid)?.is_some())
    }

    pub(crate) fn add_evidence(&mut self, evidence: Evidence) -> Result<(), mempool::Refusal> {
        self.revision += 1;
        self.mempool.add_evidence(self.chain.state(), evidence)
    }

    fn follow(&mut self, mut progress: Progress) -> Result<Progress, StorageError> {
        let (state, cache) = (self.chain.state(), self.chain.signature_cache());
        if progress.disconnected > 0 {
            let tip = self.chain.tip();
            tracing::info!(undone = progress.disconnected, tip.height, block = %tip.id, "rolled back");
        }
        let is_reorg = progress.disconnected > 0 || progress.abridged;
        if is_reorg {
            let returning = self.returning()?;
            self.mempool.reorganise(state, cache, returning, &progress.connected)?;
        } else if !progress.connected.is_empty() {
            self.mempool.follow(state, cache, Vec::new(), &progress.connected)?;
        }
        for evidence in std::mem::take(&mut progress.evidence) {
            let pool = evidence.pool();
            let usable = self.add_evidence(evidence).is_ok();
            tracing::warn!(%pool, usable, "a pool signed a slot twice");
        }
        self.save_mempool()?;
        if is_reorg {
            self.chain.store().clear(Table::Returning, &[])?;
        }
        Ok(progress)
    }

    /// The disconnected blocks, lowest first, without the transactions that the chain has again.
    /// Past their bound only the oldest are kept, as the rest may depend on them.
    fn returning(&self) -> Result<Vec<Block>, StorageError> {
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for row in self.chain.store().scan(Table::Returning, &[], &[])? {
            let mut block: Block = decode(&row?.1)?;
            for tx in std::mem::take(&mut block.body.transactions) {
                if !self.is_confirmed(tx.id())? {
                    block.body.transactions.push(tx);
                }
            }
            if block.body != Body::default() {
                bytes += encoded_len(&block.body);
                blocks.push(block);
            }
            if bytes >= self.mempool_bytes / RETURNING_DIVISOR {
                break;
            }
        }
        Ok(blocks)
    }

    fn save_mempool(&mut self) -> Result<(), StorageError> {
        self.revision += 1;
        let mut batch = Batch::default();
        for (txid, record) in self.mempool.take_journal() {
            batch.set_raw(Table::Mempool, &txid, record.as_deref());
        }
        self.chain.store().write(batch)
    }
}
