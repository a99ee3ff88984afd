//! The height by which the taker must have locked, and what follows if it has not.
//!
//! Without a deadline, a taker could wait to see where the price goes, and lock only if it gains.

use super::observation::LockOutput;
use super::side::Side;
use super::state::{Approval, Reason};
use super::swap::Swap;
use crate::terms::{Flow, Role};

/// The Bitcoin blocks that a taker has for its lock if it locks first.
pub const FIRST_LOCK_BLOCKS: u32 = 6;
/// The same if it must first wait for the depth of the maker's lock.
const SECOND_LOCK_BLOCKS: u32 = 24;

/// The deadline that a maker in `role` states at Bitcoin height `height`.
pub fn pay_by(flow: Flow, role: Role, height: u32) -> u32 {
    let blocks = if role == flow.initiator() { SECOND_LOCK_BLOCKS } else { FIRST_LOCK_BLOCKS };
    height.saturating_add(blocks)
}

/// Why a pay-first swap will not be traded, if its first leg shows that.
pub fn missed_payment(swap: &Swap, first: Side) -> Option<Reason> {
    let applies =
        swap.terms.offer.flow == Flow::PayFirst && swap.owes_answer() && first.leg.current;
    // Once the maker has signed, it could no longer release a larger payment beside the agreed one.
    let is_larger =
        |lock: &LockOutput| lock.depth.is_mined() && lock.amount > swap.terms.offer.sats;
    if applies && !swap.is_initiator() && first.leg.locks.iter().any(is_larger) {
        return Some(Reason::WrongAmount);
    }
    if !applies || is_paid_in_time(swap, first) {
        return None;
    }
    // The maker need not wait for the deadline to send a wrong payment back.
    let is_wrong =
        first.principal.is_none() && first.leg.locks.iter().any(|lock| lock.depth.is_mined());
    let has_lapsed = has_lapsed(swap, first);
    if is_wrong && (has_lapsed || !swap.is_initiator()) {
        Some(Reason::WrongAmount)
    } else {
        has_lapsed.then_some(Reason::Unpaid)
    }
}

/// Where a maker stands on the taker's leg. Only the maker itself turns `Due` into `Given`.
pub fn approval(swap: &Swap, theirs: Side) -> Approval {
    let is_late = !is_paid_in_time(swap, theirs);
    match swap.approval {
        Approval::Given => Approval::Given,
        Approval::Promised if theirs.is_deep() && !is_late => Approval::Given,
        // A late payment of a pay-first swap always goes back.
        _ if is_late && swap.terms.offer.flow == Flow::PayFirst => Approval::Deferred,
        _ if theirs.is_deep() => Approval::Due { is_late },
        Approval::Promised if !(is_late && has_lapsed(swap, theirs)) => Approval::Promised,
        _ => Approval::Deferred,
    }
}

fn is_paid_in_time(swap: &Swap, taker: Side) -> bool {
    // A payment from before the quote is that of an earlier swap with the same script, whose record
    // we have lost. We may have released it.
    let is_maker_paid_first = swap.terms.offer.flow == Flow::PayFirst && !swap.is_initiator();
    let is_fresh =
        |at: u32, pay_by| !is_maker_paid_first || at.saturating_add(FIRST_LOCK_BLOCKS) > pay_by;
    let in_time = |lock: &LockOutput, pay_by| {
        lock.paid_at.is_some_and(|at| at <= pay_by && is_fresh(at, pay_by))
    };
    swap.pay_by.is_none_or(|pay_by| taker.principal.is_some_and(|(_, lock)| in_time(lock, pay_by)))
}

/// Whether no reorg within our depth could still bring a lock in time.
fn has_lapsed(swap: &Swap, taker: Side) -> bool {
    let is_past =
        |pay_by: u32| taker.leg.next_at >= pay_by.saturating_add(swap.safety.bitcoin_depth);
    taker.leg.current && swap.pay_by.is_some_and(is_past)
}
