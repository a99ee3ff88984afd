//! What the two chains show of one swap at one moment.

use crate::keys::Secret;

/// How firmly a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// In no block.
    Mempool,
    /// In a block. On Pulsar the count is 0 until that block's reference has its Bitcoin depth.
    Blocks(u32),
}

impl Depth {
    /// Whether the transaction is in a block.
    pub fn is_mined(self) -> bool {
        self != Self::Mempool
    }

    /// Whether the transaction has at least `depth` confirmations.
    pub fn reaches(self, depth: u32) -> bool {
        self >= Self::Blocks(depth)
    }
}

/// The way in which a lock is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    /// By the receiver, showing the secret.
    Claim(Secret),
    /// By the payer, after the time-out.
    Refund,
}

/// An output with exactly the agreed conditions, of any amount and from anyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lock {
    /// In sats or atoms.
    pub amount: u64,
    /// The depth of the transaction that created it.
    pub depth: Depth,
    /// The transaction that spends it.
    pub spend: Option<(Path, Depth)>,
}

impl Lock {
    /// The depth of its claim.
    pub fn claim(&self) -> Option<Depth> {
        self.spend.and_then(|(path, depth)| (path != Path::Refund).then_some(depth))
    }

    /// The depth of its refund.
    pub fn refund(&self) -> Option<Depth> {
        self.spend.and_then(|(path, depth)| (path == Path::Refund).then_some(depth))
    }

    /// Whether no block spends it, so that a claim or a refund can still win.
    pub fn is_open(&self) -> bool {
        !self.spend.is_some_and(|(_, depth)| depth.is_mined())
    }
}

/// The fate of the payment that we signed to fund our lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Funding {
    /// It may have been sent, and can still confirm.
    Pending,
    /// It is in a block.
    Mined,
    /// A block spends its inputs otherwise, at this depth.
    Displaced(u32),
}

/// One chain's part of a swap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// In an order that does not change between observations.
    pub locks: Vec<Lock>,
    /// `None` if we have signed no payment on this chain.
    pub funding: Option<Funding>,
    /// Whether the next block could hold a refund.
    pub refundable: bool,
    /// Whether our node has caught up with this chain and raises no alarm.
    pub current: bool,
}

impl Leg {
    /// The one lock that is traded, and its index. Any other goes back to the payer.
    pub fn principal(&self, amount: u64) -> Option<(usize, &Lock)> {
        let agreed = self.locks.iter().enumerate().filter(|(_, lock)| lock.amount == amount);
        agreed.max_by_key(|(_, lock)| (lock.claim(), lock.is_open(), lock.depth))
    }

    /// The secret, if any spend shows it.
    pub fn secret(&self) -> Option<Secret> {
        self.locks.iter().find_map(|lock| match lock.spend {
            Some((Path::Claim(secret), _)) => Some(secret),
            _ => None,
        })
    }
}

/// Both legs. One is `None` while its chain cannot be reached.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observation {
    /// The greatest Bitcoin height that either chain shows.
    pub height: u32,
    /// The buyer's leg.
    pub bitcoin: Option<Leg>,
    /// The seller's leg.
    pub pulsar: Option<Leg>,
}
