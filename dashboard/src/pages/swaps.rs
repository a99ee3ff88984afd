//! This participant's swaps, under its market if it is a maker.

use maud::{Markup, html};
use pulsar_proto::v1::{self, SwapState};

use super::market;
use crate::format::{btc, coins, date, number};
use crate::layout::Page;
use crate::services::{Result, Services};
use crate::widgets::{ROWS, Tone, badge, card, pager, sentence, table, tile};

pub async fn list(services: &Services, at: u32) -> Result<Page> {
    let skip = at - at % ROWS;
    // Ask for one more than fits on the page, to learn whether there is a next page.
    let request = v1::ListSwapsRequest { open_only: false, limit: ROWS + 1, skip };
    let (status, market, swaps) =
        tokio::try_join!(services.bridge_status(), services.market(), services.swaps(request))?;
    // A bridge of the first release keeps no books, and the page does without them.
    let books = if market.settings.is_some() { services.books().await.ok() } else { None };
    let body = html! {
        @if let Some(obstacle) = &status.obstacle {
            p.notice.warning { "No swap can start: " (obstacle) }
        }
        @for warning in &status.warnings { p.notice.warning { (sentence(warning)) } }
        div.tiles {
            (tile("Open swaps", number(status.open_swaps), "on this bridge"))
            (market::tiles(&market))
        }
        @if let Some(books) = &books { (market::books(books)) }
        (card("Newest first", html! {
            (excerpt(swaps.iter().take(ROWS as usize)))
            (pager(at, skip as usize + swaps.len()))
        }))
    };
    Ok(Page::new("Swaps", body))
}

pub fn excerpt<'a>(swaps: impl Iterator<Item = &'a v1::Swap>) -> Markup {
    let heading = html! { th { "Swap" } th.number { "Coins" } };
    let amount = |leg: &Option<v1::SwapLeg>| leg.as_ref().map_or(0, |leg| leg.amount);
    table(heading, swaps, |swap| {
        html! {
            td.prose {
                a href={ "/swap/" (swap.id) } title=(swap.id) { (trade(swap)) }
                " " (state(swap.state()))
                small { (date(swap.created)) }
            }
            td.number { (coins(amount(&swap.pulsar))) small { (btc(amount(&swap.bitcoin))) } }
        }
    })
}

pub fn trade(swap: &v1::Swap) -> &'static str {
    if swap.role() == v1::SwapRole::Buyer { "buy coins" } else { "sell coins" }
}

pub fn state(state: SwapState) -> Markup {
    let (tone, name) = match state {
        SwapState::LockingCoins => (Tone::Plain, "locking coins"),
        SwapState::LockingBtc => (Tone::Plain, "locking BTC"),
        SwapState::Locked => (Tone::Plain, "locked"),
        SwapState::Claiming => (Tone::Plain, "claiming"),
        SwapState::AwaitingRefund => (Tone::Warning, "awaiting refund"),
        SwapState::Refunding => (Tone::Warning, "refunding"),
        SwapState::Completed => (Tone::Good, "completed"),
        SwapState::Refunded => (Tone::Plain, "refunded"),
        SwapState::Cancelled => (Tone::Plain, "cancelled"),
        SwapState::Lost => (Tone::Alarm, "lost"),
        SwapState::Unspecified => (Tone::Plain, "unknown"),
    };
    badge(tone, name)
}
