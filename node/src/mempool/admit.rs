//! Admission to the mempool. A run of transactions is applied, its signatures are verified on all
//! cores, and then it is inserted.

use std::collections::BTreeSet;

use pulsar_consensus::{
    Amount, AppliedTransaction, OutPoint, PoolId, SignatureCache, StateView, Transaction, TxId,
    Unverified, Violation, apply_transaction,
};
use rayon::prelude::*;

use super::Mempool;
use super::graph::{Entry, rank, subject};
use super::policy::{self, MAX_REPLACED, Policy};
use super::refusal::Refusal;
use super::stake::{PendingStake, needed_pool};
use super::view::View;

/// The most transactions whose signatures are verified together.
const MAX_RUN: usize = 2_048;

/// Where a transaction comes from. Policy applies only to new ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    New,
    /// A block that was disconnected.
    Block,
    /// It was in this mempool, with this sequence number, before a restart or a reorg.
    Kept(u64),
}

/// A transaction that applies, with its signatures still to check.
struct Candidate {
    size: usize,
    fee: Amount,
    /// The inputs that are not on the chain.
    unconfirmed: Vec<OutPoint>,
    pool: Option<PoolId>,
}

/// A transaction that has been submitted and not yet checked.
struct Submission {
    txid: TxId,
    tx: Transaction,
    origin: Origin,
}

impl Mempool {
    /// Submits transactions in order. One that is already in the mempool counts as accepted.
    pub(crate) fn submit(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        transactions: Vec<Transaction>,
    ) -> Vec<Result<TxId, Refusal>> {
        self.admit(state, cache, transactions.into_iter().map(|tx| (tx, Origin::New)))
    }

    pub(super) fn admit(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        transactions: impl Iterator<Item = (Transaction, Origin)>,
    ) -> Vec<Result<TxId, Refusal>> {
        let mut results = Vec::new();
        let mut run = Vec::new();
        for (tx, origin) in transactions {
            // An operation can depend on the transactions before it, so they must be inserted
            // first.
            if run.len() == MAX_RUN || tx.body.operation.is_some() {
                results.extend(self.admit_run(state, cache, std::mem::take(&mut run)));
            }
            run.push(Submission { txid: tx.id(), tx, origin });
        }
        results.extend(self.admit_run(state, cache, run));

        let still_here = |txid| Policy::Outbid.unless(self.get(txid).is_some()).map(|()| txid);
        results.into_iter().map(|result| Ok(still_here(result?)?)).collect()
    }

    fn admit_run(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        run: Vec<Submission>,
    ) -> Vec<Result<TxId, Refusal>> {
        let applied = match View::new(state, &self.graph) {
            Ok(mut view) => {
                let apply = |submission| {
                    let applied = self.apply(&view, submission);
                    view.run.extend(applied.is_ok().then_some((submission.txid, &submission.tx)));
                    applied
                };
                run.iter().map(apply).collect::<Vec<_>>()
            }
            Err(error) => return vec![Err(error.into()); run.len()],
        };
        Unverified::prime(applied.iter().flatten().map(|(_, proofs)| proofs), cache);
        let verified = applied.into_par_iter().with_min_len(4).map(|applied| {
            let (candidate, proofs) = applied?;
            proofs.verify_and_remember(cache)?;
            Ok(candidate)
        });
        let verified: Vec<Result<Candidate, Refusal>> = verified.collect();

        let insert = |(submission, candidate): (Submission, Result<Candidate, Refusal>)| {
            let txid = submission.txid;
            if self.get(txid).is_none() {
                let closed = self.insert(submission, candidate?)?;
                closed.map(|pool| self.displace_deposits(state, pool)).transpose()?;
            }
            Ok(txid)
        };
        let results = run.into_iter().zip(verified).map(insert).collect();
        self.trim();
        results
    }

    fn apply(
        &self,
        view: &View<'_>,
        Submission { txid, tx, origin }: &Submission,
    ) -> Result<(Candidate, Unverified<AppliedTransaction>), Refusal> {
        let inputs = tx.body.inputs.iter().copied();
        let unconfirmed: Vec<_> =
            inputs.filter(|input| view.pending(input.txid).is_some()).collect();
        let applied = if tx.body.operation.is_some() {
            let replaced = self.graph.with_descendants(self.graph.conflicts(tx), MAX_REPLACED);
            let parents = self.parents(*txid, tx, &unconfirmed, &replaced);
            PendingStake::default().apply(&self.network, view, &parents, *txid, tx)?
        } else {
            apply_transaction(&self.network, view, tx)?
        };
        let (size, fee) = (tx.size(), applied.presumed().fee);
        let block_size = self.network.rules_at(view.next_height).block_size;
        if *origin == Origin::New {
            policy::check_standalone(tx, size, fee, self.minimum_fee(size), block_size)?;
        } else {
            policy::check_fits(size, block_size)?;
        }
        let pool = needed_pool(tx, applied.presumed());
        Ok((Candidate { size, fee, unconfirmed, pool }, applied))
    }

    fn parents(
        &self,
        txid: TxId,
        tx: &Transaction,
        unconfirmed: &[OutPoint],
        replaced: &BTreeSet<TxId>,
    ) -> Vec<TxId> {
        let before = subject(txid, tx).and_then(|subject| {
            self.graph.operations_on(subject).find(|txid| !replaced.contains(txid))
        });
        let parents: BTreeSet<_> =
            unconfirmed.iter().map(|input| input.txid).chain(before).collect();
        parents.into_iter().collect()
    }

    /// Inserts a verified transaction. If it is new and closes a pool, returns that pool.
    fn insert(
        &mut self,
        submission: Submission,
        candidate: Candidate,
    ) -> Result<Option<PoolId>, Refusal> {
        let Submission { txid, tx, origin } = submission;
        let Candidate { size, fee, unconfirmed, pool } = candidate;
        // An earlier transaction of the run may have failed, or replaced a parent.
        if let Some(lost) = unconfirmed.iter().find(|input| self.get(input.txid).is_none()) {
            return Err(Violation::MissingInput(*lost).into());
        }
        let replaced = self.graph.with_descendants(self.graph.conflicts(&tx), MAX_REPLACED);
        let parents = self.parents(txid, &tx, &unconfirmed, &replaced);
        let ancestors = self.graph.ancestors(&parents);
        let sequence = match origin {
            Origin::Kept(old) if ancestors.last().is_none_or(|last| last.sequence < old) => old,
            _ => self.next_sequence,
        };
        let rank = rank(fee, size, &ancestors);
        let entry = Entry { txid, tx, size, fee, sequence, rank, parents, pool, displaced: 0 };
        let closed = entry.closed_pool().filter(|_| origin == Origin::New);
        if origin == Origin::New {
            policy::check_ancestry(&self.graph, &entry, &ancestors)?;
            policy::check_deposit(&self.graph, &entry, &replaced)?;
        }
        if !replaced.is_empty() {
            policy::check_replacement(&self.graph, &entry, &replaced, self.minimum_fee(size))?;
            self.evict(replaced);
        }
        if origin != Origin::Kept(sequence) {
            self.journal.insert(txid);
            self.next_sequence += 1;
        }
        self.graph.insert(entry);
        Ok(closed)
    }
}
