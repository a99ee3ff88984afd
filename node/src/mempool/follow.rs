//! Keeping up with the chain, across reorgs and restarts.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use pulsar_consensus::{
    Block, Evidence, SealedBlock, SignatureCache, StateView, StorageError, Transaction, TxId,
    apply_evidence, decode,
};

use super::admit::{Origin, View};
use super::{Mempool, Record, Refusal, accepted};

/// The best-paying operations that are checked again after a block. One further down that no longer
/// applies is passed over by [`Mempool::fill`] until its turn comes.
const MAX_RECHECKED: usize = 1_000;

impl Mempool {
    /// Takes back what [`Self::take_journal`] gave, in any order, and the blocks that were
    /// disconnected since, lowest first.
    pub(crate) fn restore(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        records: Vec<(TxId, Vec<u8>)>,
    ) -> Result<(), StorageError> {
        let mut kept = Vec::new();
        for (key, record) in records {
            match decode(&record)? {
                Record::Transaction { sequence, tx } => {
                    self.next_sequence = self.next_sequence.max(sequence.saturating_add(1));
                    kept.push((sequence, key, *tx));
                }
                Record::Evidence(evidence) => {
                    self.journal.insert(key);
                    accepted(self.add_evidence(state, *evidence))?;
                }
            }
        }
        self.rebuild(state, cache, disconnected, kept)
    }

    /// Moves to a new tip, whose state is `state`. Both lists of blocks are lowest first.
    pub(crate) fn follow(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        connected: &[SealedBlock],
    ) -> Result<(), StorageError> {
        self.floor = connected.iter().fold(self.floor, |floor, _| floor.decayed());
        self.remove_confirmed(connected);
        self.recheck_evidence(state)?;
        if disconnected.is_empty() {
            return self.recheck_operations(state);
        }

        // A lower tip can close a time lock or undo a payout, so everything is checked again.
        let entries = std::mem::take(&mut self.graph).into_entries();
        let kept = entries.map(|entry| (entry.sequence, entry.txid, entry.tx)).collect();
        self.rebuild(state, cache, disconnected, kept)
    }

    /// Fills an empty mempool. What was in blocks goes first, since the rest may depend on it.
    fn rebuild(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        mut kept: Vec<(u64, TxId, Transaction)>,
    ) -> Result<(), StorageError> {
        let (returned, evidence): (Vec<_>, Vec<_>) =
            disconnected.into_iter().map(|b| (b.body.transactions, b.body.evidence)).unzip();
        for evidence in evidence.into_iter().flatten() {
            accepted(self.add_evidence(state, evidence))?;
        }
        kept.sort_unstable_by_key(|(sequence, ..)| *sequence);
        let txids: Vec<TxId> = kept.iter().map(|(_, txid, _)| *txid).collect();
        let returned = returned.into_iter().flatten().map(|tx| (tx, Origin::Block));
        let kept = kept.into_iter().map(|(sequence, _, tx)| (tx, Origin::Kept(sequence)));
        for result in self.admit(state, cache, returned.chain(kept)) {
            accepted(result)?;
        }
        self.journal.extend(txids.into_iter().filter(|txid| self.graph.get(*txid).is_none()));
        Ok(())
    }

    /// Drops what the blocks hold and what conflicts with them.
    fn remove_confirmed(&mut self, blocks: &[SealedBlock]) {
        let mut heirs = BTreeSet::new();
        for (txid, tx) in blocks.iter().flat_map(|b| b.txids().zip(&b.body.transactions)) {
            if self.len() == 0 {
                break;
            } else if self.get(txid).is_some() {
                heirs.extend(self.graph.children(txid));
                self.graph.remove(txid);
                self.journal.insert(txid);
            } else {
                self.evict(self.graph.rivals(tx));
            }
        }
        for txid in self.graph.with_descendants(heirs, usize::MAX) {
            self.graph.rerank(txid);
        }
    }

    /// A longer chain can stop a payment only by spending its inputs, but an operation in many ways.
    fn recheck_operations(&mut self, state: &dyn StateView) -> Result<(), StorageError> {
        let mut operations: Vec<_> = self.graph.operations().collect();
        operations.sort_unstable_by_key(|entry| (Reverse(entry.rank), entry.sequence));
        let view = View::new(state, &self.graph)?;
        let mut stale = Vec::new();
        for entry in operations.into_iter().take(MAX_RECHECKED) {
            if !accepted(self.apply_after(&view, &entry.parents, &entry.tx))? {
                stale.push(entry.txid);
            }
        }
        self.evict(stale);
        Ok(())
    }

    fn recheck_evidence(&mut self, state: &dyn StateView) -> Result<(), StorageError> {
        let check = |evidence: &Evidence| apply_evidence(&self.network, state, evidence);
        for (pool, evidence) in std::mem::take(&mut self.evidence) {
            if accepted(check(&evidence).map_err(Refusal::from))? {
                self.evidence.insert(pool, evidence);
            } else {
                self.journal.insert(TxId(pool.0));
            }
        }
        Ok(())
    }
}
