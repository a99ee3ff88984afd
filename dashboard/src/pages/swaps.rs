//! This participant's swaps. The bridge's read-only methods give out no secret and no key.

use maud::{Markup, html};
use pulsar_proto::v1::{self, SwapState};

use crate::format::{btc, coins, count, date, number};
use crate::layout::Page;
use crate::services::{Result, Services};
use crate::widgets::{ROWS, Tone, badge, card, code, fact, link, pager, sentence, table, tile};

pub async fn list(services: &Services, at: u32) -> Result<Page> {
    let skip = at - at % ROWS;
    // Ask for one more than fits on the page, to learn whether there is a next page.
    let request = v1::ListSwapsRequest { open_only: false, limit: ROWS + 1, skip };
    let (status, market, swaps) =
        tokio::try_join!(services.bridge_status(), services.market(), services.swaps(request))?;
    let body = html! {
        @if let Some(obstacle) = &status.obstacle {
            p.notice.warning { "No swap can start: " (obstacle) }
        }
        @for warning in &status.warnings { p.notice.warning { (sentence(warning)) } }
        div.tiles {
            (tile("Open swaps", number(status.open_swaps), "on this bridge"))
            @if let Some(settings) = &market.settings {
                (tile(
                    "Market",
                    if settings.open() { "open" } else { "closed" },
                    format!("{} to {}", coins(settings.min_sats()), btc(settings.max_sats())),
                ))
                (tile(
                    "Sats a coin",
                    settings.price(),
                    format!("{}% either way", settings.spread_percent()),
                ))
                (tile(
                    "Tied up",
                    btc(market.open_sats),
                    format!("of {}", btc(settings.max_open_sats())),
                ))
            }
        }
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
                a href={ "/swap/" (swap.id) } title=(swap.id) { (trade(swap)) } " " (state(swap))
                small { (date(swap.created)) }
            }
            td.number { (coins(amount(&swap.pulsar))) small { (btc(amount(&swap.bitcoin))) } }
        }
    })
}

pub async fn page(services: &Services, id: &str) -> Result<Page> {
    Ok(Page::new("Swap", describe(&services.swap(id).await?)))
}

fn describe(swap: &v1::Swap) -> Markup {
    let [pulsar, bitcoin] = [&swap.pulsar, &swap.bitcoin].map(|it| it.clone().unwrap_or_default());
    html! {
        @if let Some(problem) = &swap.problem { p.notice.warning { (sentence(problem)) } }
        section.card { dl {
            (fact("Id", code(&swap.id)))
            (fact("State", state(swap)))
            (fact(
                "Our side",
                format!("{}, as {}", trade(swap), if swap.maker { "maker" } else { "taker" }),
            ))
            (fact("Started", date(swap.created)))
            (fact("Hash", code(&swap.hash)))
            @if let Some(address) = &swap.payout_address { (fact("Pays out to", code(address))) }
        } }
        div.columns {
            (card("On Pulsar", html! { dl {
                (fact("Amount", format!("{} coins", coins(pulsar.amount))))
                (leg(&pulsar, |txid| link("tx", txid)))
                (fact("Grace", count(swap.grace, "block")))
            } }))
            (card("On Bitcoin", html! { dl {
                (fact("Amount", btc(bitcoin.amount)))
                (leg(&bitcoin, code))
                (fact("Address", code(&swap.bitcoin_address)))
            } }))
        }
    }
}

fn leg(leg: &v1::SwapLeg, show: fn(&str) -> Markup) -> Markup {
    let step = |txid: &Option<String>, confirmations: u32| match txid {
        Some(txid) => html! {
            (show(txid)) small { (count(confirmations, "confirmation")) ", " (leg.depth) " needed" }
        },
        None => html! { span.quiet { "none seen" } },
    };
    html! {
        (fact("Lock", step(&leg.lock_txid, leg.lock_confirmations)))
        (fact("Spend", step(&leg.spend_txid, leg.spend_confirmations)))
        (fact("Time-out", format!("Bitcoin block {}", number(leg.refund_height))))
    }
}

fn trade(swap: &v1::Swap) -> &'static str {
    if swap.role() == v1::SwapRole::Buyer { "buy coins" } else { "sell coins" }
}

fn state(swap: &v1::Swap) -> Markup {
    let (tone, name) = match swap.state() {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    #[test]
    fn what_the_other_side_says_stays_text() {
        assert_inert(&describe(&v1::Swap { problem: Some(MARKUP.into()), ..Default::default() }).0);
    }
}
