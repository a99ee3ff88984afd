//! What a node asks of a loose transaction beyond the rules. `docs/network.md` lists the bounds.

use std::collections::BTreeSet;

use pulsar_consensus::{Amount, Transaction, TxId, Witness};

use super::{Entry, Mempool};

/// The smallest output that is relayed.
pub(crate) const DUST: Amount = Amount(500);
/// One atom a byte.
pub(super) const MIN_RATE: Rate = Rate(1_000);
/// Also never more than half a block.
const MAX_SIZE: usize = 100_000;
pub(super) const MAX_ANCESTORS: usize = 100;
/// Transactions that one replacement may push out, descendants included.
pub(super) const MAX_REPLACED: usize = 200;
const MAX_HTLC_SPEND_SIZE: usize = 1_000;
/// More than a block takes besides its transactions.
const BLOCK_OVERHEAD: usize = 2_000;
pub(super) const MAX_EVIDENCE: usize = 100;

/// A fee rate, in thousandths of an atom a byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rate(u64);

impl Rate {
    pub(super) fn of(fee: Amount, size: usize) -> Self {
        let rate = u128::from(fee.0) * 1_000 / size.max(1) as u128;
        Self(rate.try_into().unwrap_or(u64::MAX))
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// An eighth less.
    pub(super) fn decayed(self) -> Self {
        Self(self.0 - self.0.div_ceil(8))
    }

    /// Rounded up.
    pub(super) fn atoms_per_byte(self) -> u64 {
        self.0.div_ceil(1_000)
    }
}

/// A fee or a limit that is in the way.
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

impl Mempool {
    /// The checks that come before the signatures.
    pub(super) fn check_alone(
        &self,
        tx: &Transaction,
        size: usize,
        fee: Amount,
        block_size: usize,
    ) -> Result<(), Policy> {
        let limit =
            if spends_htlc(tx) { MAX_HTLC_SPEND_SIZE } else { MAX_SIZE.min(block_size / 2) };
        Policy::TooLarge(limit).unless(size <= limit)?;
        Policy::Dust.unless(tx.body.outputs.iter().all(|output| output.value >= DUST))?;
        let least = self.minimum_fee(size);
        Policy::FeeTooLow(least).unless(fee >= least)
    }

    /// Keeps the spend of an HTLC small and alone. So its rank is its own rate, and outbidding it
    /// never costs more than that rate on a kilobyte: the other side of a swap cannot pin it.
    pub(super) fn check_family(&self, entry: &Entry, ancestors: &[&Entry]) -> Result<(), Policy> {
        Policy::TooManyAncestors.unless(ancestors.len() <= MAX_ANCESTORS)?;
        let body = &entry.tx.body;
        let plain = body.inputs.len() == 1 && body.operation.is_none();
        Policy::HtlcSpendHasParent
            .unless(!spends_htlc(&entry.tx) || plain || ancestors.is_empty())?;
        let mut parents = entry.parents.iter().filter_map(|parent| self.get(*parent));
        Policy::ParentSpendsHtlc.unless(!parents.any(|parent| spends_htlc(&parent.tx)))
    }

    /// A replacement is the better one to mine, and pays for all that it pushes out and for its own
    /// relay, and for that of the deposits which a replaced closing displaced. `replaced` is the
    /// direct rivals with their descendants.
    pub(super) fn check_replacement(
        &self,
        entry: &Entry,
        replaced: &BTreeSet<TxId>,
    ) -> Result<(), Policy> {
        Policy::ReplacesTooMany.unless(replaced.len() <= MAX_REPLACED)?;
        Policy::ReplacesAncestor.unless(!entry.parents.iter().any(|id| replaced.contains(id)))?;
        let fees = replaced.iter().filter_map(|txid| self.get(*txid));
        let fees = fees.map(|old| old.fee.0.saturating_add(old.displaced));
        let least = Amount(fees.fold(self.minimum_fee(entry.size).0, u64::saturating_add));
        Policy::ReplacementFeeTooLow(least).unless(entry.fee >= least)?;
        let mut rivals = self.graph.rivals(&entry.tx).into_iter().filter_map(|id| self.get(id));
        Policy::ReplacementRateTooLow.unless(rivals.all(|rival| entry.rank > rival.rank))
    }
}

/// What was accepted before is exempt from policy, but an upgrade may have made blocks too small.
pub(super) fn check_fits(size: usize, block_size: usize) -> Result<(), Policy> {
    let limit = block_size.saturating_sub(BLOCK_OVERHEAD);
    Policy::TooLarge(limit).unless(size <= limit)
}

fn spends_htlc(tx: &Transaction) -> bool {
    tx.witnesses.iter().any(|witness| matches!(witness, Witness::Claim { .. } | Witness::Refund(_)))
}
