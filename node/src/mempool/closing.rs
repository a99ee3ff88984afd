//! Deposits and the closing of their pool. Of the two, only the one that is mined first pays a fee,
//! so a deposit that the closing outranks must not take room or raise the least fee.

use std::collections::BTreeSet;

use pulsar_consensus::{PoolId, StateView, StorageError, TxId};

use super::follow::Touched;
use super::policy::{MAX_REPLACED, Rate};
use super::{Entry, Mempool, Policy};

impl Mempool {
    pub(super) fn check_deposit(
        &self,
        entry: &Entry,
        replaced: &BTreeSet<TxId>,
    ) -> Result<(), Policy> {
        let closing = entry.funded_pool().and_then(|pool| self.graph.closing(pool));
        let closing = closing.filter(|closing| !replaced.contains(&closing.txid));
        // Once it has displaced some, further children of it could displace more, round after round.
        let precedes =
            |closing: &Entry| closing.displaced == 0 && entry.rank > self.best_rank(closing);
        Policy::PoolClosing.unless(closing.is_none_or(precedes))
    }

    /// Drops the deposits that the pending closing of `pool` outranks. Whoever replaces that closing
    /// pays for their relay, or they could be sent and dropped again and again for free.
    pub(super) fn displace_deposits(
        &mut self,
        state: &dyn StateView,
        pool: PoolId,
    ) -> Result<(), StorageError> {
        let Some(closing) = self.graph.closing(pool) else { return Ok(()) };
        let (txid, rank, bytes) = (closing.txid, self.best_rank(closing), self.bytes());
        let is_outranked = |deposit: &&Entry| {
            deposit.funded_pool().is_some() && deposit.rank < rank && self.best_rank(deposit) < rank
        };
        let operations = self.graph.by_pool().get(&pool).into_iter().flatten();
        let outranked = operations.filter_map(|txid| self.get(*txid)).filter(is_outranked);
        let outranked = Vec::from_iter(outranked.map(|deposit| deposit.txid));
        if !outranked.is_empty() {
            let mut touched = Touched::default();
            self.remove_dead(outranked, &mut touched);
            self.recheck_operations(state, touched)?;
            self.graph.note_displaced(txid, (bytes - self.bytes()) as u64);
        }
        Ok(())
    }

    /// The rank at which a transaction is mined, since any descendant can pay for it.
    fn best_rank(&self, entry: &Entry) -> Rate {
        let family = self.graph.with_descendants([entry.txid], MAX_REPLACED);
        family.into_iter().filter_map(|txid| self.get(txid)).fold(entry.rank, |a, b| a.max(b.rank))
    }
}
