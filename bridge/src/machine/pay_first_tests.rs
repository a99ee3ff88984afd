//! Single decisions on a swap that is paid first, and on the taker's deadline.

use super::call_off_tests::{leg, lock, seen, swap};
use super::*;
use crate::terms::tests::{SAFETY, pay_first_terms, terms};

const PAY_BY: u32 = 1_006;

fn maker() -> Swap {
    Swap { pay_by: Some(PAY_BY), approval: Approval::Deferred, ..swap(pay_first_terms(), false) }
}

/// An outside wallet pays for it.
fn buyer() -> Swap {
    Swap { pay_by: Some(PAY_BY), may_fund: false, ..swap(pay_first_terms(), true) }
}

fn payment(index: u32) -> LockOutput {
    lock(index, pay_first_terms().offer.sats)
}

fn coins() -> Leg {
    leg(&[lock(0, pay_first_terms().offer.atoms)], None)
}

/// No reorg within the depth could still bring a payment in time.
fn lapsed(locks: &[LockOutput]) -> Leg {
    Leg { next_at: PAY_BY + SAFETY.bitcoin_depth, ..leg(locks, None) }
}

fn without_coins(bitcoin: Leg) -> Observation {
    seen(pay_first_terms(), bitcoin, leg(&[], None))
}

#[test]
fn a_maker_decides_once_the_payment_is_deep_and_locks_only_once_it_has_approved() {
    let mut maker = maker();
    let on_time = LockOutput { paid_at: Some(PAY_BY), ..payment(0) };
    let shallow = LockOutput { depth: Depth::Blocks(SAFETY.bitcoin_depth - 1), ..on_time };
    assert_eq!(maker.step(&without_coins(lapsed(&[shallow]))), []);
    assert_eq!((maker.approval, maker.state), (Approval::Deferred, State::LockingBtc));
    let deep = without_coins(lapsed(&[on_time]));
    assert_eq!(maker.step(&deep), []);
    assert_eq!(
        (maker.approval, maker.state),
        (Approval::Due { is_late: false }, State::LockingCoins)
    );
    maker.approval = Approval::Given;
    assert_eq!(maker.step(&deep), [Action::SignFunding]);
}

#[test]
fn a_short_overpaid_late_or_earlier_payment_is_released() {
    let (exact, sats) = (payment(0), payment(0).amount);
    for (locks, reason) in [
        (vec![lock(0, sats - 1)], Reason::WrongAmount),
        (vec![lock(0, sats + 1)], Reason::WrongAmount),
        (vec![exact, lock(1, sats + 1)], Reason::WrongAmount),
        (vec![LockOutput { paid_at: Some(PAY_BY + 1), ..exact }], Reason::Unpaid),
        (vec![LockOutput { paid_at: Some(1_000), ..exact }], Reason::Unpaid),
    ] {
        let (mut maker, all) = (maker(), Vec::from_iter((0..locks.len()).map(Action::Release)));
        assert_eq!(maker.step(&without_coins(lapsed(&locks))), all);
        assert_eq!((maker.reason, maker.state), (Some(reason), State::Cancelled), "{locks:?}");
    }
}

#[test]
fn an_unpaid_swap_lapses_only_on_a_current_reading_that_is_a_depth_past_the_deadline() {
    for swap in [maker(), buyer()] {
        let state = |bitcoin| {
            let mut swap = swap.clone();
            assert_eq!(swap.step(&without_coins(bitcoin)), []);
            swap.state
        };
        let unpaid = lapsed(&[]);
        assert_eq!(state(Leg { next_at: unpaid.next_at - 1, ..unpaid.clone() }), State::LockingBtc);
        assert_eq!(state(Leg { current: false, ..unpaid.clone() }), State::LockingBtc);
        assert_eq!(state(unpaid), State::Cancelled);
    }
}

#[test]
fn a_payment_after_the_swap_has_lapsed_comes_back_at_its_release_or_its_time_out() {
    let (mut buyer, late) = (buyer(), payment(9));
    buyer.step(&without_coins(lapsed(&[])));
    assert_eq!(buyer.step(&seen(pay_first_terms(), lapsed(&[late]), coins())), []);
    assert_eq!(buyer.state, State::AwaitingRefund);
    let released = lapsed(&[LockOutput { released: true, ..late }]);
    for bitcoin in [released, Leg { refundable: true, ..lapsed(&[late]) }] {
        assert_eq!(buyer.step(&without_coins(bitcoin)), [Action::Refund(0)]);
    }
}

#[test]
fn a_buyer_who_paid_twice_reveals_only_once_the_other_payment_is_back_for_good() {
    let step = |released, depth: Option<u32>| {
        let spend = depth.map(|depth| (Path::Refund, Depth::Blocks(depth)));
        let locks = [payment(0), LockOutput { released, spend, ..payment(1) }];
        buyer().step(&seen(pay_first_terms(), leg(&locks, None), coins()))
    };
    assert_eq!(step(false, None), []);
    assert_eq!(step(true, None), [Action::Refund(1)]);
    assert_eq!(step(true, Some(SAFETY.bitcoin_depth - 1)), []);
    assert_eq!(step(true, Some(SAFETY.bitcoin_depth)), [Action::Claim(0)]);
}

#[test]
fn a_buyer_who_paid_twice_and_has_revealed_claims_until_both_refunds_are_deep() {
    let step = |depth| {
        let refunded = |index, depth| LockOutput {
            spend: Some((Path::Refund, Depth::Blocks(depth))),
            ..payment(index)
        };
        let bitcoin = leg(&[refunded(0, SAFETY.bitcoin_depth), refunded(1, depth)], None);
        Swap { revealed: true, ..buyer() }.step(&seen(pay_first_terms(), bitcoin, coins()))
    };
    assert_eq!(step(SAFETY.bitcoin_depth - 1), [Action::Claim(0)]);
    assert_eq!(step(SAFETY.bitcoin_depth), []);
}

#[test]
fn the_margins_count_from_the_pulsar_time_out() {
    let (timeout, paid) = (pay_first_terms().offer.pulsar_refund_height, leg(&[payment(0)], None));
    let step = |mut swap: Swap, pulsar, left| {
        let seen = seen(pay_first_terms(), paid.clone(), pulsar);
        swap.step(&Observation { height: timeout - left, ..seen })
    };
    assert_eq!(step(buyer(), coins(), SAFETY.margin + 1), [Action::Claim(0)]);
    assert_eq!(step(buyer(), coins(), SAFETY.margin), []);

    let maker = || Swap { approval: Approval::Given, ..maker() };
    let pending = || leg(&[], Some(Funding::Pending));
    assert_eq!(step(maker(), pending(), 2 * SAFETY.margin + 1), [Action::SendFunding]);
    assert_eq!(step(maker(), pending(), 2 * SAFETY.margin), [Action::Revoke]);
}

#[test]
fn after_a_stall_past_the_bitcoin_time_out_a_buyer_still_claims_within_the_grace() {
    let step = |pulsar| {
        let bitcoin = Leg { refundable: true, ..leg(&[payment(0)], None) };
        let seen = Observation { height: 1_500, ..seen(pay_first_terms(), bitcoin, pulsar) };
        Swap { revealed: true, ..buyer() }.step(&seen)
    };
    assert_eq!(step(Leg { current: false, ..coins() }), [Action::Refund(0)]);
    assert_eq!(step(coins()), [Action::Claim(0)]);
    assert_eq!(step(Leg { refundable: true, ..coins() }), [Action::Refund(0)]);
}

#[test]
fn a_maker_that_locked_first_keeps_its_promise_only_for_a_lock_that_is_on_time() {
    let step = |paid_at| {
        let mut maker =
            Swap { pay_by: Some(PAY_BY), approval: Approval::Promised, ..swap(terms(), true) };
        let ours = leg(&[lock(0, terms().offer.atoms)], Some(Funding::Mined));
        let theirs =
            lapsed(&[LockOutput { paid_at: Some(paid_at), ..lock(0, terms().offer.sats) }]);
        (maker.step(&seen(terms(), ours, theirs)), maker.approval)
    };
    assert_eq!(step(PAY_BY), (vec![Action::Claim(0)], Approval::Given));
    assert_eq!(step(PAY_BY + 1), (vec![], Approval::Due { is_late: true }));
}
