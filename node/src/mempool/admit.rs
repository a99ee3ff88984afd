//! Letting transactions in: apply a run of them, verify its signatures on all cores, then insert.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{
    Amount, AppliedTransaction, Key, OutPoint, PoolId, SignatureCache, StateView, StorageError,
    Transaction, TxId, Unverified, Violation, apply_transaction, encode,
};
use rayon::prelude::*;

use super::graph::{Graph, rank, subject};
use super::policy::{MAX_REPLACED, check_fits};
use super::stake::{PendingStake, needed_pool};
use super::{Entry, Mempool, Policy, Refusal};

/// Transactions whose signatures are verified together.
const RUN: usize = 2_048;

/// Where a transaction comes from. Policy applies only to new ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    New,
    /// A block that was disconnected.
    Block,
    /// This mempool, with its sequence, before a restart or a reorg.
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

/// A transaction on its way in.
struct Offer {
    txid: TxId,
    tx: Transaction,
    origin: Origin,
}

impl Mempool {
    /// Takes transactions in order. One that is here already counts as accepted.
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
            // An operation depends on those before it, so they must be in first.
            if run.len() == RUN || tx.body.operation.is_some() {
                results.extend(self.admit_run(state, cache, std::mem::take(&mut run)));
            }
            run.push(Offer { txid: tx.id(), tx, origin });
        }
        results.extend(self.admit_run(state, cache, run));

        let still_here = |txid| Policy::Outbid.unless(self.get(txid).is_some()).map(|()| txid);
        results.into_iter().map(|result| Ok(still_here(result?)?)).collect()
    }

    fn admit_run(
        &mut self,
        state: &dyn StateView,
        cache: &SignatureCache,
        run: Vec<Offer>,
    ) -> Vec<Result<TxId, Refusal>> {
        let applied = match View::new(state, &self.graph) {
            Ok(mut view) => {
                let apply = |offer| {
                    let applied = self.apply(&view, offer);
                    view.run.extend(applied.is_ok().then_some((offer.txid, &offer.tx)));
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

        let insert = |(offer, candidate): (Offer, Result<Candidate, Refusal>)| {
            let txid = offer.txid;
            if self.get(txid).is_none() {
                let closed = self.insert(offer, candidate?)?;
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
        Offer { txid, tx, origin }: &Offer,
    ) -> Result<(Candidate, Unverified<AppliedTransaction>), Refusal> {
        let inputs = tx.body.inputs.iter().copied();
        let unconfirmed: Vec<_> =
            inputs.filter(|input| view.pending(input.txid).is_some()).collect();
        let applied = if tx.body.operation.is_some() {
            let replaced = self.graph.with_descendants(self.graph.rivals(tx), MAX_REPLACED);
            let parents = self.parents(*txid, tx, &unconfirmed, &replaced);
            PendingStake::default().apply(self, view, &parents, *txid, tx)?
        } else {
            apply_transaction(&self.network, view, tx)?
        };
        let (size, fee) = (tx.size(), applied.presumed().fee);
        let block_size = self.network.rules_at(view.next_height).block_size;
        if *origin == Origin::New {
            self.check_alone(tx, size, fee, block_size)?;
        } else {
            check_fits(size, block_size)?;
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

    /// Returns the pool that it closes, if it is new.
    fn insert(&mut self, offer: Offer, candidate: Candidate) -> Result<Option<PoolId>, Refusal> {
        let Offer { txid, tx, origin } = offer;
        let Candidate { size, fee, unconfirmed, pool } = candidate;
        // An earlier transaction of the run may have failed, or replaced a parent.
        if let Some(lost) = unconfirmed.iter().find(|input| self.get(input.txid).is_none()) {
            return Err(Violation::MissingInput(*lost).into());
        }
        let replaced = self.graph.with_descendants(self.graph.rivals(&tx), MAX_REPLACED);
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
            self.check_family(&entry, &ancestors)?;
            self.check_deposit(&entry, &replaced)?;
        }
        if !replaced.is_empty() {
            self.check_replacement(&entry, &replaced)?;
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

/// The tip's state, and the outputs of pending transactions. Pending spends do not show: they are
/// rivals, which may be replaced.
pub(super) struct View<'a> {
    state: &'a dyn StateView,
    graph: &'a Graph,
    /// Those that applied earlier in this run.
    run: BTreeMap<TxId, &'a Transaction>,
    /// Every transaction reads it twice.
    tip: Option<Vec<u8>>,
    next_height: u64,
}

impl<'a> View<'a> {
    pub(super) fn new(state: &'a dyn StateView, graph: &'a Graph) -> Result<Self, StorageError> {
        let (tip, next_height) = (state.read(&Key::Tip)?, state.tip()?.link.next_height());
        Ok(Self { state, graph, run: BTreeMap::new(), tip, next_height })
    }

    fn pending(&self, txid: TxId) -> Option<&Transaction> {
        self.graph.get(txid).map(|entry| &entry.tx).or_else(|| self.run.get(&txid).copied())
    }
}

impl StateView for View<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        match key {
            Key::Tip => Ok(self.tip.clone()),
            Key::Output(OutPoint { txid, index }) => match self.pending(*txid) {
                Some(tx) => Ok(tx.body.outputs.get(*index as usize).map(encode)),
                None => self.state.read(key),
            },
            _ => self.state.read(key),
        }
    }
}
