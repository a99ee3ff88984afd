//! The front page. It shows whatever the services that answer can tell.

use maud::{Markup, html};
use pulsar_health::{Survey, notices};
use pulsar_proto::v1;

use super::{alarms, blocks, history, pools, swaps};
use crate::diagram::Chains;
use crate::format::{ago, count, duration, number};
use crate::layout::{Page, Refresh};
use crate::palette::Palette;
use crate::services::{Result, Services, tip_height};
use crate::widgets::{card, sentence, tile};

/// How many items are shown of a list that has a page of its own.
const EXCERPT: usize = 4;

pub async fn page(services: &Services, live: bool) -> Page {
    let survey = services.survey().await;
    let notices = notices(&survey);
    let chain = match survey.node_reply() {
        Some(status) => chain(services, &survey, status).await,
        None => Ok(html! { div.stack { (operations(&survey)) } }),
    };
    let body = html! {
        div.heading {
            h1 { "Overview" }
            @if live {
                a.badge.good.live href="/?paused" title="Pause" { "live" }
            } @else {
                a.badge.plain href="/" { "paused · resume" }
            }
        }
        (alarms::banners(&survey, notices.get(..EXCERPT).unwrap_or(&notices)))
        @if notices.len() > EXCERPT {
            p { a href="/alarms" { "All " (notices.len()) " alarms and warnings" } }
        }
        @match chain {
            Ok(chain) => (chain),
            Err(failure) => p.notice.alarm { (sentence(&failure.to_string())) },
        }
    };
    let refresh = if live { Refresh::Live } else { Refresh::Paused };
    Page { title: "Overview".into(), refresh, body }
}

async fn chain(services: &Services, survey: &Survey, status: &v1::NodeStatus) -> Result<Markup> {
    let (chains, pools) = tokio::try_join!(Chains::read(services, status), services.pools())?;
    let market = survey.bridge.as_ref().ok().map(|trading| &trading.market);
    let on_bitcoin = status.bitcoin.is_some();
    Ok(html! {
        (history::join(status))
        (tiles(status))
        div.columns {
            div.stack {
                (card(if on_bitcoin { "The two chains" } else { "The chain" }, html! {
                    (chains.draw(&Palette::new(&pools)))
                    p.legend {
                        @if on_bitcoin {
                            span.reference { "Bitcoin reference" }
                            span.checkpoint { "checkpoint" }
                        }
                        span.final { "final height" }
                        span { "dots: the block's pool" }
                    }
                }))
                (blocks::branches(chains.branches.get(..EXCERPT).unwrap_or(&chains.branches)))
            }
            div.stack {
                (card("Stake by pool", pools::summary(&pools, status)))
                (card(
                    "The cost of a majority",
                    pools::majority(&services.network, &pools, status, market),
                ))
                (history::summary(status))
                (operations(survey))
            }
        }
    })
}

fn operations(survey: &Survey) -> Markup {
    html! {
        @if let Ok(trading) = &survey.bridge {
            (card("Latest swaps", swaps::excerpt(trading.recent.iter().take(EXCERPT))))
        }
        (alarms::services(survey))
    }
}

fn tiles(status: &v1::NodeStatus) -> Markup {
    let pace = match status.sync {
        _ if status.join.is_some() => "joining from a snapshot".into(),
        Some(v1::SyncProgress { target_height, seconds_left }) => {
            let left = seconds_left.map(|left| format!(", {} left", duration(left)));
            format!("syncing to {}{}", number(target_height), left.unwrap_or_default())
        }
        None => ago(status.tip.as_ref().map_or(0, |tip| tip.slot), status.time),
    };
    html! {
        div.tiles {
            (tile("Height", number(tip_height(status)), pace))
            (tile(
                "Final height",
                number(status.final_height),
                format!("firm up to {}", number(status.firm_height)),
            ))
            @if let Some(bitcoin) = &status.bitcoin {
                (tile(
                    "Bitcoin",
                    number(bitcoin.height),
                    if status.bitcoin_synced { "in sync" } else { "may be behind" },
                ))
                @if let Some(checkpoint) = &status.last_checkpoint {
                    (tile(
                        "Checkpoint",
                        number(checkpoint.height),
                        ago(checkpoint.bitcoin_time, status.time),
                    ))
                } @else {
                    (tile("Checkpoint", "none", "on Bitcoin so far"))
                }
            }
            (tile(
                "Mempool",
                number(status.mempool_transactions),
                count(status.mempool_bytes, "byte"),
            ))
            (tile("Peers", number(status.peers), "connected"))
        }
    }
}
