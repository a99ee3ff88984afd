//! The mempool: the transactions and evidence that wait for a block. It does no I/O of its own. The
//! caller passes the ledger state in, and writes the journal of changes to disk.
//!
//! Every entry is valid on the tip once its ancestors here are applied, and no two spend the same
//! output.

mod admit;
mod fee_rate;
mod fill;
mod follow;
mod graph;
mod policy;
mod refusal;
mod removal;
mod stake;
#[cfg(test)]
mod tests;
mod view;

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};
use imbl::OrdMap;
use pulsar_consensus::{
    Amount, Evidence, Network, OutPoint, PoolId, StateView, Transaction, TxId, apply_evidence,
    encode,
};

use self::fee_rate::{FeeRate, MIN_RATE};
pub(crate) use self::graph::Entry;
use self::graph::Graph;
use self::policy::MAX_EVIDENCE;
pub(crate) use self::policy::{DUST, Policy};
pub(crate) use self::refusal::Refusal;

/// The stored form of an entry. Its key is the transaction's id, or the id of the accused pool.
#[derive(BorshSerialize, BorshDeserialize)]
enum Record {
    Transaction { sequence: u64, tx: Box<Transaction> },
    Evidence(Box<Evidence>),
}

/// A clone costs no copy, provided that the journal has been taken.
#[derive(Clone)]
pub(crate) struct Mempool {
    network: Network,
    max_bytes: usize,
    graph: Graph,
    evidence: OrdMap<PoolId, Evidence>,
    /// The rolling minimum fee rate. An eviction raises it, so that the evicted transaction cannot
    /// come straight back. It decays with each block, and is reset when pending transactions become
    /// invalid, since they may be what filled the mempool.
    floor: FeeRate,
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
            evidence: OrdMap::new(),
            floor: FeeRate::default(),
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

    /// The pending transaction that spends an output.
    pub(crate) fn spender(&self, outpoint: OutPoint) -> Option<TxId> {
        self.graph.spender(outpoint)
    }

    /// The entries in ascending order of txid, from `first` on.
    pub(crate) fn iter_from(&self, first: TxId) -> impl Iterator<Item = &Entry> {
        self.graph.entries().range(first..).map(|(_, entry)| &**entry)
    }

    /// The entries in order of arrival, and so parents first, from an [`Entry::sequence`] on.
    pub(crate) fn arrivals_from(&self, sequence: u64) -> impl Iterator<Item = &Entry> {
        self.graph.arrivals_from(sequence)
    }

    /// The pending evidence: at most one piece against each pool.
    pub(crate) fn evidence(&self) -> &OrdMap<PoolId, Evidence> {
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

    /// Evicts the lowest-ranked transactions until the rest fit in memory.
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
