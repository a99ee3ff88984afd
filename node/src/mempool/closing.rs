//! Deposits and the closing of their pool. A deposit that is mined after the closing pays no fee,
//! and any descendant can move the closing ahead. So only its own ancestors stay beside it.

use std::collections::BTreeSet;

use pulsar_consensus::{PoolId, StateView, StorageError, TxId};

use super::follow::Touched;
use super::{Entry, Mempool, Policy};

impl Mempool {
    pub(super) fn check_deposit(
        &self,
        entry: &Entry,
        replaced: &BTreeSet<TxId>,
    ) -> Result<(), Policy> {
        let closing = entry.funded_pool().and_then(|pool| self.graph.closing(pool));
        Policy::PoolClosing.unless(closing.is_none_or(|closing| replaced.contains(&closing.txid)))
    }

    /// Drops the deposits that the pending closing of `pool` can void. Whoever replaces that closing
    /// pays for their relay, or they could be sent and dropped again and again for free.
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
        let others = operations.flat_map(|txids| txids.difference(&ancestors)).copied();
        let displaced = Vec::from_iter(others.filter(is_deposit));
        if !displaced.is_empty() {
            let mut touched = Touched::default();
            self.remove_dead(displaced, &mut touched);
            self.recheck_operations(state, touched)?;
            self.graph.note_displaced(txid, (bytes - self.bytes()) as u64);
        }
        Ok(())
    }
}
