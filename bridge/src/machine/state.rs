//! The answers of a step: where the swap stands, why, and what to do next.

use serde::{Deserialize, Serialize};

use crate::terms::Chain;

/// Where a swap stands. A reorg can move it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
    /// The trade is off, and our lock has yet to time out or be released.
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

/// Why a swap was called off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Our user has asked for it.
    Cancelled,
    /// The other side has called it off, or has released our lock.
    OtherSide,
    /// The time-out of the second lock is too near.
    TooLate,
    /// No lock of the agreed amount was in a block by the deadline.
    Unpaid,
    /// The buyer has paid another amount.
    WrongAmount,
    /// The taker has locked late, and the maker's price no longer allows the trade.
    Price,
    /// The maker lacks the funds, or would pass one of its caps.
    CannotFill,
}

/// Whether a maker may answer the taker's lock: by its own lock if it is the participant, and by
/// its claim if it is the initiator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Approval {
    /// It may. This is always so for a taker.
    #[default]
    Given,
    /// It has reserved its funds, and may if that lock comes on time.
    Promised,
    /// It has reserved nothing, or the deadline has passed. It decides once that lock is deep.
    Deferred,
    /// That lock is deep, and the maker must decide.
    Due { is_late: bool },
}

/// Something to do. It is asked for at every step until the chains show that it is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Action {
    /// Sign and save the payment of our lock. A later step, which has looked again, sends it.
    SignFunding,
    /// Send that payment.
    SendFunding,
    /// Spend the inputs of that payment back to ourselves.
    Revoke,
    /// Forget that payment and free its inputs.
    DropFunding,
    /// Claim the lock with this index on the other side's leg.
    Claim(usize),
    /// Refund the lock with this index on our leg.
    Refund(usize),
    /// Sign a release of the lock with this index on the other side's leg, and hand it over.
    Release(usize),
    /// Free whatever the wallet still holds for this swap, and stop watching the chains for it.
    Archive,
}
