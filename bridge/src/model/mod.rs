//! A seeded model test of the state machine. `SWAP_SCHEDULES` sets how many schedules run.

mod chains;
mod party;
mod world;

use std::collections::BTreeMap;
use std::thread;

use self::chains::{Conditions, mined};
use self::party::{DisabledCheck, SAFETY};
use self::world::{ROLES, World};
use crate::machine::State;
use crate::terms::{self, Role, Terms};

fn terms() -> Terms {
    let mut terms = terms::tests::terms();
    terms.offer.bitcoin_refund_height = SAFETY.bitcoin_timeout;
    terms.offer.pulsar_refund_height = SAFETY.pulsar_timeout;
    terms.offer.grace = SAFETY.grace();
    terms
}

/// What the chains say that an honest party ended with.
#[derive(Debug)]
struct Outcome {
    paid_out: bool,
    received: usize,
}

impl Outcome {
    fn of(world: &World, role: Role) -> Option<Self> {
        let party = world.parties[role as usize].as_ref()?;
        let own = party.funding.map(|index| &world.chains[role as usize].outputs[index]);
        let payer = role.opposite();
        let agreed = (Conditions::agreed(&world.terms, payer), world.amount(payer));
        let theirs = world.chains[payer as usize].outputs.iter();
        Some(Self {
            paid_out: own.is_some_and(|own| !mined(own.rival) && !mined(own.refund)),
            received: theirs
                .filter(|lock| mined(lock.claim) && (lock.conditions, lock.amount) == agreed)
                .count(),
        })
    }

    fn is_loss(&self) -> bool {
        self.paid_out && self.received == 0
    }
}

/// Runs one schedule and returns how each honest party ended.
fn check(seed: u64, terms: Terms) -> Vec<State> {
    let Some(mut world) = World::new(seed, terms, None) else { return Vec::new() };
    world.run();
    let both_honest = world.parties.iter().all(Option::is_some);
    let ending = |role: Role| {
        let outcome = Outcome::of(&world, role)?;
        let state = world.parties[role as usize].as_ref()?.swap.state;
        let open = world.chains[role as usize].outputs.iter();
        let open = open.filter(|lock| lock.is_mined() && lock.is_open()).count();
        let holds = |condition: bool, what: &str| {
            assert!(condition, "seed {seed}: the {role:?} {what}\n{outcome:?}\n{world:?}");
        };
        holds(!outcome.is_loss(), "lost its funds");
        holds(state.is_final() && state != State::Lost, "did not finish");
        holds((state == State::Completed) == (outcome.received > 0), "reports the wrong ending");
        holds(open <= outcome.received, "left a lock unrefunded");
        holds(!both_honest || outcome.received == usize::from(outcome.paid_out), "took both legs");
        Some(state)
    };
    ROLES.into_iter().filter_map(ending).collect()
}

#[test]
fn an_honest_party_ends_with_its_own_funds_or_the_others() {
    let schedules = std::env::var("SWAP_SCHEDULES").map_or(100_000, |n| n.parse().unwrap());
    let (terms, threads) = (terms(), thread::available_parallelism().unwrap().get());
    let mut endings = BTreeMap::new();
    thread::scope(|scope| {
        let share = |first| (first..schedules).step_by(threads).flat_map(|seed| check(seed, terms));
        let workers = (0..threads as u64).map(|n| scope.spawn(move || Vec::from_iter(share(n))));
        for worker in Vec::from_iter(workers) {
            for state in worker.join().unwrap() {
                *endings.entry(format!("{state:?}")).or_insert(0) += 1;
            }
        }
    });
    // A model in which nobody dares to lock would be safe and prove nothing.
    for ending in ["Completed", "Refunded", "Cancelled"] {
        assert!(endings[ending] > schedules / 10, "{endings:?}");
    }
}

#[test]
fn without_any_one_safety_check_some_schedule_loses_funds() {
    use DisabledCheck::*;
    let terms = terms();
    let checks = [Offer, Conditions, Amount, BitcoinDepth, PulsarDepth, References, Margin];
    for disabled in checks.into_iter().chain([Revocation, FailedSave]) {
        let loses = |seed| {
            World::new(seed, terms, Some(disabled)).is_some_and(|mut world| {
                world.run();
                ROLES.iter().filter_map(|&role| Outcome::of(&world, role)).any(|o| o.is_loss())
            })
        };
        assert!((0..100_000).any(loses), "nothing is lost without {disabled:?}");
    }
}
