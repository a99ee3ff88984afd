//! The mempool's transactions, the dependencies between them, and the indexes that order them.

use std::collections::BTreeSet;
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use pulsar_consensus::{Amount, DelegationId, Operation, OutPoint, PoolId, Transaction, TxId};
use pulsar_proto::relay::MAX_ANCESTORS;

use super::fee_rate::FeeRate;

/// A transaction that has passed every check.
#[derive(Clone)]
pub(crate) struct Entry {
    pub txid: TxId,
    pub tx: Transaction,
    pub size: usize,
    pub fee: Amount,
    /// Increases as transactions arrive. It is always higher than that of each parent.
    pub sequence: u64,
    /// Its own fee rate, or the rate together with its ancestors if that is lower.
    pub(super) rank: FeeRate,
    /// The pending transactions whose outputs it spends, and the previous pending operation on the
    /// same pool or delegation.
    pub(super) parents: Vec<TxId>,
    /// The pool whose closing can invalidate its operation.
    pub(super) pool: Option<PoolId>,
    /// For the closing of a pool, the bytes of transactions that it has displaced. A replacement
    /// must pay one atom for each.
    pub(super) displaced: u64,
}

impl Entry {
    /// The pool that it pays into, which must be open.
    pub(super) fn funded_pool(&self) -> Option<PoolId> {
        let operation = self.tx.body.operation.as_ref()?;
        self.pool.filter(|_| operation.deposit() > Amount::ZERO)
    }

    pub(super) fn closed_pool(&self) -> Option<PoolId> {
        self.pool.filter(|_| matches!(self.tx.body.operation, Some(Operation::Decommission { .. })))
    }

    /// Orders by rank. Of two transactions with the same rank, the earlier one is better.
    fn sort_key(&self) -> SortKey {
        (self.rank, u64::MAX - self.sequence, self.txid)
    }

    /// An estimate of what it takes in memory, decoded and indexed.
    fn memory(&self) -> usize {
        2 * self.size + 700
    }
}

type SortKey = (FeeRate, u64, TxId);

/// The id of a pool or of a delegation.
pub(super) type Subject = [u8; 32];

/// What a transaction's operation acts on.
pub(super) fn subject(txid: TxId, tx: &Transaction) -> Option<Subject> {
    Some(match tx.body.operation.as_ref()? {
        Operation::CreatePool(_) => PoolId::created_by(txid).0,
        Operation::Delegate { .. } => DelegationId::created_by(txid).0,
        Operation::RaisePledge { pool, .. }
        | Operation::ReplaceVrfKey { pool, .. }
        | Operation::RevokeCertificates { pool, .. }
        | Operation::Decommission { pool, .. } => pool.0,
        Operation::AddToDelegation { delegation, .. } | Operation::Unstake { delegation, .. } => {
            delegation.0
        }
    })
}

/// Its collections are persistent, so a clone shares their memory and costs no copy.
#[derive(Clone, Default)]
pub(super) struct Graph {
    entries: OrdMap<TxId, Arc<Entry>>,
    spends: OrdMap<OutPoint, TxId>,
    /// Each dependency, as a pair of parent and child.
    edges: OrdSet<(TxId, TxId)>,
    arrivals: OrdMap<u64, TxId>,
    ranking: OrdSet<SortKey>,
    /// The ranking of only the transactions with no child. With long chains, finding them in the
    /// full ranking would be slow.
    leaves: OrdSet<SortKey>,
    operations: OrdMap<(Subject, u64), TxId>,
    /// The operations by [`Entry::pool`].
    by_pool: OrdMap<PoolId, OrdSet<TxId>>,
    bytes: usize,
    memory: usize,
}

impl Graph {
    pub(super) fn entries(&self) -> &OrdMap<TxId, Arc<Entry>> {
        &self.entries
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry> {
        self.entries.into_iter().map(|(_, entry)| Arc::unwrap_or_clone(entry))
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn memory(&self) -> usize {
        self.memory
    }

    pub(super) fn get(&self, txid: TxId) -> Option<&Entry> {
        self.entries.get(&txid).map(Arc::as_ref)
    }

    /// Changes a transaction, on a copy of it if a view still shares it.
    fn modify(&mut self, txid: TxId, change: impl FnOnce(&mut Entry)) {
        self.entries.get_mut(&txid).map(Arc::make_mut).map(change);
    }

    pub(super) fn spender(&self, outpoint: OutPoint) -> Option<TxId> {
        self.spends.get(&outpoint).copied()
    }

    /// The pending transactions that spend any input of `tx`.
    pub(super) fn conflicts(&self, tx: &Transaction) -> BTreeSet<TxId> {
        tx.body.inputs.iter().filter_map(|input| self.spender(*input)).collect()
    }

    pub(super) fn arrivals_from(&self, sequence: u64) -> impl Iterator<Item = &Entry> {
        self.arrivals.range(sequence..).filter_map(|(_, txid)| self.get(*txid))
    }

    pub(super) fn best_first(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.ranking.iter().rev().filter_map(|(_, _, txid)| self.get(*txid))
    }

    /// The lowest-ranked transaction with no child. Evicting only these lets a child that pays for
    /// its parent keep the parent in the mempool.
    pub(super) fn worst_leaf(&self) -> Option<&Entry> {
        self.leaves.get_min().and_then(|(_, _, txid)| self.get(*txid))
    }

    /// Each pool, with the operations that its closing can invalidate.
    pub(super) fn by_pool(&self) -> &OrdMap<PoolId, OrdSet<TxId>> {
        &self.by_pool
    }

    /// The transaction that closes a pool.
    pub(super) fn closing(&self, pool: PoolId) -> Option<&Entry> {
        let mut operations = self.operations_on(pool.0).filter_map(|txid| self.get(txid));
        operations.find(|entry| entry.closed_pool().is_some())
    }

    /// The pending operations on a subject, latest first.
    pub(super) fn operations_on(&self, subject: Subject) -> impl DoubleEndedIterator<Item = TxId> {
        self.operations.range((subject, 0)..=(subject, u64::MAX)).rev().map(|(_, txid)| *txid)
    }

    pub(super) fn children(&self, txid: TxId) -> impl Iterator<Item = TxId> {
        self.edges.range((txid, TxId::ZERO)..=(txid, TxId([u8::MAX; 32]))).map(|edge| edge.1)
    }

    /// `roots` and their descendants. The search stops as soon as it has found more than `limit`.
    pub(super) fn with_descendants(
        &self,
        roots: impl IntoIterator<Item = TxId>,
        limit: usize,
    ) -> BTreeSet<TxId> {
        reach(roots, limit, |txid| self.children(txid))
    }

    /// `roots` and the descendants that spend their outputs, directly or not. Operations that are
    /// merely ordered after them are left out.
    pub(super) fn with_spenders(&self, roots: impl IntoIterator<Item = TxId>) -> BTreeSet<TxId> {
        reach(roots, usize::MAX, |txid| {
            let outputs = OutPoint { txid, index: 0 }..=OutPoint { txid, index: u32::MAX };
            self.spends.range(outputs).map(|(_, spender)| *spender)
        })
    }

    /// `roots` and their ancestors, parents first, leaving out the `known` ones and theirs. It
    /// stops as soon as it has more than `limit`.
    pub(super) fn with_ancestors(
        &self,
        roots: &[TxId],
        limit: usize,
        known: &BTreeSet<TxId>,
    ) -> Vec<&Entry> {
        let parents = |txid| self.get(txid).into_iter().flat_map(|entry| &entry.parents).copied();
        let new = |txid: &TxId| !known.contains(txid);
        let found =
            reach(roots.iter().copied().filter(new), limit, |txid| parents(txid).filter(new));
        let mut entries: Vec<_> = found.into_iter().filter_map(|txid| self.get(txid)).collect();
        entries.sort_by_key(|entry| entry.sequence);
        entries
    }

    /// The ancestors of a transaction with these parents, up to one more than the policy allows.
    pub(super) fn ancestors(&self, parents: &[TxId]) -> Vec<&Entry> {
        self.with_ancestors(parents, MAX_ANCESTORS, &BTreeSet::new())
    }

    pub(super) fn insert(&mut self, entry: Entry) {
        let txid = entry.txid;
        self.spends.extend(entry.tx.body.inputs.iter().map(|input| (*input, txid)));
        self.edges.extend(entry.parents.iter().map(|parent| (*parent, txid)));
        self.arrivals.insert(entry.sequence, txid);
        self.ranking.insert(entry.sort_key());
        self.operations.extend(subject(txid, &entry.tx).map(|id| ((id, entry.sequence), txid)));
        if let Some(pool) = entry.pool {
            self.by_pool.entry(pool).or_default().insert(txid);
        }
        self.bytes += entry.size;
        self.memory += entry.memory();
        let parents = entry.parents.clone();
        self.entries.insert(txid, Arc::new(entry));
        parents.into_iter().chain([txid]).for_each(|txid| self.update_leaf(txid));
    }

    /// Call it whenever a transaction's children or rank have changed.
    fn update_leaf(&mut self, txid: TxId) {
        let Some(sort_key) = self.get(txid).map(Entry::sort_key) else { return };
        if self.children(txid).next().is_none() {
            self.leaves.insert(sort_key);
        } else {
            self.leaves.remove(&sort_key);
        }
    }

    /// Removes one transaction. Its children stay, as they should once it is confirmed.
    pub(super) fn remove(&mut self, txid: TxId) {
        let Some(entry) = self.entries.remove(&txid) else { return };
        for input in &entry.tx.body.inputs {
            self.spends.remove(input);
        }
        for parent in &entry.parents {
            self.edges.remove(&(*parent, txid));
            self.update_leaf(*parent);
        }
        for child in self.children(txid).collect::<Vec<_>>() {
            self.edges.remove(&(txid, child));
            self.modify(child, |child| child.parents.retain(|id| *id != txid));
        }
        self.arrivals.remove(&entry.sequence);
        self.ranking.remove(&entry.sort_key());
        self.leaves.remove(&entry.sort_key());
        if let Some(subject) = subject(txid, &entry.tx) {
            self.remove_operation(subject, entry.sequence);
        }
        if let Some(pool) = entry.pool
            && let Some(operations) = self.by_pool.get_mut(&pool)
            && operations.remove(&txid).is_some()
            && operations.is_empty()
        {
            self.by_pool.remove(&pool);
        }
        self.bytes -= entry.size;
        self.memory -= entry.memory();
    }

    /// Removes an operation from the index, and makes the previous one on its subject a parent of
    /// the next, so that their order is kept.
    fn remove_operation(&mut self, subject: Subject, sequence: u64) {
        self.operations.remove(&(subject, sequence));
        let before = self.operations.range((subject, 0)..(subject, sequence)).next_back();
        let after = self.operations.range((subject, sequence)..=(subject, u64::MAX)).next();
        if let Some(((_, &parent), (_, &child))) = before.zip(after)
            && self.edges.insert((parent, child)).is_none()
        {
            self.modify(child, |child| child.parents.push(parent));
            self.update_leaf(parent);
        }
    }

    pub(super) fn note_displaced(&mut self, closing: TxId, bytes: u64) {
        self.modify(closing, |entry| entry.displaced += bytes);
    }

    /// Works out a transaction's rank again, after it has lost ancestors.
    pub(super) fn rerank(&mut self, txid: TxId) {
        let Some(entry) = self.get(txid) else { return };
        let rank = rank(entry.fee, entry.size, &self.ancestors(&entry.parents));
        if let Some(entry) = self.entries.get_mut(&txid).map(Arc::make_mut) {
            self.ranking.remove(&entry.sort_key());
            self.leaves.remove(&entry.sort_key());
            entry.rank = rank;
            self.ranking.insert(entry.sort_key());
        }
        self.update_leaf(txid);
    }
}

/// See [`Entry::rank`].
pub(super) fn rank(fee: Amount, size: usize, ancestors: &[&Entry]) -> FeeRate {
    let fees = ancestors.iter().fold(fee.0, |sum, entry| sum.saturating_add(entry.fee.0));
    let sizes = ancestors.iter().fold(size, |sum, entry| sum + entry.size);
    FeeRate::of(fee, size).min(FeeRate::of(Amount(fees), sizes))
}

fn reach<Next: Iterator<Item = TxId>>(
    roots: impl IntoIterator<Item = TxId>,
    limit: usize,
    next: impl Fn(TxId) -> Next,
) -> BTreeSet<TxId> {
    let mut found = BTreeSet::new();
    let mut open: Vec<TxId> = roots.into_iter().collect();
    while found.len() <= limit
        && let Some(txid) = open.pop()
    {
        if found.insert(txid) {
            open.extend(next(txid).take(limit.saturating_add(1)));
        }
    }
    found
}
