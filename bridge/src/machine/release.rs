//! Calling a swap off early: the participant releases a first lock, and the initiator refunds it.
//!
//! A release is bound to one output. It is safe as long as the participant has never signed a
//! payment against that output, and never will.

use super::observation::LockOutput;
use super::side::Side;
use super::state::Action;
use super::swap::Swap;

/// The first locks that we, as participant, release now.
pub fn due(swap: &Swap, ours: Side, theirs: Side) -> Vec<Action> {
    // An output on our own leg may have been paid by hand, from another wallet of ours.
    let is_untouched =
        ours.leg.funding.is_none() && !ours.leg.may_have_signed && ours.principal.is_none();
    let releases_all = swap.abandoned && swap.may_fund && is_untouched;
    // Once we have signed, we keep the lock that we trade against, and let any other go.
    let is_traded = |lock: &LockOutput| Some(lock.id) == swap.traded;
    let keeps_traded = !swap.may_fund && theirs.principal.is_some_and(|(_, lock)| is_traded(lock));
    // A rescue by the words would take a larger lock for the traded one, so that stays locked
    // until we are paid.
    let agreed = swap.terms.offer.amount(swap.terms.offer.first_chain());
    let is_paid = theirs.buried(theirs.claim());
    let is_spare = |lock: &LockOutput| !is_traded(lock) && (lock.amount <= agreed || is_paid);
    let is_useful = !swap.is_initiator() && theirs.leg.takes_releases && !theirs.leg.refundable;
    // A lock that no block holds leaves no trace. If we then lost our files, we could be offered the
    // same swap again, and would pay against a lock that we had released.
    let is_due = |lock: &LockOutput| {
        let is_waiting = lock.depth.is_mined() && lock.is_open() && !lock.released;
        is_useful && is_waiting && (releases_all || (keeps_traded && is_spare(lock)))
    };
    let locks = theirs.leg.locks.iter().enumerate();
    locks.filter(|(_, lock)| is_due(lock)).map(|(index, _)| Action::Release(index)).collect()
}

/// Whether the releases that we, as initiator, have received leave no lock to trade.
pub fn ends_swap(swap: &Swap, ours: Side) -> bool {
    swap.holds_secret()
        && ours.leg.locks.iter().any(|lock| lock.released)
        && ours.principal.is_none_or(|(_, lock)| lock.released)
}
