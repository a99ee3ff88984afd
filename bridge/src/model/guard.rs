//! The machine's safety checks, and how each is taken out from the outside: by hiding the fact that
//! it reads, or by doing what it would have forbidden.

use crate::machine::{Action, Depth, Leg, Observation, Path, Swap};
use crate::terms::Chain;

/// A safety check. Each comment says what an honest side does without it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    /// Accepts time-outs with no gap between them.
    Gap,
    /// Accepts a pay-first swap in which the BTC times out first.
    TimeoutOrder,
    /// Accepts a grace of no blocks.
    Grace,
    /// Accepts a lock with another key, hash, time-out or grace.
    Conditions,
    /// Accepts a lock of any amount.
    Amount,
    /// Takes one confirmation for the Bitcoin depth.
    BitcoinDepth,
    /// Takes one block for the Pulsar depth.
    PulsarDepth,
    /// Counts Pulsar blocks whose references are shallow.
    References,
    /// Reveals the secret right up to the time-out.
    Margin,
    /// Trusts a node that is behind.
    Current,
    /// Leaves a late second lock on this chain to confirm when it will.
    Revocation(Chain),
    /// Acts on a step that could not be saved as if it had been.
    FailedSave,
    /// Never pays more than `max_sats_per_vbyte`.
    Escalation,
    /// Releases the first lock though it has signed a payment.
    NeverSigned,
    /// Sends a release though the step that decided on it could not be saved.
    SavedRelease,
    /// Takes a swap up again after it has released the lock.
    NoFundingAfterRelease,
    /// Takes the lock that it has paid against for the repeated one.
    TradedLock,
    /// Releases a lock that a rescue by the words would take for the traded one.
    LargerStray,
    /// Releases after a rescue, if its wallet shows no payment.
    RecoveredRelease,
    /// Pays after a rescue, if its wallet shows no payment.
    RecoveredFunding,
    /// Reveals the secret while a repeated payment is unspent.
    RepeatedPayment,
}

impl Guard {
    /// Falsifies what a step is about to read.
    pub fn before_step(self, swap: &mut Swap, seen: &mut Observation) {
        match self {
            Self::BitcoinDepth => swap.safety.bitcoin_depth = 1,
            Self::PulsarDepth => swap.safety.pulsar_depth = 1,
            Self::Margin if swap.is_initiator() => swap.safety.margin = 0,
            Self::NoFundingAfterRelease if swap.has_released => swap.abandoned = false,
            _ => {}
        }
        for (chain, leg) in legs(seen) {
            leg.current |= self == Self::Current;
            let (agreed, is_ours) = (swap.terms.offer.amount(chain), chain == swap.role.pays_on());
            let principal = swap.principal(leg, chain).map(|(_, lock)| lock.id);
            for lock in &mut leg.locks {
                let is_stray = Some(lock.id) != principal;
                match self {
                    Self::Amount => lock.amount = agreed,
                    Self::NoFundingAfterRelease => lock.released = false,
                    Self::RepeatedPayment if is_ours && is_stray && swap.holds_secret() => {
                        lock.spend = Some((Path::Refund, Depth::Blocks(u32::MAX)));
                    }
                    _ => {}
                }
            }
        }
    }

    /// Changes what a step has decided to do.
    pub fn after_step(self, swap: &Swap, seen: &Observation, actions: &mut Vec<Action>) {
        let (mut other, mut seen) = (swap.clone(), seen.clone());
        let (ours, is_recovered) = (swap.role.pays_on(), !swap.may_fund && swap.traded.is_none());
        match self {
            Self::Revocation(chain) if chain == ours => {
                return actions.retain(|&action| action != Action::Revoke);
            }
            Self::NeverSigned => {
                other.may_fund = true;
                for (_, leg) in legs(&mut seen).filter(|(chain, _)| *chain == ours) {
                    (leg.funding, leg.locks) = (None, Vec::new());
                }
            }
            Self::RecoveredRelease | Self::RecoveredFunding if is_recovered => {
                other.may_fund = true
            }
            Self::TradedLock if swap.traded.is_some() => {
                let locks = seen.leg(ours.other()).into_iter().flat_map(|leg| &leg.locks);
                other.traded = locks.map(|lock| lock.id).find(|&id| Some(id) != swap.traded);
            }
            Self::LargerStray => {
                let agreed = swap.terms.offer.amount(ours.other());
                let theirs = legs(&mut seen).filter(|(chain, _)| *chain != ours);
                for lock in theirs.flat_map(|(_, leg)| &mut leg.locks) {
                    lock.amount = if lock.amount > agreed { agreed - 1 } else { lock.amount };
                }
            }
            _ => return,
        }
        // That other swap has no reason to hold back, so we do what it would.
        let is_taken_over = |action: &Action| match self {
            Self::RecoveredFunding => *action == Action::SignFunding,
            _ => matches!(action, Action::Release(_)),
        };
        actions.extend(other.step(&seen).into_iter().filter(is_taken_over));
    }
}

/// [`Swap::after_failed_save`], less what the missing guard did in it.
pub fn after_failed_save(
    without: Option<Guard>,
    swap: &mut Swap,
    before: &Swap,
    actions: &mut Vec<Action>,
) {
    if without == Some(Guard::FailedSave) {
        return;
    }
    let is_kept = |action: &Action| {
        without == Some(Guard::SavedRelease) && matches!(action, Action::Release(_))
    };
    let kept = Vec::from_iter(actions.iter().copied().filter(is_kept));
    swap.after_failed_save(before, actions);
    actions.extend(kept);
}

fn legs(seen: &mut Observation) -> impl Iterator<Item = (Chain, &mut Leg)> {
    let legs = [(Chain::Pulsar, &mut seen.pulsar), (Chain::Bitcoin, &mut seen.bitcoin)];
    legs.into_iter().filter_map(|(chain, leg)| Some((chain, leg.as_mut()?)))
}
