//! A maker's price, limits and books.

use maud::{Markup, html};
use pulsar_proto::v1;

use crate::format::{btc, coins, count, date, number, signed};
use crate::widgets::{card, fact, table, tile};

/// Empty unless a price is set.
pub fn tiles(market: &v1::MarketStatus) -> Markup {
    let Some(settings) = &market.settings else { return html! {} };
    let state = match (settings.open(), market.price_stale) {
        (false, _) => "closed",
        (true, true) => "stale price",
        (true, false) => "open",
    };
    let sizes = format!("{} to {}", coins(settings.min_sats()), btc(settings.max_sats()));
    let price_remark = html! {
        (settings.spread_percent()) "% either way"
        @if let Some(time) = market.price_time { small { "set " (date(time)) } }
    };
    let open_remark = html! {
        "of " (btc(settings.max_open_sats()))
        @if market.unpaid_swaps > 0 {
            small { "not counting " (count(market.unpaid_swaps, "unpaid swap")) }
        }
    };
    html! {
        (tile("Market", state, sizes))
        (tile("Sats a coin", settings.price(), price_remark))
        (tile("Tied up", btc(market.open_sats), open_remark))
        @if let Some(cap) = market.max_daily_loss_sats {
            (tile(
                "Daily loss",
                count(market.daily_loss_sats, "sat"),
                format!("of {}, if every open swap fails", number(cap)),
            ))
        }
    }
}

pub fn books(books: &v1::MakerBooks) -> Markup {
    html! {
        div.columns {
            (card("Inventory", inventory(books)))
            (card("Books", earnings(books)))
        }
    }
}

fn inventory(books: &v1::MakerBooks) -> Markup {
    type Figure = fn(&v1::Inventory) -> String;
    let rows: [(&str, Figure); 4] = [
        ("Free", |funds| coins(funds.free)),
        ("Reserved", |funds| coins(funds.reserved)),
        ("Locked", |funds| coins(funds.locked)),
        ("Outputs", |funds| number(funds.outputs)),
    ];
    let heading = html! { th {} th.number { "Coins" } th.number { "BTC" } };
    table(heading, rows, |(name, figure)| {
        html! {
            td.quiet { (name) }
            @for funds in [&books.pulsar, &books.bitcoin] {
                td.number { (funds.as_ref().map_or_else(|| "unknown".into(), figure)) }
            }
        }
    })
}

fn earnings(books: &v1::MakerBooks) -> Markup {
    let earned = html! {
        strong { (signed(books.earned_sats, btc)) }
        small { "after fees, with coins at the middle price of each swap" }
    };
    let ended = format!(
        "{} completed, {} failed",
        number(books.completed_swaps),
        number(books.failed_swaps)
    );
    let change =
        format!("{} coins, {}", signed(books.net_atoms, coins), signed(books.net_sats, btc));
    let fees = html! {
        (coins(books.fee_atoms)) " coins, " (btc(books.fee_sats))
        @if books.swaps_without_fees > 0 {
            small { "not known for " (count(books.swaps_without_fees, "swap")) " of version 0.1.0" }
        }
    };
    html! {
        dl {
            (fact("Earned", earned))
            (fact("Swaps", ended))
            (fact("Net change", change))
            (fact("Fees paid", fees))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_has_its_sign_and_an_unread_wallet_no_figures() {
        let pulsar = Some(v1::Inventory { free: 150_000_000, ..Default::default() });
        let html = books(&v1::MakerBooks { pulsar, earned_sats: -620, ..Default::default() }).0;
        assert!(html.contains("−0.0000062 BTC") && html.contains(">1.5<"), "{html}");
        assert_eq!(html.matches(">unknown<").count(), 4);
    }
}
