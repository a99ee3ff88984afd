//! What a record keeps of the chains, for the user and for the maker's books.

use serde::{Deserialize, Serialize};

use super::state::State;
use crate::terms::LockId;

/// A leg as it was last seen. It is shown to the user, and stands in for blocks that are pruned.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LegSummary {
    pub lock_txid: Option<String>,
    /// Counted up to the depth that we ask for, as is the next.
    pub lock_confirmations: u32,
    pub spend_txid: Option<String>,
    pub spend_confirmations: u32,
    /// The lock's place in its transaction, and its amount. Only an outside wallet makes them other
    /// than the first, and the agreed one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock_output: Option<(u32, u64)>,
    /// The first release kept none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tally: Option<Tally>,
}

/// What a swap's transactions in blocks have done to our balance on one chain, in sats or atoms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub paid: Transfer,
    pub received: Transfer,
}

/// What went into our lock, or the locks that we have spent, and the fees that this took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    pub amount: u64,
    pub fee: u64,
}

impl Transfer {
    pub fn add(&mut self, amount: u64, fee: u64) {
        *self =
            Self { amount: self.amount.saturating_add(amount), fee: self.fee.saturating_add(fee) };
    }
}

impl Tally {
    pub fn fees(&self) -> u64 {
        self.paid.fee.saturating_add(self.received.fee)
    }

    /// The change in our balance.
    pub fn net(&self) -> i128 {
        i128::from(self.received.amount) - i128::from(self.paid.amount) - i128::from(self.fees())
    }
}

/// An output on the first leg that a block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FirstLock {
    pub id: LockId,
    pub amount: u64,
    pub is_principal: bool,
    /// Whether a block spends it.
    pub is_spent: bool,
}

/// The moment at which a swap entered a state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub state: State,
    pub time: u64,
    pub bitcoin_height: u32,
}
