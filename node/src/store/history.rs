//! How far back the store has blocks.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{OutPoint, StorageError};

use super::snapshot::Snapshot;
use super::table::Table;

/// The part of the active chain whose blocks and undo records the store has. It has every header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct History {
    /// The lowest height whose block it has. The chain cannot be undone below that block's parent.
    pub from: u64,
    /// The height of the state that the store began with: genesis, or a snapshot. The index lists
    /// that state's outputs at this height.
    pub first_state: u64,
}

impl History {
    pub(crate) fn starting_with(state_height: u64) -> Self {
        Self { from: state_height + 1, first_state: state_height }
    }

    pub(crate) fn is_whole(self) -> bool {
        self.from == 1
    }
}

impl Snapshot {
    pub(crate) fn history(&self) -> Result<History, StorageError> {
        Ok(self.get(Table::Meta, "history")?.unwrap_or(History::starting_with(0)))
    }

    /// The height at which the index lists an output whose block is gone.
    pub(super) fn origin(&self, outpoint: OutPoint, history: History) -> Result<u64, StorageError> {
        Ok(self.get(Table::Origins, &outpoint)?.unwrap_or(history.first_state))
    }
}
