//! The two answers of a step: where the swap stands, and what to do next.

use serde::{Deserialize, Serialize};

use crate::terms::Chain;

/// Where a swap stands. A reorg can move it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// The seller's lock is short of its depth.
    LockingCoins,
    /// The buyer's lock is short of its depth.
    LockingBtc,
    /// Both locks have their depth, and the initiator has yet to reveal the secret.
    Locked,
    /// Our claim is short of its depth.
    Claiming,
    /// The trade is off, and our lock has yet to time out.
    AwaitingRefund,
    /// Our refund is short of its depth.
    Refunding,
    /// We have what we traded for.
    Completed,
    /// We have our own funds back.
    Refunded,
    /// The trade is off, and we locked nothing.
    Cancelled,
    /// The other side took both legs, as it can if we stay away for longer than the margin.
    Lost,
}

impl State {
    /// The state in which the lock on `chain` is short of its depth.
    pub fn locking(chain: Chain) -> Self {
        if chain == Chain::Bitcoin { Self::LockingBtc } else { Self::LockingCoins }
    }

    /// Whether the swap has ended.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Refunded | Self::Cancelled | Self::Lost)
    }
}

/// Something to do. It is asked for at every step until the chains show that it is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Sign and save the payment of our lock. A later step, which has looked again, sends it.
    SignFunding,
    /// Send that payment.
    SendFunding,
    /// Spend the inputs of that payment back to ourselves.
    Revoke,
    /// Forget that payment and free its inputs.
    ReleaseFunding,
    /// Claim the lock with this index on the other side's leg.
    Claim(usize),
    /// Refund the lock with this index on our leg.
    Refund(usize),
    /// Free whatever the wallet still holds for this swap, and stop watching the chains for it.
    Archive,
}
