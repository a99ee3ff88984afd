//! Operations, which depend on each other through the stake as well as through their outputs.

use std::collections::BTreeSet;

use pulsar_consensus::{
    AppliedTransaction, Changes, Key, Operation, PoolId, Transaction, TxId, Unverified,
    apply_transaction,
};

use super::admit::View;
use super::graph::subject;
use super::{Mempool, Refusal, accepted};

/// The stake as some pending operations leave it. One of these serves all the operations on a
/// subject in turn, so that each is applied once.
#[derive(Default)]
pub(super) struct PendingStake {
    changes: Changes,
    tried: BTreeSet<TxId>,
}

impl PendingStake {
    /// Applies an operation after the ancestors that bear on it: those on its own subject, and
    /// those that open or close a pool. An ancestor that fails is judged in its own turn.
    pub(super) fn apply(
        &mut self,
        mempool: &Mempool,
        view: &View<'_>,
        parents: &[TxId],
        txid: TxId,
        tx: &Transaction,
    ) -> Result<Unverified<AppliedTransaction>, Refusal> {
        let own_subject = subject(txid, tx);
        for earlier in mempool.graph.ancestors(parents) {
            let opens_or_closes = matches!(
                earlier.tx.body.operation,
                Some(Operation::CreatePool(_) | Operation::Decommission { .. })
            );
            if !self.tried.contains(&earlier.txid)
                && (opens_or_closes || subject(earlier.txid, &earlier.tx) == own_subject)
            {
                accepted(self.apply_one(mempool, view, earlier.txid, &earlier.tx))?;
            }
        }
        self.apply_one(mempool, view, txid, tx)
    }

    fn apply_one(
        &mut self,
        mempool: &Mempool,
        view: &View<'_>,
        txid: TxId,
        tx: &Transaction,
    ) -> Result<Unverified<AppliedTransaction>, Refusal> {
        self.tried.insert(txid);
        let applied = apply_transaction(&mempool.network, &self.changes.over(view), tx)?;
        self.changes.extend(applied.presumed().delta.changes.clone());
        Ok(applied)
    }
}

/// The pool whose closing can void a transaction. A delegator can leave any pool.
pub(super) fn needed_pool(tx: &Transaction, applied: &AppliedTransaction) -> Option<PoolId> {
    if let Operation::Unstake { .. } = tx.body.operation.as_ref()? {
        return None;
    }
    applied.delta.changes.0.keys().find_map(|key| match key {
        Key::Pool(pool) => Some(*pool),
        _ => None,
    })
}
