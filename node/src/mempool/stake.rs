//! Checks staking operations, which depend on each other through the stake state as well as through
//! their outputs.

use std::collections::BTreeSet;

use pulsar_consensus::{
    AppliedTransaction, Changes, Key, Network, Operation, PoolId, Transaction, TxId, Unverified,
    apply_transaction,
};

use super::graph::subject;
use super::refusal::{Refusal, accepted};
use super::view::View;

/// The changes that some pending operations make to the stake. One instance is reused for all the
/// operations on a subject, so that each is applied only once.
#[derive(Default)]
pub(super) struct PendingStake {
    changes: Changes,
    tried: BTreeSet<TxId>,
}

impl PendingStake {
    /// Applies an operation after the ancestors that affect it: those on the same subject, and
    /// those that open or close a pool. An ancestor that fails is skipped here, and is dealt with
    /// when it is checked itself.
    pub(super) fn apply(
        &mut self,
        network: &Network,
        view: &View<'_>,
        parents: &[TxId],
        txid: TxId,
        tx: &Transaction,
    ) -> Result<Unverified<AppliedTransaction>, Refusal> {
        let own_subject = subject(txid, tx);
        for earlier in view.graph.ancestors(parents) {
            let opens_or_closes = matches!(
                earlier.tx.body.operation,
                Some(Operation::CreatePool(_) | Operation::Decommission { .. })
            );
            if !self.tried.contains(&earlier.txid)
                && (opens_or_closes || subject(earlier.txid, &earlier.tx) == own_subject)
            {
                accepted(self.apply_one(network, view, earlier.txid, &earlier.tx))?;
            }
        }
        self.apply_one(network, view, txid, tx)
    }

    fn apply_one(
        &mut self,
        network: &Network,
        view: &View<'_>,
        txid: TxId,
        tx: &Transaction,
    ) -> Result<Unverified<AppliedTransaction>, Refusal> {
        self.tried.insert(txid);
        let applied = apply_transaction(network, &self.changes.over(view), tx)?;
        self.changes.extend(applied.presumed().delta.changes.clone());
        Ok(applied)
    }
}

/// The pool whose closing can invalidate a transaction. An unstaking has none, because a delegator
/// can also leave a closed pool.
pub(super) fn needed_pool(tx: &Transaction, applied: &AppliedTransaction) -> Option<PoolId> {
    if let Operation::Unstake { .. } = tx.body.operation.as_ref()? {
        return None;
    }
    applied.delta.changes.0.keys().find_map(|key| match key {
        Key::Pool(pool) => Some(*pool),
        _ => None,
    })
}
