//! Keeping up with the chain, across reorgs and restarts.

use std::collections::BTreeSet;

use pulsar_consensus::{
    Block, Evidence, PoolStatus, SealedBlock, SignatureCache, StateView, StorageError, Transaction,
    TxId, apply_evidence, decode,
};

use super::admit::{Origin, View};
use super::graph::{Subject, subject};
use super::policy::Rate;
use super::stake::PendingStake;
use super::{Mempool, Record, Refusal, accepted};

/// What new blocks, and the removals that they cause, leave to be looked at.
#[derive(Default)]
pub(super) struct Touched {
    /// The pools and delegations whose pending operations may no longer apply.
    subjects: BTreeSet<Subject>,
    /// The transactions that have lost a parent.
    heirs: BTreeSet<TxId>,
}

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
        let rules = self.network.rules_at(state.tip()?.link.next_height());
        let held_more = |block: &SealedBlock| {
            self.network.rules_at(block.header.height).block_size > rules.block_size
        };
        if !disconnected.is_empty() || connected.iter().any(held_more) {
            return self.reorganise(state, cache, disconnected, connected);
        }
        self.floor = connected.iter().fold(self.floor, |floor, _| floor.decayed());
        let touched = self.remove_confirmed(connected);
        self.recheck_evidence(state)?;
        self.recheck_operations(state, touched)
    }

    /// Like [`Self::follow`], but checks everything again, so `connected` need not be complete. A
    /// lower tip can close a time lock or undo a payout, and a smaller block may not hold a
    /// transaction.
    pub(crate) fn reorganise(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        disconnected: Vec<Block>,
        connected: &[SealedBlock],
    ) -> Result<(), StorageError> {
        self.remove_confirmed(connected);
        self.recheck_evidence(state)?;
        self.floor = Rate::default();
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
    fn remove_confirmed(&mut self, blocks: &[SealedBlock]) -> Touched {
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
                self.remove_dead(self.graph.rivals(tx), &mut touched);
            }
        }
        touched
    }

    /// A longer chain can stop a payment only by spending its inputs. It can also stop an operation
    /// by changing its subject, by closing its pool, or by leaving that pool the last one open.
    /// Only such operations are applied again.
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
                if !accepted(stake.apply(self, &view, &entry.parents, txid, &entry.tx))? {
                    self.remove_dead([txid], &mut touched);
                }
            }
        }
        for txid in self.graph.with_descendants(touched.heirs, usize::MAX) {
            self.graph.rerank(txid);
        }
        Ok(())
    }

    /// Drops transactions that cannot confirm, and those that spend their outputs. An operation
    /// that merely came after one of them stays if it still applies.
    pub(super) fn remove_dead(
        &mut self,
        dead: impl IntoIterator<Item = TxId>,
        touched: &mut Touched,
    ) {
        for txid in self.graph.with_spenders(dead) {
            self.remove(txid, touched);
            self.floor = Rate::default();
        }
    }

    fn remove(&mut self, txid: TxId, touched: &mut Touched) {
        touched.subjects.extend(self.get(txid).and_then(|entry| subject(txid, &entry.tx)));
        touched.heirs.extend(self.graph.children(txid));
        self.graph.remove(txid);
        self.journal.insert(txid);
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
