//! Every state of small instances, by `stateright`. With `--nocapture` the tests count the states.

mod bridge;
mod checker;
mod instance;
mod world;

use std::collections::BTreeSet;

use stateright::{Checker, HasDiscoveries, Model};

use self::checker::{ENDINGS, KEEPS_FUNDS};
use self::instance::Fault::{self, CallOff, FullDisk, Lag, Outage, Reorg, Rescue};
use self::instance::Payment::{Exact, Forged, Larger, Short};
use self::instance::{Assumption, Instance};
use self::world::World;
use super::guard::Guard;
use crate::terms::Flow::{self, CoinsFirst, PayFirst};
use crate::terms::{Chain, Role};

const EVERY_FAULT: &[Fault] = &[Reorg, Outage, Lag, FullDisk, CallOff, Rescue];

/// An honest side with the secret against a hostile one.
fn initiator(flow: Flow, faults: &'static [Fault]) -> Instance {
    Instance::new(flow, Some(flow.initiator().opposite()), 0, faults)
}

/// An honest side without the secret against a hostile one.
fn participant(flow: Flow, faults: &'static [Fault]) -> Instance {
    Instance::new(flow, Some(flow.initiator()), 0, faults)
}

/// Visits every state. All properties must hold, and the last `endings` endings be reached.
fn verify(instance: Instance, endings: usize) {
    instance.vet().unwrap();
    let checker = instance.checker().finish_when(HasDiscoveries::AnyFailures).spawn_bfs().join();
    let Instance { terms, hostile, payments, outside, faults, .. } = instance;
    let (flow, states) = (terms.offer.flow, checker.unique_state_count());
    let name = format!("{flow:?}, hostile {hostile:?} {payments:?}, {outside:?}, {faults:?}");
    println!("{states} states: {name}");
    let found = checker.discoveries();
    if let Some((property, path)) = found.iter().find(|(name, _)| !ENDINGS.contains(name)) {
        let World { outputs, parties, .. } = path.last_state();
        let states = parties.each_ref().map(|party| party.as_ref().map(|party| party.swap.state));
        panic!("{name}: not true that {property}\n{path}{states:?}\n{outputs:?}");
    }
    for ending in ENDINGS.iter().rev().take(endings) {
        assert!(found.contains_key(ending), "{name}: never true that {ending}");
    }
}

fn loses_funds(instance: Instance) -> bool {
    let until = HasDiscoveries::AnyOf(BTreeSet::from([KEEPS_FUNDS]));
    let checker = instance.checker().finish_when(until).spawn_bfs().join();
    checker.discovery(KEEPS_FUNDS).is_some()
}

#[test]
fn a_seller_who_locks_first_is_safe_and_finishes() {
    verify(initiator(CoinsFirst, EVERY_FAULT), 3);
}

#[test]
fn a_buyer_who_locks_second_is_safe_and_finishes() {
    verify(participant(CoinsFirst, EVERY_FAULT), 3);
}

/// Nothing in this instance bounds a stall of Pulsar.
#[test]
fn a_buyer_who_pays_first_is_safe_and_finishes_however_long_pulsar_stalls() {
    let instance = initiator(PayFirst, EVERY_FAULT);
    assert_eq!(instance.pulsar_settles_by(), None);
    verify(instance, 3);
}

#[test]
fn a_maker_who_is_paid_first_is_safe_and_finishes() {
    verify(participant(PayFirst, EVERY_FAULT), 3);
}

#[test]
fn two_honest_sides_finish_and_neither_takes_both_legs() {
    for flow in [CoinsFirst, PayFirst] {
        verify(Instance::new(flow, None, 0, &[Reorg, Outage, CallOff]), 3);
    }
}

#[test]
fn a_wrong_lock_is_never_traded() {
    for flow in [CoinsFirst, PayFirst] {
        verify(Instance { payments: &[Short], ..participant(flow, &[]) }, 1);
        verify(Instance { payments: &[Forged], ..participant(flow, &[]) }, 1);
        verify(Instance { payments: &[Short], ..initiator(flow, &[]) }, 2);
    }
    verify(Instance { outside: &[Larger], ..initiator(PayFirst, &[]) }, 2);
}

#[test]
fn a_repeated_payment_costs_neither_side_anything() {
    verify(Instance { payments: &[Exact, Exact], ..participant(PayFirst, &[]) }, 3);
    verify(Instance { outside: &[Exact, Exact], ..initiator(PayFirst, &[]) }, 3);
}

#[test]
fn a_larger_lock_beside_the_agreed_one_does_not_mislead_a_rescue() {
    verify(Instance { payments: &[Exact, Larger], ..participant(CoinsFirst, &[Rescue]) }, 3);
}

/// Every fault at once in instances that are too large for each run.
mod larger {
    use super::*;

    #[test]
    #[ignore = "takes about a minute"]
    fn with_blocks_to_spare() {
        for flow in [CoinsFirst, PayFirst] {
            for hostile in [Role::Seller, Role::Buyer] {
                verify(Instance::new(flow, Some(hostile), 2, EVERY_FAULT), 3);
            }
        }
    }

    #[test]
    #[ignore = "takes about a minute"]
    fn with_two_honest_sides() {
        for flow in [CoinsFirst, PayFirst] {
            verify(Instance::new(flow, None, 0, EVERY_FAULT), 3);
        }
    }

    #[test]
    #[ignore = "takes minutes"]
    fn with_two_locks_from_a_hostile_side() {
        for flow in [CoinsFirst, PayFirst] {
            for payments in [&[Exact, Exact], &[Exact, Larger]] {
                verify(Instance { payments, ..participant(flow, EVERY_FAULT) }, 3);
            }
        }
    }

    #[test]
    #[ignore = "takes minutes"]
    fn with_two_payments_from_an_outside_wallet() {
        verify(Instance { outside: &[Exact, Exact], ..initiator(PayFirst, EVERY_FAULT) }, 3);
    }
}

/// Each of these is part of an instance that is verified above, so the guard is the only cause.
#[test]
fn without_any_one_guard_funds_are_lost() {
    let (buyer, maker) = (|f| participant(CoinsFirst, f), |f| participant(PayFirst, f));
    let cases = [
        (Guard::Conditions, Instance { payments: &[Forged], ..buyer(&[]) }),
        (Guard::Amount, Instance { payments: &[Short], ..buyer(&[]) }),
        (Guard::BitcoinDepth, maker(&[Reorg])),
        (Guard::PulsarDepth, buyer(&[Reorg])),
        (Guard::Margin, initiator(CoinsFirst, &[])),
        (Guard::Current, initiator(CoinsFirst, &[Lag])),
        (Guard::Revocation(Chain::Bitcoin), buyer(&[])),
        (Guard::Revocation(Chain::Pulsar), maker(&[])),
        (Guard::FailedSave, initiator(CoinsFirst, &[FullDisk])),
        (Guard::NeverSigned, maker(&[CallOff])),
        (Guard::SavedRelease, maker(&[FullDisk])),
        (Guard::NoFundingAfterRelease, maker(&[CallOff])),
        (Guard::TradedLock, Instance { payments: &[Exact, Exact], ..maker(&[]) }),
        (Guard::LargerStray, Instance { payments: &[Exact, Larger], ..buyer(&[Rescue]) }),
        (Guard::RecoveredRelease, maker(&[Rescue])),
        (Guard::RecoveredFunding, maker(&[Rescue])),
        (Guard::RepeatedPayment, Instance { outside: &[Exact, Exact], ..initiator(PayFirst, &[]) }),
    ];
    for (guard, instance) in cases {
        let instance = Instance { without: Some(guard), ..instance };
        assert!(loses_funds(instance), "nothing is lost without {guard:?}");
    }
}

#[test]
fn funds_are_lost_on_terms_that_vetting_refuses() {
    let mut no_grace = initiator(PayFirst, &[]);
    no_grace.terms.offer.grace = 0;
    let cases = [
        (Guard::Gap, participant(CoinsFirst, &[]).with_timeouts(5, 5)),
        (Guard::TimeoutOrder, participant(PayFirst, &[]).with_timeouts(6, 10)),
        (Guard::Grace, no_grace),
    ];
    for (guard, instance) in cases {
        assert!(instance.vet().is_err(), "{guard:?} does not refuse the terms");
        let instance = Instance { without: Some(guard), ..instance };
        assert!(loses_funds(instance), "nothing is lost without {guard:?}");
    }
}

#[test]
fn a_maker_can_lose_if_pulsar_stalls_or_a_lost_payment_is_not_voided() {
    for (assumption, faults) in [(Assumption::NoStall, &[][..]), (Assumption::Voiding, &[Rescue])] {
        let instance = Instance { withdrawn: Some(assumption), ..participant(PayFirst, faults) };
        assert!(loses_funds(instance), "nothing is lost without {assumption:?}");
    }
}
