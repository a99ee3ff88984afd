//! What each of a swap's transactions pays. `docs/swaps.md` has the table.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::{Amount, FeeRate, OutPoint};
use pulsar_mainchain::WalletError;

use super::escalation::{Climb, Progress, cubic};
use super::record::{Purpose, Record};
use crate::terms::{Flow, Offer};

/// The size of a Bitcoin claim that pays a taproot address. A refund is a little smaller.
pub const SPEND_VBYTES: u64 = 155;

/// The size of a Bitcoin refund that carries a release.
pub const RELEASE_VBYTES: u64 = 170;
/// The sizes of a Pulsar claim that pays one key, and of a lock with one input and change.
pub const PULSAR_SPEND_BYTES: u64 = 190;
pub const PULSAR_LOCK_BYTES: u64 = 270;

/// Nothing is at risk while a Bitcoin lock waits, or the refund of one that was paid first. So they
/// rise only to this many times the estimate.
const BITCOIN_LOCK_FACTOR: u64 = 4;

/// A Pulsar lock cannot be bumped, as later locks may spend its change, so it pays this many times
/// the estimate from the start.
const PULSAR_LOCK_FACTOR: u64 = 2;

/// A Pulsar claim or refund that waits out a whole grace ends at this many times the estimate.
const PULSAR_SPEND_FACTOR: u64 = 100;

/// A Bitcoin claim or refund never jumps to more than this many times the fee that it has reached.
const MAX_JUMP: u64 = 10;

/// A pending transaction is offered several times a minute, so a pause this long means that the
/// computer slept or that Core was out of reach.
const ABSENCE: Duration = Duration::from_secs(600);

/// The operator's bounds on Bitcoin fee rates.
#[derive(Clone, Copy)]
pub struct FeeLimits {
    pub floor: FeeRate,
    pub cap: FeeRate,
}

impl FeeLimits {
    /// Whether `estimate` is within the cap, and leaves room to double within half of the lock.
    pub fn can_afford_spend(self, estimate: FeeRate, sats: u64) -> bool {
        estimate <= self.cap && spend_fee(estimate) <= max_first_fee(sats)
    }
}

/// The sats that a Bitcoin claim or refund pays at this rate.
pub fn spend_fee(rate: FeeRate) -> u64 {
    fee_of(rate, SPEND_VBYTES)
}

/// In sats.
pub fn fee_of(rate: FeeRate, vbytes: u64) -> u64 {
    rate.fee_vb(vbytes).map_or(u64::MAX, Amount::to_sat)
}

/// The atoms a byte that a Pulsar lock pays, if the node's estimate is `atoms_per_byte`.
pub fn pulsar_lock_rate(atoms_per_byte: u64) -> u64 {
    atoms_per_byte.saturating_mul(PULSAR_LOCK_FACTOR)
}

/// The most that a lock of `amount` ever pays, and that its claim may cost when the swap is agreed.
pub fn max_first_fee(amount: u64) -> u64 {
    amount / 4
}

/// The most that is paid to save a lock of `amount` from the other side.
fn max_fee(amount: u64) -> u64 {
    amount / 2
}

/// Where Bitcoin Core stands at the moment at which a transaction is offered to it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub height: u32,
    /// The system time before and after `height` was read. The computer may sleep in between.
    pub asked_at: Duration,
    pub read_at: Duration,
    /// Core's tip is recent, and not far behind its headers.
    pub at_tip: bool,
    /// Core knows of blocks beyond its tip.
    pub expects_blocks: bool,
    /// The Pulsar node has seen more of Bitcoin than Core has.
    pub behind_node: bool,
}

impl Moment {
    /// The most blocks that can have left out a transaction that was `last` offered then.
    fn blocks_that_count_since(&self, last: &Self) -> u32 {
        if last.at_tip && self.read_at.abs_diff(last.asked_at) < ABSENCE {
            return u32::MAX;
        }
        // A wrong clock can make Core's tip look old for ever, so one block still counts.
        (!self.expects_blocks).into()
    }
}

/// Prices one swap's Bitcoin transactions, and remembers when each was last offered.
#[derive(Default)]
pub struct Bidder {
    offered: BTreeMap<Purpose, Moment>,
    climbs: BTreeMap<OutPoint, (Climb, Moment)>,
}

/// What is known when one Bitcoin transaction is priced.
pub struct Conditions<'a> {
    pub record: &'a Record,
    pub now: Moment,
    /// Core's estimate, within the operator's limits.
    pub rate: FeeRate,
    pub limits: FeeLimits,
}

impl Conditions<'_> {
    /// The rate of our lock.
    pub fn lock_rate(&self) -> FeeRate {
        self.rising_rate(Purpose::Fund, BITCOIN_LOCK_FACTOR)
    }

    /// The rate to try next if our lock could not be signed at the estimate, or else that failure.
    pub fn fallback_rate(&self, failure: WalletError) -> Result<FeeRate, WalletError> {
        match failure {
            // Fees have risen since we agreed. A slow lock may still be in time.
            WalletError::InsufficientFunds { .. } | WalletError::FeeAboveLimit { .. } => {
                Ok(self.limits.floor)
            }
            other => Err(other),
        }
    }

    /// The height by which a transaction should be in a block.
    fn deadline(&self, purpose: Purpose) -> u32 {
        let swap = &self.record.swap;
        let (offer, margin) = (&swap.terms.offer, swap.safety.margin);
        match purpose {
            Purpose::Fund if offer.flow == Flow::PayFirst => swap.pay_by.unwrap_or(0),
            // It has none, and so rises over the fewest blocks.
            Purpose::Refund if offer.flow == Flow::PayFirst => 0,
            Purpose::Fund => offer.bitcoin_refund_height.saturating_sub(2 * margin),
            Purpose::Revoke | Purpose::Claim => offer.bitcoin_refund_height,
            Purpose::Refund => offer.pulsar_refund_height.saturating_sub(margin),
        }
    }

    /// Rises from the estimate to `factor` times that, within the cap, between the first attempt
    /// and the deadline.
    fn rising_rate(&self, purpose: Purpose, factor: u64) -> FeeRate {
        let first = self.record.waiting_since.get(&purpose).and_then(|&at| at.try_into().ok());
        let first = first.unwrap_or(self.now.height);
        let (waited, deadline) = (self.now.height.saturating_sub(first), self.deadline(purpose));
        let base = self.rate.to_sat_per_kwu();
        let ceiling = base.saturating_mul(factor).min(self.limits.cap.to_sat_per_kwu());
        let progress = Progress::new(waited, deadline.saturating_sub(first));
        FeeRate::from_sat_per_kwu(cubic(base, ceiling, progress))
    }
}

/// The fee that a Bitcoin claim or refund should pay now.
#[derive(Clone, Copy)]
pub struct Bid {
    pub fee: u64,
    lock: OutPoint,
    ceiling: u64,
    climb: Climb,
    now: Moment,
}

impl Bid {
    /// The fee to sign for, if it takes `required` to replace what is in Core's mempool. `paid` is
    /// the fee of our own earlier transaction there, and `None` means that it should stand.
    pub fn against(&self, required: u64, paid: Option<u64>) -> Option<u64> {
        let fee = required.max(self.fee);
        // To replace our own is dear if the payee has built on it, but that child helps it along.
        let is_dear = fee > self.ceiling.min(self.fee.saturating_mul(MAX_JUMP));
        paid.is_none_or(|paid| paid < self.fee && !is_dear).then_some(fee.min(self.ceiling))
    }
}

impl Bidder {
    /// Prices the claim or refund of a lock of `sats`, for which we have `paid` so far.
    ///
    /// Past the deadline the other side can take the whole lock. A large, cheap rival that we never
    /// see can keep us out of other mempools until we pay more than it does in all, so the fee
    /// climbs beyond any cap on its rate, to half of the lock.
    pub fn bid(
        &self,
        conditions: &Conditions,
        purpose: Purpose,
        (lock, sats): (OutPoint, u64),
        paid: u64,
    ) -> Bid {
        let (now, ceiling) = (conditions.now, max_fee(sats));
        let climb = match self.climbs.get(&lock) {
            Some((climb, last)) => climb.moved_to(now.height, now.blocks_that_count_since(last)),
            None => {
                let base = spend_fee(conditions.limits.floor).max(paid);
                Climb::new(base, ceiling, now.height, conditions.deadline(purpose))
            }
        };
        // The rising rate counts every block since the first attempt, even those that came while
        // the bridge was off, so it may exceed the climb only by a bounded factor.
        let steady = climb.fee().max(spend_fee(conditions.rate));
        let rising = spend_fee(conditions.rising_rate(purpose, u64::MAX));
        let fee = match (purpose, conditions.record.swap.terms.offer.flow) {
            // The secret is ours, so the other side cannot take this lock however long we wait.
            (Purpose::Refund, Flow::PayFirst) => {
                fee_of(conditions.rising_rate(purpose, BITCOIN_LOCK_FACTOR), RELEASE_VBYTES)
            }
            _ => rising.clamp(steady, steady.saturating_mul(MAX_JUMP)),
        };
        Bid { fee: fee.min(ceiling), lock, ceiling, climb, now }
    }

    /// Prices the replacement of a payment of `vbytes` that would lock `sats`, and whose first input
    /// is `input`: its rate, its greatest fee, and the bid to note once it is placed.
    ///
    /// The other side can pin an unconfirmed second lock with its claim, as it can a confirmed one.
    /// So the fee climbs at least as that of the lock's refund would.
    pub fn revocation(
        &self,
        conditions: &Conditions,
        (input, sats): (OutPoint, u64),
        vbytes: u64,
    ) -> (FeeRate, Amount, Bid) {
        let bid = self.bid(conditions, Purpose::Refund, (input, sats), 0);
        let per_kwu = |fee: u64| {
            FeeRate::from_sat_per_kwu(fee.saturating_mul(250) / vbytes.max(SPEND_VBYTES))
        };
        let rate = conditions.rising_rate(Purpose::Revoke, u64::MAX).max(per_kwu(bid.fee));
        (rate.min(per_kwu(max_fee(sats))), Amount::from_sat(max_fee(sats)), bid)
    }

    /// Notes that a bid has reached Core's mempool, whether or not it was taken.
    pub fn placed(&mut self, bid: Bid) {
        self.climbs.insert(bid.lock, (bid.climb, bid.now));
    }

    /// Notes that the transactions for `purpose` have reached Core's mempool, and tells whether
    /// their wait counts from now. It does not while Core is catching up, since those blocks were
    /// mined before our transaction existed.
    pub fn offered(&mut self, purpose: Purpose, now: Moment) -> bool {
        let passed_over = self
            .offered
            .insert(purpose, now)
            .is_some_and(|last| last.height < now.height && now.blocks_that_count_since(&last) > 0);
        (now.at_tip && !now.behind_node) || passed_over
    }
}

/// What is known when a Pulsar claim, refund or revocation is priced. Fees are for the whole transaction.
pub struct PulsarSpend {
    /// The amount of the lock.
    pub atoms: u64,
    /// The Pulsar blocks since the first attempt.
    pub waited: u64,
    /// The fee at the node's estimate.
    pub estimate: u64,
    /// The least by which a replacement must pay more.
    pub increment: u64,
    /// The fee of what spends the lock in the mempool, and whether that is our own transaction.
    pub rival: Option<(u64, bool)>,
}

impl PulsarSpend {
    /// The fee to sign for, or `None` if our transaction in the mempool should stand.
    pub fn fee(&self, offer: &Offer) -> Option<u64> {
        let ceiling = max_fee(self.atoms);
        let most = self.estimate.saturating_mul(PULSAR_SPEND_FACTOR).min(ceiling);
        let progress = Progress::new(self.waited.try_into().unwrap_or(u32::MAX), offer.grace);
        let fee = cubic(self.estimate, most, progress);
        let Some((paid, is_ours)) = self.rival else { return Some(fee) };
        let to_replace = paid.saturating_add(self.increment);
        (!is_ours || fee >= to_replace).then_some(fee.max(to_replace).min(ceiling))
    }
}
