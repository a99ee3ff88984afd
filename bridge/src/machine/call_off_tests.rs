//! Single decisions on releases and call-offs, in both flows.

use super::*;
use crate::keys::Secret;
use crate::terms::tests::{NONCE, SAFETY, pay_first_terms, terms};
use crate::terms::{Chain, LockId, Role, Terms};

pub fn swap(terms: Terms, is_initiator: bool) -> Swap {
    let initiator = terms.offer.flow.initiator();
    Swap::new(terms, if is_initiator { initiator } else { initiator.opposite() }, SAFETY)
}

/// Deep and unspent. One with a lower index is older.
pub fn lock(index: u32, amount: u64) -> LockOutput {
    let new = LockOutput::new(LockId { txid: [1; 32], index }, amount, Depth::Blocks(100 - index));
    LockOutput { paid_at: Some(1_001 + index), ..new }
}

pub fn leg(locks: &[LockOutput], funding: Option<Funding>) -> Leg {
    Leg { locks: locks.to_vec(), funding, current: true, takes_releases: true, ..Leg::default() }
}

/// Ten blocks after the quote.
pub fn seen(terms: Terms, first: Leg, second: Leg) -> Observation {
    let (bitcoin, pulsar) =
        if terms.offer.first_chain() == Chain::Bitcoin { (first, second) } else { (second, first) };
    Observation { height: 1_010, bitcoin: Some(bitcoin), pulsar: Some(pulsar), is_late: false }
}

/// The terms of each flow, with its first and its second lock.
fn flows() -> [(Terms, LockOutput, LockOutput); 2] {
    [terms(), pay_first_terms()].map(|terms| {
        let agreed = |chain| lock(0, terms.offer.amount(chain));
        (terms, agreed(terms.offer.first_chain()), agreed(terms.offer.second_chain()))
    })
}

fn cancelled(mut swap: Swap) -> Swap {
    swap.cancel(Reason::Cancelled).unwrap();
    swap
}

#[test]
fn a_participant_releases_only_if_it_is_sure_that_it_never_signed_a_payment() {
    for (terms, first, second) in flows() {
        let step = |mut swap: Swap, ours| swap.step(&seen(terms, leg(&[first], None), ours));
        let off = || cancelled(swap(terms, false));
        assert_eq!(step(swap(terms, false), leg(&[], None)), [Action::SignFunding]);
        assert_eq!(step(off(), leg(&[], None)), [Action::Release(0)]);
        assert_eq!(step(off(), leg(&[], Some(Funding::Unsent))), [Action::Revoke]);
        assert_eq!(step(off(), leg(&[], Some(Funding::Displaced(u32::MAX)))), []);
        assert_eq!(step(off(), Leg { may_have_signed: true, ..leg(&[], None) }), []);
        assert_eq!(step(off(), leg(&[second], None)), []);

        let mut restored = off();
        restored.disarm();
        let recovered = cancelled(recovery::recovered(terms, off().role, SAFETY, None));
        assert_eq!([restored, recovered].map(|swap| step(swap, leg(&[], None))), [[], []]);
    }
}

#[test]
fn a_lock_is_released_once_it_is_in_a_block_and_only_where_that_helps() {
    for (terms, first, _) in flows() {
        for theirs in [
            leg(&[LockOutput { depth: Depth::Mempool, ..first }], None),
            leg(&[LockOutput { released: true, ..first }], None),
            Leg { takes_releases: false, ..leg(&[first], None) },
            Leg { refundable: true, ..leg(&[first], None) },
        ] {
            let seen = seen(terms, theirs, leg(&[], None));
            assert_eq!(cancelled(swap(terms, false)).step(&seen), [], "{seen:?}");
        }
    }
}

#[test]
fn a_release_waits_for_the_disk_and_is_signed_by_the_worker_that_would_pay() {
    for (terms, first, _) in flows() {
        let before = cancelled(swap(terms, false));
        let mut swap = before.clone();
        let mut actions = swap.step(&seen(terms, leg(&[first], None), leg(&[], None)));
        assert_eq!(swap.chain_of(actions[0]), swap.chain_of(Action::SignFunding));
        swap.after_failed_save(&before, &mut actions);
        assert_eq!(actions, []);
    }
}

#[test]
fn the_holder_of_the_secret_never_releases() {
    for (terms, _, second) in flows() {
        let seen = seen(terms, leg(&[], None), leg(&[second], None));
        assert_eq!(cancelled(swap(terms, true)).step(&seen), []);
    }
}

#[test]
fn after_paying_only_the_other_locks_are_released_and_a_larger_one_only_once_we_are_paid() {
    for (terms, first, second) in flows() {
        let mut swap = swap(terms, false);
        swap.step(&seen(terms, leg(&[first], None), leg(&[], None)));
        swap.step(&seen(terms, leg(&[first], None), leg(&[], Some(Funding::Pending))));
        assert_eq!(swap.traded, Some(first.id));

        let [same, short, larger] = [(1, 0), (2, -1), (3, 1)]
            .map(|(index, more)| lock(index, first.amount.saturating_add_signed(more)));
        // Even if a reorg beyond our depth has made the traded lock the younger.
        let younger = LockOutput { depth: Depth::Blocks(50), ..first };
        let theirs = leg(&[same, younger, short, larger], None);
        let seen = seen(terms, theirs, leg(&[second], Some(Funding::Mined)));
        for mut swap in [swap.clone(), cancelled(swap.clone())] {
            assert_eq!(swap.step(&seen), [Action::Release(0), Action::Release(2)]);
        }

        let claim = (Path::Claim(Secret([0; 32])), Depth::Blocks(50));
        let theirs = leg(&[LockOutput { spend: Some(claim), ..first }, larger], None);
        let paid = self::seen(terms, theirs, leg(&[second], Some(Funding::Mined)));
        assert_eq!(swap.step(&paid), [Action::Release(1)]);
    }
}

#[test]
fn an_initiator_refunds_a_released_lock_at_once_and_keeps_its_secret() {
    for (terms, first, second) in flows() {
        let ours = leg(&[LockOutput { released: true, ..first }], Some(Funding::Mined));
        let mut swap = swap(terms, true);
        assert_eq!(swap.step(&seen(terms, ours, leg(&[second], None))), [Action::Refund(0)]);
        assert_eq!((swap.state, swap.reason), (State::Refunding, Some(Reason::OtherSide)));
        assert!(!swap.revealed);
    }
}

#[test]
fn an_initiator_that_has_revealed_claims_until_its_refund_is_deep_or_the_claim_can_be_raced() {
    for (terms, first, second) in flows() {
        let step = |depth, refundable| {
            let spend = Some((Path::Refund, Depth::Blocks(depth)));
            let ours = leg(&[LockOutput { released: true, spend, ..first }], Some(Funding::Mined));
            let theirs = Leg { refundable, ..leg(&[second], None) };
            let mut swap =
                Swap { revealed: true, learned: Some(Secret([0; 32])), ..swap(terms, true) };
            swap.step(&seen(terms, ours, theirs))
        };
        let deep = SAFETY.depth(terms.offer.first_chain());
        assert_eq!(step(deep - 1, false), [Action::Claim(0)]);
        assert_eq!([step(deep, false), step(deep - 1, true)], [[], []]);
    }
}

#[test]
fn a_participant_whose_refund_is_shallow_claims_only_in_its_last_margin() {
    for (terms, first, second) in flows() {
        let step = |depth, left| {
            let spend = Some((Path::Refund, Depth::Blocks(depth)));
            let ours = leg(&[LockOutput { spend, ..second }], Some(Funding::Mined));
            let height = terms.offer.refund_height(terms.offer.first_chain()) - left;
            let seen = Observation { height, ..seen(terms, leg(&[first], None), ours) };
            Swap { learned: Some(Secret([0; 32])), ..swap(terms, false) }.step(&seen)
        };
        let (deep, margin) = (SAFETY.depth(terms.offer.second_chain()), SAFETY.margin);
        assert_eq!(step(deep - 1, margin), [Action::Claim(0)]);
        assert_eq!([step(deep, margin), step(deep - 1, margin + 1)], [[], []]);
    }
}

#[test]
fn a_call_off_is_followed_only_until_a_second_lock_is_known() {
    let follows = |role, change: fn(&mut Record)| {
        let mut record = Record::new(Swap::new(terms(), role, SAFETY), Some(NONCE), 990, 0);
        change(&mut record);
        record.accept_call_off();
        record.swap.reason == Some(Reason::OtherSide)
    };
    assert!(follows(Role::Seller, |_| ()) && follows(Role::Buyer, |_| ()));
    assert!(!follows(Role::Seller, |record| record.bitcoin.lock_txid = Some("lock".into())));
    assert!(!follows(Role::Seller, |record| record.swap.revealed = true));
    assert!(!follows(Role::Buyer, |record| record.swap.may_fund = false));
}
