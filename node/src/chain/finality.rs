//! How much of the active chain is final, and how much is firm (protocol sections 6 and 8).

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::StorageError;

use super::Chain;

/// Heights on the active chain, stored with every change of tip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(super) struct Marks {
    pub final_height: u64,
    pub firm_height: u64,
    /// No block above the firm one and up to here was witnessed.
    examined_height: u64,
    /// The references of all blocks up to here are on Bitcoin's best chain.
    pub referenced_height: u64,
}

impl Marks {
    /// The chain has kept its blocks up to `fork`, and now ends at `tip`.
    pub(super) fn follow(&mut self, fork: u64, tip: u64, max_reorg: u64) {
        if fork < self.final_height {
            self.retreat_to(fork, max_reorg);
        }
        self.referenced_height = self.referenced_height.min(fork);
        // A Bitcoin reorg that shortens the chain does not lower the final height.
        self.final_height = self.final_height.max(tip.saturating_sub(max_reorg));
    }

    /// Gives up finality, as if the chain had never grown beyond `height`.
    pub(super) fn retreat_to(&mut self, height: u64, max_reorg: u64) {
        self.final_height = height.saturating_sub(max_reorg);
        self.firm_height = self.firm_height.min(self.final_height);
        self.examined_height = self.examined_height.min(self.final_height);
    }
}

impl Chain {
    /// Lets time pass, which can make blocks firm.
    pub(crate) fn tick(&mut self, now: u64) -> Result<(), StorageError> {
        self.store.check_writes()?;
        let before = self.marks.firm_height;
        self.advance_firmness(now)?;
        if self.marks.firm_height == before { Ok(()) } else { self.commit(Default::default()) }
    }

    /// Section 8: a final block is firm, with its ancestors, a whole window after it was witnessed.
    /// A rival that came before then gets its verdict first, however long that takes.
    pub(super) fn advance_firmness(&mut self, now: u64) -> Result<(), StorageError> {
        let parameters = self.network.parameters();
        let window = parameters.max_reorg * parameters.block_spacing;
        for height in self.marks.examined_height + 1..=self.marks.final_height {
            match self.store.active(height)?.witnessed.map(|time| time.saturating_add(window)) {
                Some(due) if now < due || self.rivals.contested(height, due) => break,
                Some(_) => self.marks.firm_height = height,
                None => {}
            }
            self.marks.examined_height = height;
        }
        Ok(())
    }
}
