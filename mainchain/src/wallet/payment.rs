//! A payment, the signed attempts at it, and the states that it can be in.

use bitcoin::policy::MAX_STANDARD_TX_WEIGHT;
use bitcoin::{Amount, FeeRate, OutPoint, Transaction, Weight};
use serde::{Deserialize, Serialize};

use crate::Broadcast;
use crate::fees::replacement_fee;

/// The weight of the largest transaction that Bitcoin Core relays.
pub(super) const MAX_WEIGHT: Weight = Weight::from_wu(MAX_STANDARD_TX_WEIGHT as u64);

/// The state of a payment on the best chain. A reorg can move it from any state to any other,
/// except that a payment which was given up never becomes pending again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PaymentState {
    /// Not in a block, and its coins are ours to spend.
    Pending,
    /// In the block at this height.
    Confirmed(u32),
    /// One of its coins was spent by something else or is no longer confirmed, or Bitcoin will not
    /// relay it. Once that cannot be expected to change, the payment is given up: its coins are
    /// freed, and it is not sent again.
    Unfunded,
}

/// A payment, shown as its confirmed transaction, or else as the newest one that can confirm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    /// The caller's name for it.
    pub label: String,
    /// The outputs asked for, in order, and then any change.
    pub transaction: Transaction,
    /// That transaction's fee.
    pub fee: Amount,
    /// Its state as of [`Wallet::tip`](crate::Wallet::tip).
    pub state: PaymentState,
}

impl Payment {
    /// Whether its transaction is small enough for Bitcoin Core to relay.
    pub fn is_relayable(&self) -> bool {
        self.transaction.weight() <= MAX_WEIGHT
    }
}

/// Core's last answer to a payment that it refuses.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Refusal {
    /// The answer.
    pub answer: Broadcast,
    /// The height since which Core has given that kind of answer.
    pub since: u32,
}

/// One signed attempt at a payment. It spends every input of the first attempt.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub transaction: Transaction,
    pub fee: Amount,
    /// How many outputs were asked for. They come first, and any further one is the change.
    pub outputs: usize,
    /// Whether it is a sweep, whose only output takes all that is left after the fee.
    #[serde(default)]
    pub sweep: bool,
}

/// What is remembered of an unfunded payment.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Failure {
    /// It has been seen to be unfunded since this height.
    Since(u32),
    GivenUp,
}

impl Attempt {
    pub fn report(&self, label: &str, state: PaymentState) -> Payment {
        let (label, transaction) = (label.to_owned(), self.transaction.clone());
        Payment { label, transaction, fee: self.fee, state }
    }

    /// The least fee with which `replacement` can replace this attempt alone.
    pub fn fee_to_replace(&self, replacement: &Transaction) -> Amount {
        replacement_fee(replacement, &[(self.transaction.clone(), self.fee)], FeeRate::ZERO)
    }

    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.transaction.input.iter().map(|input| input.previous_output)
    }

    /// Whether it is small enough to be relayed. The first release saved transactions of any size.
    pub fn is_relayable(&self) -> bool {
        self.transaction.weight() <= MAX_WEIGHT
    }
}
