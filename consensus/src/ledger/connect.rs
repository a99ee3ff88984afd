//! Applying a block, or one of its items, to the state.

use super::Ledger;
use crate::{
    Amount, BlockIndexEntry, Changes, Delta, Evidence, Header, Key, LedgerError, Network, OutPoint,
    Output, Past, SealedBlock, StateView, Transaction, Unverified, Violation,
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
}

impl Unverified<ConnectedBlock> {
    /// The block's effect, assuming that its proofs verify. This lets the next block be applied
    /// while they are checked.
    pub fn presumed_changes(&self) -> &Changes {
        &self.value.delta.changes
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

    let bodies = block.body.transactions.iter().map(|tx| &tx.body);
    ledger.state.reserve(bodies.flat_map(|body| [body.inputs.len(), body.outputs.len()]).sum());
    let leading_stake = ledger.leading_stake(ledger.epoch())?;
    let mut reward = network.parameters().subsidy(header.height);
    for (txid, tx) in block.txids().zip(&block.body.transactions) {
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
    ledger.advance(entry, leading_stake)?;

    let (delta, proofs) = ledger.close()?;
    Ok(Unverified {
        value: ConnectedBlock { block: block.clone(), link: entry, delta, payouts },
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

    /// Section 5: τ is adjusted for the recent gaps between blocks, and then for any change in the
    /// stake that may lead.
    fn advance(&mut self, entry: BlockIndexEntry, stake_before: Amount) -> Result<(), LedgerError> {
        let parameters = self.parameters();
        self.state.put_new(Key::Past(entry.height), &Past::from(&entry));
        let gaps = entry.height.saturating_sub(1).min(parameters.threshold_window);
        let start = self.state.view().past(entry.height.saturating_sub(gaps))?;
        let stake_after = self.leading_stake(parameters.epoch_of(entry.next_height()))?;
        self.tip.threshold = entry
            .threshold
            .adjusted(parameters, entry.slot.saturating_sub(start.slot), gaps)
            .rescaled(stake_before, stake_after);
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
