//! Transaction selection for a block, and the fee estimate that follows from it.

use std::collections::BTreeSet;

use pulsar_consensus::{BlockBuilder, PoolId, StateView, StorageError, TxId, encoded_len};
use pulsar_proto::relay::MAX_ANCESTORS;

use super::Mempool;
use super::fee_rate::MIN_RATE;
use super::graph::{Entry, Graph};
use super::refusal::{Refusal, accepted};

/// Once a block is 99% full, selection ends after this many more transactions have not fitted.
const MAX_PASSED_OVER: usize = 2_000;
const MAX_EVIDENCE_PER_BLOCK: usize = 8;

impl Mempool {
    /// Adds the transactions in order of rank, each after its ancestors, and then the evidence. The
    /// builder checks each one again, so the block is valid even if two operations exclude each
    /// other. Only a lack of room ends the search, and no transaction is offered twice.
    pub(crate) fn fill(&self, builder: &mut BlockBuilder<'_>) -> Result<(), StorageError> {
        let evidence = || self.evidence.values().take(MAX_EVIDENCE_PER_BLOCK);
        let reserve = evidence().map(encoded_len).sum::<usize>().min(builder.room() / 2);
        let nearly_full = reserve + builder.room() / 100;
        let mut selection = Selection::new(&self.graph);
        let mut passed_over = 0;
        for best in self.graph.best_first() {
            let package = selection.package(best);
            if total_size(&package) + reserve <= builder.room() {
                for entry in package {
                    let added = builder.add_transaction(&entry.tx, reserve).map_err(Refusal::from);
                    selection.record(entry, accepted(added)?);
                }
            } else if builder.room() <= nearly_full {
                passed_over += 1;
                if passed_over > MAX_PASSED_OVER {
                    break;
                }
            }
        }
        for evidence in evidence() {
            accepted(builder.add_evidence(evidence).map_err(Refusal::from))?;
        }
        Ok(())
    }

    /// Estimates the atoms a byte that get a transaction into the next `blocks` blocks. A fifth of
    /// their room is left for later arrivals, and transactions that [`Self::fill`] would leave out
    /// anyway are not counted.
    pub(crate) fn estimate(&self, state: &dyn StateView, blocks: u32) -> Result<u64, StorageError> {
        let one_block = self.network.rules_at(state.tip()?.link.next_height()).block_size / 5 * 4;
        let room = one_block.saturating_mul(blocks.max(1) as usize);
        let (mut selection, mut ahead) = (Selection::new(&self.graph), 0);
        let first_left_out = self.graph.best_first().find(|best| {
            let package = selection.package(best);
            if total_size(&package) <= one_block {
                ahead += total_size(&package);
                package.into_iter().for_each(|entry| selection.record(entry, true));
            }
            ahead > room
        });
        let rate = first_left_out.map_or(0, |entry| entry.rank.plus(MIN_RATE).atoms_per_byte());
        Ok(rate.max(self.minimum_rate()))
    }
}

/// The transactions selected for a block so far, and those that can no longer be included.
struct Selection<'a> {
    graph: &'a Graph,
    taken: BTreeSet<TxId>,
    excluded: BTreeSet<TxId>,
    closed: BTreeSet<PoolId>,
}

impl<'a> Selection<'a> {
    fn new(graph: &'a Graph) -> Self {
        let (taken, excluded, closed) = Default::default();
        Self { graph, taken, excluded, closed }
    }

    /// `best`, preceded by its ancestors that are not yet selected. The package is empty if `best`
    /// is ruled out, since a fee that will not be paid must not get its ancestors mined.
    fn package(&mut self, best: &Entry) -> Vec<&'a Entry> {
        let longest = MAX_ANCESTORS + 1;
        let mut package = self.graph.with_ancestors(&[best.txid], longest, &self.taken);
        // Only a reorg can leave a longer chain. Its ancestors are then selected first, by their
        // own ranks.
        if package.len() > longest {
            return Vec::new();
        }
        package.retain(|entry| !self.rules_out(entry));
        let is_excluded = self.excluded.contains(&best.txid) || invalidates_own_deposit(&package);
        if is_excluded { Vec::new() } else { package }
    }

    /// Whether a transaction can no longer be included. Call it for parents before their children.
    fn rules_out(&mut self, entry: &Entry) -> bool {
        if entry.funded_pool().is_some_and(|pool| self.closed.contains(&pool))
            || entry.tx.body.inputs.iter().any(|input| self.excluded.contains(&input.txid))
        {
            self.excluded.insert(entry.txid);
        }
        self.excluded.contains(&entry.txid)
    }

    fn record(&mut self, entry: &Entry, is_taken: bool) {
        if is_taken {
            self.taken.insert(entry.txid);
            self.closed.extend(entry.closed_pool());
        } else {
            self.excluded.insert(entry.txid);
        }
    }
}

/// Whether a closing comes before a deposit into the same pool, as it can after a reorg.
fn invalidates_own_deposit(package: &[&Entry]) -> bool {
    let mut closed = BTreeSet::new();
    package.iter().any(|entry| {
        closed.extend(entry.closed_pool());
        entry.funded_pool().is_some_and(|pool| closed.contains(&pool))
    })
}

fn total_size(package: &[&Entry]) -> usize {
    package.iter().map(|entry| entry.size).sum()
}
