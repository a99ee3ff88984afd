//! The checkpoints on Bitcoin, and this participant's anchor.

use maud::{Markup, html};
use pulsar_proto::v1;

use crate::format::{ago, btc, count, number};
use crate::layout::Page;
use crate::services::{PageError, Result, Services, ask};
use crate::widgets::{
    ROWS, Tone, abridged, badge, card, code, fact, next_page, sentence, table, time,
};

pub async fn page(services: &Services, page: Vec<u8>) -> Result<Page> {
    services.require_bitcoin()?;
    let (status, anchor) = tokio::join!(services.status(), services.anchor_status());
    let now = status.as_ref().ok().map(|status| status.time);
    let request = v1::ListCheckpointsRequest { limit: ROWS, page };
    let listed = match status {
        Ok(_) => Ok(ask(services.node().list_checkpoints(request)).await?),
        Err(failure) => Err(failure),
    };
    let excuse = |failure: PageError| html! { p { (sentence(&failure.to_string())) } };
    let body = html! {
        (card("This participant's anchor", anchor.map_or_else(excuse, |it| own_anchor(&it, now))))
        (card(
            "Checkpoints on Bitcoin, anyone's",
            listed.map_or_else(excuse, |it| checkpoints(&it, now)),
        ))
    };
    Ok(Page::new("Anchoring", body))
}

fn own_anchor(anchor: &v1::AnchorStatus, now: Option<u64>) -> Markup {
    let state = |obstacle: &Option<String>| match obstacle {
        Some(obstacle) => html! { (badge(Tone::Warning, "no")) " " (sentence(obstacle)) },
        None => badge(Tone::Good, "yes"),
    };
    html! {
        @for warning in &anchor.warnings { p.notice.warning { (sentence(warning)) } }
        dl {
            (fact("Follows Bitcoin", state(&anchor.following_obstacle)))
            @if anchor.is_funded() || anchor.posting_fault().is_some() {
                (fact("Can post", state(&anchor.posting_obstacle)))
            } @else {
                (fact("Can post", "No: it has no funds, and only watches."))
            }
            @if let Some((due, now)) = anchor.next_due.zip(now) {
                (fact("Next checkpoint", time(due, now)))
            }
            @if let Some(pending) = &anchor.pending {
                (fact("Unconfirmed", html! {
                    "block " (number(pending.height)) ", for " (count(pending.fee_sats, "sat"))
                    br; (code(&pending.txid))
                }))
            }
            @if let Some(funds) = &anchor.funds {
                (fact("Balance", html! {
                    (btc(funds.balance_sats)) ", enough for " (count(funds.days_left, "day"))
                }))
                (fact("Fees in 24 hours", html! {
                    (number(funds.fees_paid_today_sats)) " of "
                    (count(funds.daily_budget_sats, "sat"))
                }))
                (fact("Fees ever", count(funds.fees_paid_sats, "sat")))
                (fact("Funding address", code(&funds.address)))
            }
        }
    }
}

fn checkpoints(listed: &v1::ListCheckpointsResponse, now: Option<u64>) -> Markup {
    let heading = html! {
        th { "Block" } th { "Bitcoin" } th.wide { "Transaction" } th.wide { "Age" } th { "State" }
    };
    let rows = table(heading, &listed.checkpoints, |checkpoint| {
        html! {
            td { a href={ "/block/" (checkpoint.block) } { (number(checkpoint.height)) } }
            td {
                @if let Some(bitcoin) = &checkpoint.bitcoin {
                    span title=(bitcoin.hash) { (number(bitcoin.height)) }
                }
            }
            td.wide { (abridged(&checkpoint.txid)) }
            td.wide { @if let Some(now) = now { (ago(checkpoint.bitcoin_time, now)) } }
            td { (standing(checkpoint)) }
        }
    });
    html! { (rows) (next_page(&listed.next_page)) }
}

fn standing(checkpoint: &v1::Checkpoint) -> Markup {
    match checkpoint {
        v1::Checkpoint { slot: None, .. } => badge(Tone::Plain, "unknown block"),
        v1::Checkpoint { counts: false, .. } => badge(Tone::Plain, "does not count now"),
        v1::Checkpoint { active: false, .. } => badge(Tone::Warning, "counts, on a side branch"),
        _ => badge(Tone::Good, "counts"),
    }
}
