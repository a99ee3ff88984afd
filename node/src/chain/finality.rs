//! How much of the active chain is final, and how much is firm (protocol sections 6 and 8).

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BlockIndexEntry, Parameters, StorageError};

use super::rivals::Rivals;
use crate::store::Snapshot;

/// Heights on the active chain, stored with every change of tip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct FinalityHeights {
    pub final_height: u64,
    pub firm_height: u64,
    /// Where the search for the next firm block resumes. No block above the firm one and up to this
    /// height was witnessed.
    examined_height: u64,
    /// The references of all blocks up to this height are on Bitcoin's best chain.
    pub referenced_height: u64,
}

/// The last block that two histories share, each of which goes on for more than `max_reorg` blocks.
/// No checkpoint could make a shorter rival win.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub(super) struct DeepFork {
    pub height: u64,
    /// The height of its Bitcoin reference. A checkpoint of either history is in a later block.
    pub bitcoin_height: u32,
}

impl From<&BlockIndexEntry> for DeepFork {
    fn from(entry: &BlockIndexEntry) -> Self {
        Self { height: entry.height, bitcoin_height: entry.bitcoin.map_or(0, |block| block.height) }
    }
}

impl FinalityHeights {
    /// For a chain that starts with a pinned state at `height`.
    pub(super) fn of_snapshot(height: u64, firm_height: u64) -> Self {
        Self {
            final_height: height,
            firm_height,
            examined_height: height,
            referenced_height: height,
        }
    }

    /// Records that the chain has kept its blocks up to height `fork`, and now ends at `tip`.
    pub(super) fn follow(&mut self, fork: u64, tip: u64, parameters: &Parameters) {
        if fork < self.final_height {
            self.retreat_to(fork, parameters);
        }
        self.referenced_height = self.referenced_height.min(fork);
        // A Bitcoin reorg that shortens the chain does not lower the final height.
        self.final_height = self.final_height.max(tip.saturating_sub(parameters.max_reorg));
    }

    /// Gives up finality, as if the chain had never grown beyond `height`.
    pub(super) fn retreat_to(&mut self, height: u64, parameters: &Parameters) {
        self.final_height = height.saturating_sub(parameters.max_reorg);
        self.firm_height = self.firm_height.min(self.final_height);
        self.examined_height = self.examined_height.min(self.final_height);
    }

    /// Section 8: a final block becomes firm, with its ancestors, `max_reorg` block spacings after
    /// the node witnessed it. A rival branch that arrived before then must be validated first,
    /// however long that takes. No block above `limit` becomes firm for now.
    pub(super) fn advance_firmness(
        &mut self,
        parameters: &Parameters,
        store: &Snapshot,
        rivals: &Rivals,
        limit: u64,
        now: u64,
    ) -> Result<(), StorageError> {
        let window = parameters.max_reorg * parameters.block_spacing;
        for height in self.examined_height + 1..=self.final_height.min(limit) {
            let block = store.active(height)?;
            match block.witnessed.map(|time| time.saturating_add(window)) {
                Some(due) if now < due || rivals.contested(&block.entry, due) => break,
                Some(_) => self.firm_height = height,
                None => {}
            }
            self.examined_height = height;
        }
        Ok(())
    }
}
