//! What the two chains show of one swap at one moment.

use std::time::Duration;

use crate::keys::Secret;
use crate::terms::{Chain, LockId};

/// Nothing is locked or revealed on a reading older than this, as after the computer has slept.
const MAX_READING_AGE: Duration = Duration::from_secs(120);

/// How many confirmations a transaction has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

/// The spending path by which a lock is spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Path {
    /// By the receiver, showing the secret.
    Claim(Secret),
    /// By the payer, after the time-out or a release.
    Refund,
}

/// An output with exactly the agreed conditions, of any amount and from anyone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LockOutput {
    pub id: LockId,
    /// In sats or atoms.
    pub amount: u64,
    /// The depth of the transaction that created it.
    pub depth: Depth,
    /// The transaction that spends it.
    pub spend: Option<(Path, Depth)>,
    /// The Bitcoin height of its block, or the one that its Pulsar block references. It is needed
    /// only on the taker's leg, and is `None` in the mempool.
    pub paid_at: Option<u32>,
    /// Whether the record holds a release of it.
    pub released: bool,
}

impl LockOutput {
    /// One that is unspent and not released, and of which the Bitcoin height is not known.
    pub fn new(id: LockId, amount: u64, depth: Depth) -> Self {
        Self { id, amount, depth, spend: None, paid_at: None, released: false }
    }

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

/// What has become of the payment that we signed to fund our lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Funding {
    /// Our node does not have it. It may have been sent before, so it can still confirm.
    Unsent,
    /// It may have been sent, and can still confirm.
    Pending,
    /// It is in a block.
    Mined,
    /// A block spends its inputs otherwise, at this depth.
    Displaced(u32),
}

/// One chain's part of a swap.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Leg {
    /// In an order that does not change between observations.
    pub locks: Vec<LockOutput>,
    /// `None` if we have signed no payment on this chain.
    pub funding: Option<Funding>,
    /// We may have signed one all the same: the wallet could not be asked, or the user has paid the
    /// lock's address by hand.
    pub may_have_signed: bool,
    /// Whether the next block could hold a refund.
    pub refundable: bool,
    /// Whether it could hold the refund of a lock that is released.
    pub takes_releases: bool,
    /// The least [`LockOutput::paid_at`] that a lock in a further block could have.
    pub next_at: u32,
    /// Whether our node has caught up with this chain and raises no alarm.
    pub current: bool,
    /// Whether some blocks could not be read, so that a lock that came and went may be missing.
    pub has_gap: bool,
    /// Whether a claim might be unable to pay the going fee. It is only worked out while the
    /// secret is ours to reveal.
    pub fees_too_high: bool,
}

impl Leg {
    /// The leg as it counts `age` after it was read, if Core then agrees or not with the Bitcoin
    /// tip on which its depths rest.
    pub fn aged(self, age: Duration, core_agrees: bool) -> Self {
        Self { current: self.current && core_agrees && age <= MAX_READING_AGE, ..self }
    }

    /// The leg as it counts if a lock or a spend may be missing from it. That is enough to move
    /// money, but must not decide how the swap has ended, so with nothing to move it is unread.
    pub fn incomplete(self) -> Option<Self> {
        let may_move =
            self.funding == Some(Funding::Pending) || self.locks.iter().any(LockOutput::is_open);
        may_move.then_some(Self { current: false, ..self })
    }

    /// The one lock that is traded, and its index. Any other goes back to the payer.
    pub fn principal(&self, amount: u64) -> Option<(usize, &LockOutput)> {
        let agreed = self.locks.iter().enumerate().filter(|(_, lock)| lock.amount == amount);
        agreed.max_by_key(|(_, lock)| (lock.claim(), lock.is_open(), !lock.released, lock.depth))
    }

    /// Whether the next block could hold a refund of `lock`.
    pub fn can_refund(&self, lock: &LockOutput) -> bool {
        self.refundable || (self.takes_releases && lock.released)
    }

    /// The secret, if any spend shows it.
    pub fn secret(&self) -> Option<Secret> {
        self.locks.iter().find_map(|lock| match lock.spend {
            Some((Path::Claim(secret), _)) => Some(secret),
            _ => None,
        })
    }
}

/// Both legs. One is `None` while its chain cannot be reached or is slow to answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observation {
    /// The greatest Bitcoin height that either chain shows.
    pub height: u32,
    /// The buyer's leg.
    pub bitcoin: Option<Leg>,
    /// The seller's leg.
    pub pulsar: Option<Leg>,
    /// The missing leg is only late: its reading has not failed, and may yet come.
    pub is_late: bool,
}

impl Observation {
    /// The leg on `chain`, if it could be read.
    pub fn leg(&self, chain: Chain) -> Option<&Leg> {
        match chain {
            Chain::Bitcoin => self.bitcoin.as_ref(),
            Chain::Pulsar => self.pulsar.as_ref(),
        }
    }

    /// Whether both legs were read, and `holds` is true of each.
    pub fn both(&self, holds: impl Fn(&Leg) -> bool) -> bool {
        Chain::BOTH.into_iter().all(|chain| self.leg(chain).is_some_and(&holds))
    }
}
