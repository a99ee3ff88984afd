//! The transactions and evidence that wait for a block. Pure: the caller passes the state in, and
//! stores the journal.
//!
//! Every entry is valid on the tip once its ancestors here are applied, and no two spend the same
//! output.

mod admit;
mod closing;
mod fill;
mod follow;
mod graph;
mod policy;
mod stake;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    Amount, Evidence, LedgerError, Network, OutPoint, PoolId, StateView, StorageError, Transaction,
    TxId, Violation, apply_evidence, encode,
};

pub(crate) use self::graph::Entry;
use self::graph::Graph;
pub(crate) use self::policy::{DUST, Policy};
use self::policy::{MAX_EVIDENCE, MIN_RATE, Rate};

/// Why the mempool did not take something. Only `Invalid` says anything against its sender.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    /// It is bad on every chain.
    #[error(transparent)]
    Invalid(Violation),
    /// It does not apply to this tip.
    #[error(transparent)]
    NotNow(Violation),
    /// Only its fee or a limit is in the way.
    #[error(transparent)]
    Policy(#[from] Policy),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl From<Violation> for Refusal {
    fn from(violation: Violation) -> Self {
        if violation.holds_on_every_chain() {
            Self::Invalid(violation)
        } else {
            Self::NotNow(violation)
        }
    }
}

impl From<LedgerError> for Refusal {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Invalid(violation) => violation.into(),
            LedgerError::UnknownRules(edition) => Policy::UnknownRules(edition).into(),
            LedgerError::Storage(error) => error.into(),
        }
    }
}

/// Whether something was accepted. Only a failure of the store is an error.
fn accepted<T>(result: Result<T, Refusal>) -> Result<bool, StorageError> {
    match result {
        Err(Refusal::Storage(error)) => Err(error),
        other => Ok(other.is_ok()),
    }
}

/// What the store holds, under a transaction's id or an accused pool's.
#[derive(BorshSerialize, BorshDeserialize)]
enum Record {
    Transaction { sequence: u64, tx: Box<Transaction> },
    Evidence(Box<Evidence>),
}

pub(crate) struct Mempool {
    network: Network,
    max_bytes: usize,
    graph: Graph,
    evidence: BTreeMap<PoolId, Evidence>,
    /// Raised by eviction, so that what was evicted cannot come straight back. It decays, and
    /// falls away when transactions die, since they may be what filled the mempool.
    floor: Rate,
    next_sequence: u64,
    /// The keys whose records have changed.
    journal: BTreeSet<TxId>,
}

impl Mempool {
    /// `max_bytes` caps the memory, which is several times the size of the transactions.
    pub(crate) fn new(network: Network, max_bytes: usize) -> Self {
        Self {
            network,
            max_bytes,
            graph: Graph::default(),
            evidence: BTreeMap::new(),
            floor: Rate::default(),
            next_sequence: 0,
            journal: BTreeSet::new(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.graph.entries().len()
    }

    /// The encoded size of all the transactions.
    pub(crate) fn bytes(&self) -> usize {
        self.graph.bytes()
    }

    pub(crate) fn get(&self, txid: TxId) -> Option<&Entry> {
        self.graph.get(txid)
    }

    /// The transaction here that spends an output.
    pub(crate) fn spender(&self, outpoint: OutPoint) -> Option<TxId> {
        self.graph.spender(outpoint)
    }

    /// In ascending order of txid, from `first` on.
    pub(crate) fn iter_from(&self, first: TxId) -> impl Iterator<Item = &Entry> {
        self.graph.entries().range((Bound::Included(first), Bound::Unbounded)).map(|(_, e)| e)
    }

    /// In order of arrival, so parents first, from an [`Entry::sequence`] on.
    pub(crate) fn arrivals_from(&self, sequence: u64) -> impl Iterator<Item = &Entry> {
        self.graph.arrivals_from(sequence)
    }

    /// At most one piece against each pool.
    pub(crate) fn evidence(&self) -> &BTreeMap<PoolId, Evidence> {
        &self.evidence
    }

    /// The atoms a byte that a new transaction must pay.
    pub(crate) fn minimum_rate(&self) -> u64 {
        self.floor.max(MIN_RATE).atoms_per_byte()
    }

    /// Keeps evidence, unless there is some against its pool already.
    pub(crate) fn add_evidence(
        &mut self,
        state: &dyn StateView,
        evidence: Evidence,
    ) -> Result<(), Refusal> {
        let pool = evidence.pool();
        if self.evidence.contains_key(&pool) {
            return Ok(());
        }
        Policy::TooMuchEvidence.unless(self.evidence.len() < MAX_EVIDENCE)?;
        apply_evidence(&self.network, state, &evidence)?;
        self.evidence.insert(pool, evidence);
        self.journal.insert(TxId(pool.0));
        Ok(())
    }

    /// The records to write, or to delete, since the last call.
    pub(crate) fn take_journal(&mut self) -> Vec<(TxId, Option<Vec<u8>>)> {
        let record = |key: TxId| match self.graph.get(key) {
            Some(Entry { sequence, tx, .. }) => {
                Some(Record::Transaction { sequence: *sequence, tx: Box::new(tx.clone()) })
            }
            None => self.evidence.get(&PoolId(key.0)).cloned().map(Box::new).map(Record::Evidence),
        };
        let keys = std::mem::take(&mut self.journal).into_iter();
        keys.map(|key| (key, record(key).as_ref().map(encode))).collect()
    }

    /// Drops transactions and all that depends on them.
    fn evict(&mut self, roots: impl IntoIterator<Item = TxId>) {
        for txid in self.graph.with_descendants(roots, usize::MAX) {
            self.graph.remove(txid);
            self.journal.insert(txid);
        }
    }

    /// Evicts the worst payers until the rest fit.
    fn trim(&mut self) {
        while self.graph.memory() > self.max_bytes
            && let Some(worst) = self.graph.worst_leaf()
        {
            self.floor = self.floor.max(worst.rank.plus(MIN_RATE));
            self.evict([worst.txid]);
        }
    }

    /// The least fee for a new transaction of this size.
    fn minimum_fee(&self, size: usize) -> Amount {
        Amount(self.minimum_rate().saturating_mul(size as u64))
    }
}
