//! Mempool policy: what a node requires of an unconfirmed transaction beyond the consensus rules.
//! `docs/network.md` lists the bounds.

use std::collections::BTreeSet;

use pulsar_consensus::{Amount, Transaction, TxId, Witness};
use pulsar_proto::relay::{MAX_ANCESTORS, max_transaction_size};

use super::graph::{Entry, Graph};

/// The smallest output that is relayed.
pub(crate) const DUST: Amount = Amount(500);
/// The most transactions that one replacement may evict, descendants included.
pub(super) const MAX_REPLACED: usize = 200;
const MAX_HTLC_SPEND_SIZE: usize = 1_000;
/// An upper bound on the bytes of a block that are not transactions.
const BLOCK_OVERHEAD: usize = 2_000;
pub(super) const MAX_EVIDENCE: usize = 100;

/// The policy rule that a transaction or evidence fails.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Policy {
    #[error("the fee is too low; pay at least {} atoms", .0.0)]
    FeeTooLow(Amount),
    #[error("it replaces pending transactions, so it must pay at least {} atoms", .0.0)]
    ReplacementFeeTooLow(Amount),
    #[error("it replaces a pending transaction, so it must pay a higher rate than that one")]
    ReplacementRateTooLow,
    #[error("it would replace over {MAX_REPLACED} pending transactions; wait for a block")]
    ReplacesTooMany,
    #[error("it depends on a pending transaction that it would replace")]
    ReplacesAncestor,
    #[error("it is over {0} bytes; split it")]
    TooLarge(usize),
    #[error("an output is under {} atoms, too little to be worth spending", DUST.0)]
    Dust,
    #[error("it depends on over {MAX_ANCESTORS} pending transactions; wait for a block")]
    TooManyAncestors,
    #[error("the spend of an HTLC can depend on no pending transaction but the HTLC's own")]
    HtlcSpendHasParent,
    #[error("it spends the pending claim or refund of an HTLC; wait for a block")]
    ParentSpendsHtlc,
    #[error("a pending transaction closes the pool")]
    PoolClosing,
    #[error("the mempool is full of transactions that pay more; raise the fee")]
    Outbid,
    #[error("evidence against {MAX_EVIDENCE} pools is waiting already")]
    TooMuchEvidence,
    #[error("the network moves to rules {0}, which this version does not know; upgrade pulsar")]
    UnknownRules(u16),
}

impl Policy {
    pub(super) fn unless(self, holds: bool) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(self) }
    }
}

/// Checks size, dust and fee, which need no other transaction and run before the signatures.
pub(super) fn check_standalone(
    tx: &Transaction,
    size: usize,
    fee: Amount,
    min_fee: Amount,
    block_size: usize,
) -> Result<(), Policy> {
    let limit =
        if spends_htlc(tx) { MAX_HTLC_SPEND_SIZE } else { max_transaction_size(block_size) };
    Policy::TooLarge(limit).unless(size <= limit)?;
    Policy::Dust.unless(tx.body.outputs.iter().all(|output| output.value >= DUST))?;
    Policy::FeeTooLow(min_fee).unless(fee >= min_fee)
}

/// Limits the number of ancestors, and keeps an HTLC spend free of children and of parents other
/// than the HTLC's own transaction. Such a spend is also small, so replacing it never costs more
/// than its fee rate on one kilobyte, and the other side of a swap cannot pin it.
pub(super) fn check_ancestry(
    graph: &Graph,
    entry: &Entry,
    ancestors: &[&Entry],
) -> Result<(), Policy> {
    Policy::TooManyAncestors.unless(ancestors.len() <= MAX_ANCESTORS)?;
    let body = &entry.tx.body;
    let plain = body.inputs.len() == 1 && body.operation.is_none();
    Policy::HtlcSpendHasParent.unless(!spends_htlc(&entry.tx) || plain || ancestors.is_empty())?;
    let mut parents = entry.parents.iter().filter_map(|parent| graph.get(*parent));
    Policy::ParentSpendsHtlc.unless(!parents.any(|parent| spends_htlc(&parent.tx)))
}

/// A replacement must rank above each transaction that it conflicts with. It must also pay the fees
/// of all that it evicts, its own minimum fee, and the relay of any deposits that a replaced
/// closing had displaced. `replaced` holds the direct conflicts and their descendants.
pub(super) fn check_replacement(
    graph: &Graph,
    entry: &Entry,
    replaced: &BTreeSet<TxId>,
    min_fee: Amount,
) -> Result<(), Policy> {
    Policy::ReplacesTooMany.unless(replaced.len() <= MAX_REPLACED)?;
    Policy::ReplacesAncestor.unless(!entry.parents.iter().any(|id| replaced.contains(id)))?;
    let fees = replaced.iter().filter_map(|txid| graph.get(*txid));
    let fees = fees.map(|old| old.fee.0.saturating_add(old.displaced));
    let least = Amount(fees.fold(min_fee.0, u64::saturating_add));
    Policy::ReplacementFeeTooLow(least).unless(entry.fee >= least)?;
    let mut conflicts = graph.conflicts(&entry.tx).into_iter().filter_map(|id| graph.get(id));
    Policy::ReplacementRateTooLow.unless(conflicts.all(|conflict| entry.rank > conflict.rank))
}

/// Refuses a deposit into a pool whose closing is pending, unless it replaces that closing.
pub(super) fn check_deposit(
    graph: &Graph,
    entry: &Entry,
    replaced: &BTreeSet<TxId>,
) -> Result<(), Policy> {
    let closing = entry.funded_pool().and_then(|pool| graph.closing(pool));
    Policy::PoolClosing.unless(closing.is_none_or(|closing| replaced.contains(&closing.txid)))
}

/// A transaction that was accepted before is exempt from policy. It must still fit in a block,
/// which an upgrade may have made smaller.
pub(super) fn check_fits(size: usize, block_size: usize) -> Result<(), Policy> {
    let limit = block_size.saturating_sub(BLOCK_OVERHEAD);
    Policy::TooLarge(limit).unless(size <= limit)
}

fn spends_htlc(tx: &Transaction) -> bool {
    tx.witnesses.iter().any(|witness| matches!(witness, Witness::Claim { .. } | Witness::Refund(_)))
}
