//! Choosing what goes into a block, and what it takes to get there.

use std::collections::BTreeSet;

use pulsar_consensus::{BlockBuilder, StateView, StorageError, encoded_len};

use super::policy::MIN_RATE;
use super::{Mempool, Refusal, accepted};

/// Transactions that may be passed over before a block counts as full.
const MAX_PASSED_OVER: usize = 2_000;
const MAX_EVIDENCE_PER_BLOCK: usize = 8;

impl Mempool {
    /// Adds the best payers, each after its ancestors, and then the evidence. The builder has the
    /// last word on each, so the block is valid even if two operations exclude each other.
    pub(crate) fn fill(&self, builder: &mut BlockBuilder<'_>) -> Result<(), StorageError> {
        let evidence = || self.evidence.values().take(MAX_EVIDENCE_PER_BLOCK);
        let reserve = evidence().map(encoded_len).sum::<usize>().min(builder.room() / 2);
        let mut included = BTreeSet::new();
        let mut passed_over = 0;
        for best in self.graph.best_first() {
            let package = self.graph.with_ancestors(&[best.txid], usize::MAX, &included);
            let size: usize = package.iter().map(|entry| entry.size).sum();
            let mut whole = size + reserve <= builder.room();
            for entry in package {
                let mut add = || builder.add_transaction(&entry.tx, reserve).map_err(Refusal::from);
                whole = whole && accepted(add())? && included.insert(entry.txid);
            }
            passed_over += usize::from(!whole);
            if passed_over > MAX_PASSED_OVER {
                break;
            }
        }
        for evidence in evidence() {
            accepted(builder.add_evidence(evidence).map_err(Refusal::from))?;
        }
        Ok(())
    }

    /// The atoms a byte that put a transaction within the next `blocks` blocks, with a fifth of
    /// their room left for those that arrive later.
    pub(crate) fn estimate(&self, state: &dyn StateView, blocks: u32) -> Result<u64, StorageError> {
        let block_size = self.network.rules_at(state.tip()?.link.next_height()).block_size;
        let room = (block_size / 5 * 4).saturating_mul(blocks.max(1) as usize);
        let mut ahead = 0;
        let first_left_out = self.graph.best_first().find(|entry| {
            ahead += entry.size;
            ahead > room
        });
        let rate = first_left_out.map_or(0, |entry| entry.rank.plus(MIN_RATE).atoms_per_byte());
        Ok(rate.max(self.minimum_rate()))
    }
}
