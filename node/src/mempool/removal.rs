//! Removing the transactions that have confirmed, and those that no longer can.

use std::collections::BTreeSet;

use pulsar_consensus::{PoolId, PoolStatus, SealedBlock, StateView, StorageError, TxId};

use super::Mempool;
use super::fee_rate::FeeRate;
use super::graph::{Entry, Subject, subject};
use super::refusal::accepted;
use super::stake::PendingStake;
use super::view::View;

/// What must be checked again after new blocks and the removals that they cause.
#[derive(Default)]
pub(super) struct Touched {
    /// The pools and delegations whose pending operations may no longer apply.
    subjects: BTreeSet<Subject>,
    /// The transactions that have lost a parent, and so need a new rank.
    orphaned: BTreeSet<TxId>,
}

impl Mempool {
    /// Removes the transactions that the blocks contain, and those that conflict with them.
    pub(super) fn remove_confirmed(&mut self, blocks: &[SealedBlock]) -> Touched {
        // A block's certificate can raise its pool's counter past a pending revocation.
        let subjects = blocks.iter().map(|block| block.header.pool.0).collect();
        let mut touched = Touched { subjects, ..Touched::default() };
        for (txid, tx) in blocks.iter().flat_map(|b| b.txids().zip(&b.body.transactions)) {
            if self.len() == 0 {
                break;
            } else if self.get(txid).is_some() {
                self.remove(txid, &mut touched);
            } else {
                touched.subjects.extend(subject(txid, tx));
                self.remove_unconfirmable(self.graph.conflicts(tx), &mut touched);
            }
        }
        touched
    }

    /// Applies again the operations that new blocks may have invalidated, and removes those that
    /// fail.
    ///
    /// Extending the chain can invalidate a payment only by spending its inputs. It can also
    /// invalidate an operation by changing its subject, by closing its pool, or by leaving the pool
    /// that it closes as the last one open.
    pub(super) fn recheck_operations(
        &mut self,
        state: &dyn StateView,
        mut touched: Touched,
    ) -> Result<(), StorageError> {
        for (&pool, operations) in self.graph.by_pool() {
            if state.pool(pool)?.is_none_or(|pool| pool.status != PoolStatus::Open) {
                let subject_of = |txid: &TxId| subject(*txid, &self.get(*txid)?.tx);
                touched.subjects.extend(operations.iter().filter_map(subject_of));
            }
            touched.subjects.extend(self.graph.closing(pool).map(|_| pool.0));
        }
        while let Some(subject) = touched.subjects.pop_first() {
            let mut stake = PendingStake::default();
            for txid in self.graph.operations_on(subject).rev().collect::<Vec<_>>() {
                let Some(entry) = self.get(txid) else { continue };
                let view = View::new(state, &self.graph)?;
                if !accepted(stake.apply(&self.network, &view, &entry.parents, txid, &entry.tx))? {
                    self.remove_unconfirmable([txid], &mut touched);
                }
            }
        }
        for txid in self.graph.with_descendants(touched.orphaned, usize::MAX) {
            self.graph.rerank(txid);
        }
        Ok(())
    }

    /// Drops transactions that cannot confirm, and those that spend their outputs. An operation
    /// that merely came after one of them stays if it still applies.
    fn remove_unconfirmable(
        &mut self,
        txids: impl IntoIterator<Item = TxId>,
        touched: &mut Touched,
    ) {
        for txid in self.graph.with_spenders(txids) {
            self.remove(txid, touched);
            self.floor = FeeRate::default();
        }
    }

    fn remove(&mut self, txid: TxId, touched: &mut Touched) {
        touched.subjects.extend(self.get(txid).and_then(|entry| subject(txid, &entry.tx)));
        touched.orphaned.extend(self.graph.children(txid));
        self.graph.remove(txid);
        self.journal.insert(txid);
    }

    /// Removes the deposits into `pool` that its pending closing could invalidate.
    ///
    /// A deposit cannot confirm after the closing, and any descendant can get the closing mined
    /// first, so only deposits that are ancestors of the closing stay. Whoever replaces the closing
    /// must pay for the relay of the removed deposits, or they could be sent and removed again and
    /// again for free.
    pub(super) fn displace_deposits(
        &mut self,
        state: &dyn StateView,
        pool: PoolId,
    ) -> Result<(), StorageError> {
        let Some(closing) = self.graph.closing(pool) else { return Ok(()) };
        let (txid, bytes) = (closing.txid, self.bytes());
        let ancestors = self.graph.ancestors(&closing.parents);
        let ancestors = BTreeSet::from_iter(ancestors.iter().map(|ancestor| ancestor.txid));
        let is_deposit = |txid: &TxId| self.get(*txid).and_then(Entry::funded_pool).is_some();
        let operations = self.graph.by_pool().get(&pool).into_iter();
        let others = operations.flatten().filter(|txid| !ancestors.contains(txid)).copied();
        let displaced = Vec::from_iter(others.filter(is_deposit));
        if !displaced.is_empty() {
            let mut touched = Touched::default();
            self.remove_unconfirmable(displaced, &mut touched);
            self.recheck_operations(state, touched)?;
            self.graph.note_displaced(txid, (bytes - self.bytes()) as u64);
        }
        Ok(())
    }
}
