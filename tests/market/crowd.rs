//! Many swaps at once against one maker, while a stranger abandons as many.

use super::ledger::{Sums, assert_books};
use super::stranger::{Kind, Opened, Stranger, await_lock};
use super::*;

/// A taker's wallet has coins for only so many locks, so two share the swaps.
const TAKERS: [usize; 2] = [TAKER, 2];
const ORDERS: [&str; 4] = ["buy --external", "buy --pay-first", "buy", "sell"];

/// How a stranger opens a swap, and how far it goes before it leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Habit {
    Leaves(Kind),
    LeavesAsReleased(Kind),
    Locks(Kind),
}

const HABITS: [Habit; 7] = [
    Habit::Leaves(Kind::Buy),
    Habit::Leaves(Kind::Sale),
    Habit::Leaves(Kind::PayFirst),
    Habit::LeavesAsReleased(Kind::Buy),
    Habit::LeavesAsReleased(Kind::Sale),
    Habit::Locks(Kind::Sale),
    Habit::Locks(Kind::PayFirst),
];

/// Once the maker has no room to reserve funds, the stranger takes a swap that reserves none.
fn abandon(stranger: &Stranger, habit: Habit, sats: u64) -> Opened {
    let (kind, opened) = match habit {
        Habit::Leaves(kind) | Habit::Locks(kind) => (kind, stranger.open(kind, sats)),
        Habit::LeavesAsReleased(kind) => (kind, stranger.open_as_released(kind, sats)),
    };
    opened.unwrap_or_else(|refusal| {
        assert!(refusal.message().contains("unanswered"), "{refusal}");
        stranger.open(if kind == Kind::Buy { Kind::PayFirst } else { kind }, sats).unwrap()
    })
}

fn trade_in_a_crowd(count: usize) {
    let net = open_market(3, &[]);
    let (maker, stranger) = (net.node(MAKER), Stranger::new(&net));
    let (before, opened_at) = (Sums::held(&net), height(&net));
    // Odd sizes, so that every rounding shows in the books.
    let sats = |index: usize| SMALLEST + 1_237 * index as u64;

    let (started, abandoned): (Vec<_>, Vec<_>) = at_once(0..count, |index| {
        let taker = net.node(TAKERS[index / ORDERS.len() % TAKERS.len()]);
        let (order, habit) = (ORDERS[index % ORDERS.len()], HABITS[index % HABITS.len()]);
        let command = format!("swap {order} --btc {} --yes", Amount(sats(index)));
        thread::scope(|scope| {
            let abandoned = scope.spawn(|| abandon(&stranger, habit, sats(index)));
            (taker.json(&command), (habit, abandoned.join().unwrap()))
        })
    })
    .into_iter()
    .unzip();
    assert_eq!(states(&maker).len(), 2 * count);

    for external in started.iter().filter(|answer| answer["address"].is_string()) {
        pay(&net, &external["address"], number(&external["sats"]));
    }
    let locking = |kind| {
        abandoned.iter().filter(move |(habit, _)| *habit == Habit::Locks(kind)).map(|(_, it)| it)
    };
    locking(Kind::PayFirst).for_each(|buy| stranger.pay(buy));
    stranger.lock(locking(Kind::Sale));

    let honest = Vec::from_iter(started.iter().map(|answer| text(&answer["id"]).to_owned()));
    finish(&net, &[MAKER, TAKERS[0], TAKERS[1]], &honest);
    assert_states(&maker, &honest, "completed");
    let taken = TAKERS.into_iter().flat_map(|index| states(&net.node(index)).into_values());
    assert_eq!(Vec::from_iter(taken), vec!["completed"; count]);

    locking(Kind::PayFirst).for_each(|buy| await_lock(&net, buy, "pulsar"));
    net.mine(1);
    mine_to(&net, opened_at + 72);
    let sales = Vec::from_iter(locking(Kind::Sale).map(|sale| sale.id.clone()));
    finish(&net, &[MAKER], &sales);
    assert_states(&maker, &sales, "refunded");
    mine_to(&net, opened_at + 144);
    finish(&net, &[MAKER], &Vec::from_iter(abandoned.into_iter().map(|(_, swap)| swap.id)));

    let entries = assert_books(&net, before);
    assert_eq!(entries.iter().filter(|entry| entry.is_completed).count(), count);
    assert!(entries.iter().all(|entry| !entry.is_completed || entry.net.worth() > 0));
}

#[test]
fn the_books_are_exact_after_16_swaps_at_once_and_16_abandoned() {
    trade_in_a_crowd(16);
}

#[test]
#[ignore = "takes minutes; run it with `scripts/test market::crowd -- --ignored`"]
fn the_books_are_exact_after_100_swaps_at_once_and_100_abandoned() {
    trade_in_a_crowd(100);
}
