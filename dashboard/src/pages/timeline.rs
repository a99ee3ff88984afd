//! A swap's past states and its deadlines, in the order of Bitcoin's blocks.

use maud::{Markup, html};
use pulsar_proto::v1::{self, SwapDeadlineKind as Kind, SwapRole, SwapState};

use super::swaps::state;
use crate::format::{count, date, duration, number};
use crate::widgets::table;

const BITCOIN_SPACING_SECONDS: u64 = 600;

enum Row<'a> {
    /// For a swap of the first release, whose early states were not kept.
    Start,
    Event(&'a v1::SwapEvent),
    Now(u32),
    Deadline(v1::SwapDeadline),
}

/// `tip` is Bitcoin's height, if the node tells it.
pub fn draw(swap: &v1::Swap, tip: Option<u32>) -> Markup {
    let heading = html! { th { "Bitcoin block" } th { "What" } th { "When" } };
    table(heading, rows(swap, tip), |row| match row {
        Row::Start => html! { td {} td { "Started" } td.prose { (date(swap.created)) } },
        Row::Event(event) => html! {
            td { (number(event.bitcoin_height)) }
            td { (state(event.state())) }
            td.prose { (date(event.time)) }
        },
        Row::Now(tip) => html! { td { strong { (number(tip)) } } td { strong { "Now" } } td {} },
        Row::Deadline(deadline) => html! {
            td { (number(deadline.bitcoin_height)) }
            td.prose { (meaning(swap, deadline.kind())) }
            td.prose {
                @if !applies(swap, deadline.kind()) {
                    span.quiet { "no longer applies" }
                } @else if let Some(tip) = tip {
                    (time_left(deadline.bitcoin_height.saturating_sub(tip)))
                }
            }
        },
    })
}

/// The events keep their order, although a reorg can lower their heights.
fn rows(swap: &v1::Swap, tip: Option<u32>) -> Vec<Row<'_>> {
    let events = swap.timeline.iter().map(|event| (event.bitcoin_height, Row::Event(event)));
    let now = tip.filter(|_| !is_over(swap)).map(|tip| (tip, Row::Now(tip)));
    let lacks_start = swap.timeline.first().is_none_or(|first| first.time > swap.created);
    let mut rows = Vec::from_iter(lacks_start.then_some(Row::Start));
    let mut deadlines = deadlines(swap).into_iter().peekable();
    for (height, row) in events.chain(now) {
        while let Some(passed) = deadlines.next_if(|deadline| deadline.bitcoin_height <= height) {
            rows.push(Row::Deadline(passed));
        }
        rows.push(row);
    }
    rows.extend(deadlines.map(Row::Deadline));
    rows
}

/// A bridge of the first release lists none, and tells only the time-out of each leg.
fn deadlines(swap: &v1::Swap) -> Vec<v1::SwapDeadline> {
    if !swap.deadlines.is_empty() {
        return swap.deadlines.clone();
    }
    let legs = [(Kind::BitcoinRefund, &swap.bitcoin), (Kind::PulsarRefund, &swap.pulsar)];
    let time_outs = legs.into_iter().filter_map(|(kind, leg)| {
        Some(v1::SwapDeadline { kind: kind.into(), bitcoin_height: leg.as_ref()?.refund_height })
    });
    time_outs.collect()
}

fn meaning(swap: &v1::Swap, kind: Kind) -> String {
    let party = |role, name| if swap.role() == role { "We" } else { name };
    match kind {
        Kind::Payment if swap.maker => "The taker's lock must be in a block".into(),
        Kind::Payment => "Our lock must be in a block".into(),
        Kind::Reveal => "The secret is no longer revealed".into(),
        Kind::BitcoinRefund => {
            format!("{} can refund the BTC", party(SwapRole::Buyer, "The buyer"))
        }
        Kind::PulsarRefund => format!(
            "{} can refund the coins, after {} more",
            party(SwapRole::Seller, "The seller"),
            count(swap.grace, "Pulsar block")
        ),
        Kind::Unspecified => "A deadline that this version does not know".into(),
    }
}

fn applies(swap: &v1::Swap, kind: Kind) -> bool {
    let taker_buys = (swap.role() == SwapRole::Buyer) != swap.maker;
    let takers_leg = if taker_buys { &swap.bitcoin } else { &swap.pulsar };
    let is_paid = takers_leg.as_ref().is_some_and(|leg| leg.lock_confirmations > 0);
    let may_trade = !has_ended(swap) && swap.called_off.is_none();
    match kind {
        Kind::Payment => may_trade && !is_paid,
        Kind::Reveal => may_trade,
        _ => !is_over(swap),
    }
}

fn has_ended(swap: &v1::Swap) -> bool {
    use SwapState::{Cancelled, Completed, Lost, Refunded};
    matches!(swap.state(), Completed | Refunded | Cancelled | Lost)
}

/// A stray may still wait for its time-out after the swap has ended.
fn is_over(swap: &v1::Swap) -> bool {
    has_ended(swap) && swap.strays.iter().all(|stray| stray.spent)
}

fn time_left(blocks: u32) -> String {
    if blocks == 0 {
        return "reached".into();
    }
    let seconds = u64::from(blocks) * BITCOIN_SPACING_SECONDS;
    format!("in {}, about {}", count(blocks, "block"), duration(seconds))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A pay-first buy that began at block 100.
    fn swap(states: &[(SwapState, u32)]) -> v1::Swap {
        let event = |&(state, bitcoin_height): &(SwapState, u32)| v1::SwapEvent {
            state: state.into(),
            time: 0,
            bitcoin_height,
        };
        let deadlines =
            [(Kind::Payment, 106), (Kind::PulsarRefund, 172), (Kind::BitcoinRefund, 532)].map(
                |(kind, bitcoin_height)| v1::SwapDeadline { kind: kind.into(), bitcoin_height },
            );
        v1::Swap {
            role: SwapRole::Buyer.into(),
            state: states.last().unwrap().0.into(),
            timeline: states.iter().map(event).collect(),
            deadlines: deadlines.into(),
            ..Default::default()
        }
    }

    #[track_caller]
    fn assert_in_order(html: &str, parts: &[&str]) {
        parts.iter().fold(html, |rest, part| {
            rest.split_once(part).unwrap_or_else(|| panic!("no `{part}` in order: {html}")).1
        });
    }

    #[test]
    fn deadlines_fall_among_the_events_and_count_down() {
        let late = swap(&[(SwapState::LockingBtc, 100), (SwapState::AwaitingRefund, 107)]);
        let parts = [
            "locking BTC",
            "Our lock must be in a block",
            "reached",
            "awaiting refund",
            "171",
            "Now",
            "The seller can refund the coins",
            "in 1 block, about 10 min",
            "We can refund the BTC",
            "in 361 blocks, about 2 days",
        ];
        assert_in_order(&draw(&late, Some(171)).0, &parts);

        let without_node = draw(&late, None).0;
        assert!(without_node.contains("532") && !without_node.contains("about"), "{without_node}");
    }

    #[test]
    fn nothing_counts_down_once_it_cannot_matter() {
        let countdowns = |swap: &v1::Swap| draw(swap, Some(101)).0.matches("about").count();
        let mut open = swap(&[(SwapState::LockingBtc, 100)]);
        assert_eq!(countdowns(&open), 3);
        open.bitcoin = Some(v1::SwapLeg { lock_confirmations: 1, ..Default::default() });
        assert_eq!(countdowns(&open), 2);

        let mut ended = swap(&[(SwapState::Completed, 101)]);
        assert_eq!(countdowns(&ended), 0);
        ended.strays.push(v1::StrayLock::default());
        assert_eq!(countdowns(&ended), 2);
    }

    #[test]
    fn a_released_bridges_swap_has_its_start_and_its_time_outs() {
        let leg = |refund_height| Some(v1::SwapLeg { refund_height, ..Default::default() });
        let swap = v1::Swap { bitcoin: leg(172), pulsar: leg(244), ..Default::default() };
        let parts = ["Started", "Now", "BTC", "in 72 blocks, about 12 h", "coins", "in 144 blocks"];
        assert_in_order(&draw(&swap, Some(100)).0, &parts);
    }
}
