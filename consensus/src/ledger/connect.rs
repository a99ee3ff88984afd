//! Applying a block, or one of its items, to the state.

use std::sync::Arc;

use super::Ledger;
use super::commit::{Committed, check_commitment};
use crate::state::records::PastRecord;
use crate::{
    Amount, BlockIndexEntry, Changes, CommittedLeader, Delta, Evidence, Header, Key, LeaderRate,
    LedgerError, Network, OutPoint, Output, Past, Retarget, SealedBlock, StateView, StorageError,
    Transaction, Unverified, Violation,
};

/// A fully valid block and what it does. Only [`connect_block`] makes one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ConnectedBlock {
    /// The block.
    pub block: SealedBlock,
    /// Its block index entry.
    pub link: BlockIndexEntry,
    /// Its effect on the state.
    pub delta: Delta,
    /// The stake that finished its cool-down in this block.
    pub payouts: Vec<(OutPoint, Output)>,
    /// What it commits to, if it starts an epoch of edition 2.
    pub committed: Option<Arc<Committed>>,
}

impl Unverified<ConnectedBlock> {
    /// The block's effect, assuming that its proofs verify. This lets the next block be applied
    /// while they are checked.
    pub fn presumed_changes(&self) -> &Changes {
        &self.value.delta.changes
    }

    /// Like [`Self::presumed_changes`], with the old values too.
    pub fn presumed_delta(&self) -> &Delta {
        &self.value.delta
    }
}

/// Applies a block to the state after its parent.
pub fn connect_block(
    network: &Network,
    state: &dyn StateView,
    block: &SealedBlock,
) -> Result<Unverified<ConnectedBlock>, LedgerError> {
    let header = &block.header;
    let mut ledger = Ledger::open(network, state, Some(header.slot))?;
    let entry = ledger.apply_header(header)?;

    // Section 1: the size limit.
    Violation::BlockTooLarge.unless(block.size() <= network.rules_at(header.height).block_size)?;

    let committed = check_commitment(network, state, block)?.map(Arc::new);

    let bodies = block.body.transactions.iter().map(|tx| &tx.body);
    ledger.state.reserve(bodies.flat_map(|body| [body.inputs.len(), body.outputs.len()]).sum());
    let total_stake = ledger.total_stake()?;
    let mut reward = network.parameters().subsidy(header.height);
    for (txid, tx) in block.txids().zip(&block.body.transactions).skip(committed.is_some().into()) {
        reward.credit(ledger.apply_transaction(txid, tx)?)?;
    }
    for evidence in &block.body.evidence {
        // Section 5: an equivocator cannot collect the bounty on itself.
        Violation::SelfEvidence.unless(evidence.pool() != header.pool)?;
        reward.credit(ledger.apply_evidence(evidence)?)?;
    }
    ledger.reward_producer(header, reward)?;
    let payouts = ledger.pay_out()?;
    ledger.feed_seed(entry.vrf_output);
    if network.parameters().ends_epoch(header.height) {
        ledger.end_epoch()?;
    }
    ledger.advance(entry, total_stake)?;

    let (delta, proofs) = ledger.close()?;
    Ok(Unverified {
        value: ConnectedBlock { block: block.clone(), link: entry, delta, payouts, committed },
        proofs,
    })
}

impl Ledger<'_> {
    /// Section 4: subsidy and fees accrue to the producing pool.
    fn reward_producer(&mut self, header: &Header, reward: Amount) -> Result<(), LedgerError> {
        let mut pool = self.pool(header.pool)?;
        pool.earn(reward)?;
        pool.blocks = pool.blocks.saturating_add(1);
        self.save_pool(header.pool, &pool)
    }

    /// Section 5: T of this block's epoch. In edition 2 it is summed once, and then handed on.
    fn total_stake(&self) -> Result<Amount, LedgerError> {
        let parent = self.tip.link.height;
        if self.edition() >= 2
            && self.parameters().epoch_of(parent) == self.epoch()
            && let Some(rate) = self.state.view().past(parent)?.rate
        {
            return Ok(rate.stake);
        }
        self.sum_stake(self.epoch())
    }

    /// Section 5: a slashing lowers T in edition 1 only. Otherwise a private fork could lift its τ
    /// by slashing offline pools whose old keys it holds.
    fn sum_stake(&self, epoch: u64) -> Result<Amount, LedgerError> {
        if self.edition() < 2 {
            return Ok(self.leading_stake(epoch)?);
        }
        Ok(CommittedLeader::total(&CommittedLeader::snapshot(self.state.view(), epoch)?)?)
    }

    /// Makes this block the tip, and works out the next τ. `stake` is T before the block.
    fn advance(&mut self, entry: BlockIndexEntry, stake: Amount) -> Result<(), LedgerError> {
        let BlockIndexEntry { height, slot, threshold, .. } = entry;
        let (rate, is_edition_2) = (LeaderRate { threshold, stake }, self.edition() >= 2);
        let record = PastRecord { past: Past::from(&entry), rate: is_edition_2.then_some(rate) };
        self.state.put_new(Key::Past(height), &record);

        let next_epoch = self.parameters().epoch_of(entry.next_height());
        let is_unchanged = is_edition_2 && next_epoch == self.epoch();
        let next_stake = if is_unchanged { stake } else { self.sum_stake(next_epoch)? };
        let state = self.state.view();
        let no_rate = |height| StorageError(format!("the rate of block {height} is missing"));
        self.tip.threshold = Retarget { height, slot, rate, next_stake }.next_threshold(
            self.network,
            |height| state.past(height).map(|record| record.past.slot),
            |height| state.past(height)?.rate.ok_or_else(|| no_rate(height)),
        )?;
        self.tip.link = entry;
        Ok(())
    }
}

/// What a valid transaction would do in the next block.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct AppliedTransaction {
    /// What it pays the producer.
    pub fee: Amount,
    /// Its effect on the state.
    pub delta: Delta,
}

impl Unverified<AppliedTransaction> {
    /// The fee and effect, assuming that the signatures verify. This lets a mempool apply its cheap
    /// policy checks before it verifies them.
    pub fn presumed(&self) -> &AppliedTransaction {
        &self.value
    }
}

/// Applies a transaction as if it came first in the next block. To apply a chain of transactions,
/// put each one's changes over the state with [`Changes::over`](crate::Changes::over).
pub fn apply_transaction(
    network: &Network,
    state: &dyn StateView,
    tx: &Transaction,
) -> Result<Unverified<AppliedTransaction>, LedgerError> {
    let mut ledger = Ledger::open(network, state, None)?;
    let fee = ledger.apply_transaction(tx.id(), tx)?;
    let (delta, proofs) = ledger.close()?;
    Ok(Unverified { value: AppliedTransaction { fee, delta }, proofs })
}

/// Checks evidence in full, as if it came first in the next block of some other pool.
pub fn apply_evidence(
    network: &Network,
    state: &dyn StateView,
    evidence: &Evidence,
) -> Result<Delta, LedgerError> {
    let mut ledger = Ledger::open(network, state, None)?;
    ledger.apply_evidence(evidence)?;
    Ok(ledger.close()?.0)
}
