//! The chain and the mempool, kept in step with each other and with the disk.

use std::collections::BTreeMap;

use pulsar_consensus::{
    BitcoinRef, Block, Body, Evidence, Network, SealedBlock, StorageError, Transaction, TxId,
    decode, encoded_len,
};

use crate::SyncMode;
use crate::chain::{Chain, ChainUpdate, ChainView, FedBlock, Feed, ProvenCheckpoint, Results};
use crate::join::{Join, JoinView};
use crate::mempool::{self, Mempool};
use crate::store::{Batch, Store, Table};

/// A reorg returns at most this fraction of the mempool's size in encoded transactions. Decoded and
/// indexed, they then fill about half of the mempool, which leaves room for what it already held.
const RETURNING_DIVISOR: usize = 10;

/// The chain and the mempool at one moment. It never changes, so all that is read from one view
/// describes the same tip.
pub(crate) struct NodeView {
    pub chain: ChainView,
    pub mempool: Mempool,
    pub join: JoinView,
    has_replaced_store: bool,
}

impl NodeView {
    /// Whether [`NodeState::maintain`] has work to do.
    pub(crate) fn needs_maintenance(&self, is_syncing: bool) -> Result<bool, StorageError> {
        Ok(self.join.has_work
            || self.has_replaced_store
            || self.chain.can_prune()?
            || (!is_syncing && self.chain.has_states_to_retain()?))
    }
}

/// The chain and the mempool, with the methods that change them. It has no clock or socket.
pub(crate) struct NodeState {
    /// Change it through the methods here, so that the mempool follows.
    pub chain: Chain,
    pub mempool: Mempool,
    pub join: Join,
    mempool_bytes: usize,
    revision: u64,
}

impl NodeState {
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
        let mut node = Self { chain, mempool, join: Join::default(), mempool_bytes, revision: 0 };
        let returning = node.returning()?;
        node.mempool.restore(node.chain.state(), node.chain.signature_cache(), returning, saved)?;
        node.save_mempool()?;
        node.chain.update_store(|store| store.clear(Table::DisconnectedBlocks, &[]))?;
        Ok(node)
    }

    /// Says whether to prune and how to join, and takes up a join that an earlier run has left.
    pub(crate) fn configure(
        &mut self,
        prune: bool,
        sync: SyncMode,
        now: u64,
    ) -> Result<(), StorageError> {
        self.chain.set_pruning(prune)?;
        self.join = Join::open(&mut self.chain, sync, now)?;
        Ok(())
    }

    /// Closes the stores. See [`Store::close`].
    pub(crate) fn close(mut self) -> Result<(), StorageError> {
        self.join.close_staging();
        self.chain.close()
    }

    /// The present state, for readers. It shares its memory with this one, so it costs no copy.
    pub(crate) fn view(&self) -> NodeView {
        NodeView {
            chain: ChainView::clone(&self.chain),
            mempool: self.mempool.clone(),
            join: self.join.view.clone(),
            has_replaced_store: self.chain.has_replaced_store(),
        }
    }

    /// A number that rises whenever there may be something new to tell peers or clients.
    pub(crate) fn revision(&self) -> u64 {
        self.revision
    }

    /// See [`Chain::add_blocks`]. The evidence in the update is moved to the mempool.
    pub(crate) fn add_blocks(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(Results, ChainUpdate), StorageError> {
        let (results, update) = self.chain.add_blocks(blocks, now)?;

        Ok((results, self.follow(update, now)?))
    }

    /// See [`Chain::update_bitcoin`].
    pub(crate) fn update_bitcoin(
        &mut self,
        base: BitcoinRef,
        blocks: &[impl Clone + Into<FedBlock>],
        now: u64,
    ) -> Result<(), StorageError> {
        let update = self.chain.update_bitcoin(base, blocks, now)?;
        self.follow(update, now).map(drop)
    }

    /// See [`Chain::revise_bitcoin`].
    pub(crate) fn revise_bitcoin(
        &mut self,
        blocks: BTreeMap<u32, FedBlock>,
        now: u64,
    ) -> Result<(), StorageError> {
        let update = self.chain.revise_bitcoin(blocks, now)?;
        self.follow(update, now).map(drop)
    }

    /// See [`Chain::add_checkpoints`].
    pub(crate) fn add_checkpoints(
        &mut self,
        checkpoints: Vec<ProvenCheckpoint>,
        now: u64,
    ) -> Result<(), StorageError> {
        let update = self.chain.add_checkpoints(checkpoints, now)?;
        self.follow(update, now).map(drop)
    }

    /// Makes a change to the join, which may use the chain's store but leaves its blocks alone.
    pub(crate) fn with_join<T>(
        &mut self,
        change: impl FnOnce(&mut Join, &mut Chain) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        self.revision += 1;
        change(&mut self.join, &mut self.chain)
    }

    /// Takes one bounded step of the work that no peer or client waits for. While the node
    /// `is_syncing` it keeps no states for newcomers, since they would be out of date at once.
    pub(crate) fn maintain(&mut self, is_syncing: bool, now: u64) -> Result<(), StorageError> {
        if self.chain.has_replaced_store() {
            self.chain.delete_replaced()
        } else if self.join.view.has_work {
            let is_replaced = self.with_join(|join, chain| join.work(chain, now))?;
            if is_replaced { self.follow_replacement() } else { Ok(()) }
        } else if self.chain.can_prune()? {
            self.revision += 1;
            self.chain.prune()
        } else if is_syncing {
            Ok(())
        } else {
            self.chain.retain_states()
        }
    }

    /// The new chain has the old one's saved mempool, which is now checked against its state.
    fn follow_replacement(&mut self) -> Result<(), StorageError> {
        self.mempool.reorganise(
            self.chain.state(),
            self.chain.signature_cache(),
            Vec::new(),
            &[],
        )?;
        self.save_mempool()
    }

    pub(crate) fn set_feed(&mut self, feed: Feed) {
        self.revision += u64::from(self.chain.bitcoin().feed != feed);
        self.chain.set_feed(feed);
    }

    /// See [`Chain::rewind`]. If the blocks to undo are pruned, the node starts from genesis. The
    /// signed slots are kept beside the pools' keys, and are not touched.
    pub(crate) fn rewind(&mut self, now: u64) -> Result<(), StorageError> {
        if self.chain.lost_reference().is_some_and(|lost| lost < self.chain.history_from()) {
            tracing::warn!("the blocks to undo are pruned, so the node syncs anew");
            self.with_join(|join, chain| join.start_anew(chain, now))?;
            return self.follow_replacement();
        }
        let update = self.chain.rewind(now)?;
        self.follow(update, now).map(drop)
    }

    /// See [`Chain::select`].
    pub(crate) fn select(&mut self, now: u64) -> Result<(), StorageError> {
        let update = self.chain.select(now)?;
        self.follow(update, now).map(drop)
    }

    /// See [`Chain::validate_rivals`].
    pub(crate) fn validate_rivals(&mut self, now: u64) -> Result<(), StorageError> {
        let update = self.chain.validate_rivals(now)?;
        self.follow(update, now).map(drop)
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
            // The mempool refuses a confirmed transaction, because its inputs are spent. For the
            // sender that is a success.
            if result.is_err() && self.chain.is_confirmed(txid)? {
                *result = Ok(txid);
            }
        }
        self.save_mempool()?;
        self.chain.update_store(Store::wait_for_disk)?;
        Ok(results)
    }

    pub(crate) fn add_evidence(&mut self, evidence: Evidence) -> Result<(), mempool::Refusal> {
        self.revision += 1;
        self.mempool.add_evidence(self.chain.state(), evidence)
    }

    /// Brings the mempool up to date with a change of the chain, and saves it.
    fn follow(&mut self, mut update: ChainUpdate, now: u64) -> Result<ChainUpdate, StorageError> {
        self.join.follow(&self.chain, now);
        let (state, cache) = (self.chain.state(), self.chain.signature_cache());
        if update.disconnected > 0 {
            let tip = self.chain.tip();
            tracing::info!(undone = update.disconnected, tip.height, block = %tip.id, "rolled back");
        }
        let is_reorg = update.disconnected > 0 || update.has_earlier_steps;
        if is_reorg {
            let returning = self.returning()?;
            self.mempool.reorganise(state, cache, returning, &update.connected)?;
        } else if !update.connected.is_empty() {
            self.mempool.follow(state, cache, &update.connected)?;
        }
        for evidence in std::mem::take(&mut update.evidence) {
            let pool = evidence.pool();
            let usable = self.add_evidence(evidence).is_ok();
            tracing::warn!(%pool, usable, "a pool signed a slot twice");
        }
        self.save_mempool()?;
        if is_reorg {
            self.chain.update_store(|store| store.clear(Table::DisconnectedBlocks, &[]))?;
        }
        Ok(update)
    }

    /// The disconnected blocks, lowest first, without the transactions that the chain has again.
    /// If they are too many, the oldest are kept, since the later ones may depend on them.
    fn returning(&self) -> Result<Vec<Block>, StorageError> {
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for row in self.chain.store().scan(Table::DisconnectedBlocks, &[], &[])? {
            let mut block: Block = decode(&row?.1)?;
            for tx in std::mem::take(&mut block.body.transactions) {
                if !tx.is_commitment() && !self.chain.is_confirmed(tx.id())? {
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
        self.chain.update_store(|store| store.write(batch))
    }
}
