//! Random schedules with fees, mempools and unequal settings. `SWAP_SCHEDULES` sets how many run.

mod bids;
mod blocks;
mod dice;
mod hostile;
mod ledger;
mod party;
mod schedule;
mod setup;
mod worker;
mod world;

use std::collections::BTreeMap;

use self::dice::Dice;
use self::setup::{Setup, Weather};
use self::world::World;
use super::ending::LOSS;
use super::guard::Guard;
use super::{Kind, ROLES};
use crate::machine::State;
use crate::terms::{Flow, Role};

fn schedules() -> u64 {
    std::env::var("SWAP_SCHEDULES").map_or(30_000, |count| count.parse().unwrap())
}

/// The worlds of the first `count` seeds, less those in which an honest side refuses the terms.
fn worlds(
    count: u64,
    weather: Weather,
    without: Option<Guard>,
) -> impl Iterator<Item = (u64, World)> {
    (0..count).filter_map(move |seed| {
        let mut dice = Dice::new(seed);
        Some((seed, World::new(Setup::draw(&mut dice, weather, without)?, dice)))
    })
}

/// Tells what went wrong for an honest side, and how it came to that.
fn verdict(seed: u64, world: &World) -> Option<String> {
    let World { setup, plan, ledgers, parties, .. } = world;
    let faulty = |role| Some((role, world.fault(role).or(world.misstep)?));
    let (role, fault) = setup.honest().find_map(faulty)?;
    let (ending, swap) = (world.ending(role)?, &parties[role as usize].as_ref()?.record.swap);
    let [pulsar, bitcoin] = ledgers;
    Some(format!(
        "seed {seed}: the {role:?} {fault}\n{ending:?}\n{setup:?}\n{plan:?}\n{swap:?}\n\
         Pulsar: {pulsar}Bitcoin: {bitcoin}"
    ))
}

/// Runs the schedules, and counts how often each role of each flow reaches each ending.
fn endings(count: u64, weather: Weather) -> impl Fn(Flow, Role, State) -> u64 {
    let (mut counts, mut faults) = (BTreeMap::new(), Vec::new());
    let name = |flow: Flow, role: Role, state: State| format!("{flow:?} {role:?} {state:?}");
    for (seed, mut world) in worlds(count, weather, None) {
        world.run();
        faults.extend(verdict(seed, &world));
        for role in world.setup.honest() {
            let ending =
                name(world.setup.terms.offer.flow, role, world.party(role).record.swap.state);
            *counts.entry(ending).or_insert(0) += 1;
        }
    }
    println!("{counts:#?}");
    assert!(faults.is_empty(), "{} faults:\n{}", faults.len(), faults.join("\n"));
    move |flow, role, state| counts.get(&name(flow, role, state)).copied().unwrap_or(0)
}

#[test]
fn an_honest_side_ends_with_its_own_funds_or_the_others() {
    let reached = endings(schedules(), Weather::Rough);
    // A model in which nobody dares to lock would be safe and prove nothing.
    for flow in [Flow::CoinsFirst, Flow::PayFirst] {
        for role in ROLES {
            for state in [State::Completed, State::Refunded, State::Cancelled] {
                assert!(
                    reached(flow, role, state) > schedules() / 100,
                    "{flow:?} {role:?} {state:?}"
                );
            }
        }
    }
}

#[test]
fn a_side_that_keeps_running_outbids_a_pin_that_it_never_sees() {
    let count = schedules() / 8;
    let reached = endings(count, Weather::Pinned);
    for (flow, role) in [(Flow::CoinsFirst, Role::Buyer), (Flow::PayFirst, Role::Seller)] {
        assert!(reached(flow, role, State::Refunded) > count / 100, "{flow:?}");
    }
}

#[test]
fn between_reachable_sides_a_swap_that_is_called_off_ends_long_before_its_time_outs() {
    // For the depth of the first lock, a notice each way, the refund and its depth. The first
    // time-out is at 144 or 432.
    const BLOCKS: u32 = 10;
    let (count, mut refunds) = (schedules() / 8, [0; 2]);
    for (seed, mut world) in worlds(count, Weather::Friendly, None) {
        let offer = world.setup.terms.offer;
        let is_off =
            |world: &World| world.parties.iter().flatten().any(|p| p.record.swap.abandoned);
        let is_signed = |world: &World| !world.ledger(offer.second_chain()).outputs.is_empty();
        while !is_off(&world) && !is_signed(&world) {
            world.round();
        }
        let payments = world.setup.outside.iter().flatten().map(|&(height, _)| height);
        let deadline = payments.fold(world.tip(), u32::max) + BLOCKS;
        while world.tip() < deadline && !is_signed(&world) {
            world.round();
        }
        if !is_signed(&world) {
            assert_eq!(verdict(seed, &world), None);
            let mut locks = world.ledger(offer.first_chain()).outputs.iter();
            let is_refunded = locks.any(|lock| lock.is_mined(Kind::Refund));
            refunds[offer.flow as usize] += u64::from(is_refunded);
        }
    }
    assert!(refunds.iter().all(|&refunds| refunds > count / 50), "{refunds:?}");
}

/// The exhaustive check, which knows neither references nor fees, takes out the other guards.
#[test]
fn without_any_one_guard_some_schedule_loses_funds() {
    for (guard, weather) in
        [(Guard::References, Weather::Rough), (Guard::Escalation, Weather::Pinned)]
    {
        let mut worlds = worlds(100_000, weather, Some(guard)).map(|(_, world)| world);
        let loses = |mut world: World| {
            world.run();
            ROLES.into_iter().any(|role| world.fault(role) == Some(LOSS))
        };
        assert!(worlds.any(loses), "nothing is lost without {guard:?}");
    }
}
