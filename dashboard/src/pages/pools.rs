//! Stake by pool, the cost of a majority, and one pool.

use maud::{Markup, html};
use pulsar_consensus::{Amount, Destination, Network, Ratio};
use pulsar_proto::v1;

use crate::format::{btc, coins, count, number, percent, share, whole_coins};
use crate::layout::Page;
use crate::majority;
use crate::palette::{COLOURS, Palette};
use crate::services::{Result, Services, ask, tip_height};
use crate::widgets::{
    Tone, badge, card, code, fact, link, page_of, pager, sentence, sum, table, tile, time,
};

pub async fn list(services: &Services, at: u32) -> Result<Page> {
    let (status, pools) = tokio::try_join!(services.status(), services.pools())?;
    let (palette, market) = (Palette::new(&pools), services.market().await.ok());
    let heading = html! {
        th { "Pool" } th.wide { "State" } th.number.wide { "Pledge" } th.number { "Stake" }
        th.number.wide { "Effective" } th.number { "Share" } th.number.wide { "Blocks" }
    };
    let rows = table(heading, page_of(&pools, at), |(_, pool)| {
        html! {
            td { span.dot.(palette.class(&pool.id)) {} (link("pool", &pool.id)) }
            td.wide { (state(pool)) }
            td.number.wide { (whole_coins(pool.pledge_atoms)) }
            td.number { (whole_coins(pool.stake_atoms)) }
            td.number.wide { (whole_coins(pool.effective_atoms)) }
            td.number { (percent(pool.effective_atoms, status.effective_atoms)) }
            td.number.wide { (number(pool.blocks)) }
        }
    });
    let body = html! {
        (card(
            "The cost of a majority",
            majority(&services.network, &pools, &status, market.as_ref()),
        ))
        (card("Stake by pool", html! { (bar(&pools, &status)) (rows) (pager(at, pools.len())) }))
    };
    Ok(Page::new("Pools", body))
}

/// The heaviest pools, for the front page.
pub fn summary(pools: &[v1::Pool], status: &v1::NodeStatus) -> Markup {
    let palette = Palette::new(pools);
    let heading = html! { th { "Pool" } th.number { "Effective" } th.number { "Share" } };
    let rows = table(heading, pools.iter().take(COLOURS), |pool| {
        html! {
            td { span.dot.(palette.class(&pool.id)) {} (link("pool", &pool.id)) }
            td.number { (whole_coins(pool.effective_atoms)) }
            td.number { (percent(pool.effective_atoms, status.effective_atoms)) }
        }
    });
    html! {
        (bar(pools, status))
        (rows)
        @if pools.len() > COLOURS {
            p.pager { a href="/pools" { "All " (pools.len()) " pools →" } }
        }
    }
}

/// Shares of the effective stake, with a mark at one half.
fn bar(pools: &[v1::Pool], status: &v1::NodeStatus) -> Markup {
    let palette = Palette::new(pools);
    let width = |atoms| format!("{:.2}%", share(atoms, status.effective_atoms));
    html! {
        svg.bar width="100%" height="22" aria-hidden="true" {
            rect.(palette.class("")) y="4" width="100%" height="14" {}
            @for (rank, pool) in pools.iter().take(COLOURS).enumerate() {
                @let before = sum(pools.iter().take(rank).map(|pool| pool.effective_atoms));
                rect.(palette.class(&pool.id)) x=(width(before)) y="4"
                    width=(width(pool.effective_atoms)) height="14" {}
            }
            line x1="50%" x2="50%" y2="22" {}
        }
    }
}

pub fn majority(
    network: &Network,
    pools: &[v1::Pool],
    status: &v1::NodeStatus,
    market: Option<&v1::MarketStatus>,
) -> Markup {
    let cost = majority::cost(network.parameters(), Amount(status.effective_atoms)).0;
    let supply = network.parameters().supply_at(tip_height(status)).unwrap_or_default().0;
    let price = market.and_then(|market| market.settings.as_ref()?.price().parse::<Ratio>().ok());
    let sats = price.and_then(|price| Amount(cost / Amount::coins(1).0).times(price).ok());
    let ruling = majority::smallest_majority(pools);
    html! {
        p.figure { (whole_coins(cost)) " coins" }
        p {
            "pledged to new pools would outweigh all of today's. That is "
            (percent(cost, supply)) " of the supply"
            @if let Some(Amount(sats)) = sats {
                ", or " (btc(rounded(sats))) " at this maker's price"
            }
            ". "
            @if let [_] = ruling {
                "The largest pool is a majority by itself."
            } @else {
                "The " (ruling.len()) " largest pools are a majority together."
            }
        }
        p.quiet { "It takes less while pools are offline." }
    }
}

/// Rounds to four significant digits, because a price is no more exact than that.
fn rounded(sats: u64) -> u64 {
    sats - sats % 10u64.pow(sats.max(1).ilog10().saturating_sub(3))
}

pub async fn page(services: &Services, id: &str) -> Result<Page> {
    let pool = ask(services.node().get_pool(v1::GetPoolRequest { id: id.into() })).await?;
    let (status, producer) = tokio::try_join!(services.status(), services.producer())?;
    let network = &services.network;
    let owner = pool.owner.parse().map(|key| network.address(&Destination::Key(key)));
    let saturation = network.parameters().saturation().0;
    let margin = pool.margin.parse::<Ratio>().unwrap_or_default();
    let amount = |atoms| format!("{} coins", coins(atoms));
    let body = html! {
        div.tiles {
            (tile(
                "Stake",
                whole_coins(pool.stake_atoms),
                format!("{} of saturation", percent(pool.stake_atoms, saturation)),
            ))
            (tile(
                "Share of slots",
                percent(pool.effective_atoms, status.effective_atoms),
                format!("in epoch {}", status.epoch),
            ))
            (tile("Blocks", number(pool.blocks), "on the best chain"))
            (tile("Earned", whole_coins(pool.earned_atoms), "coins"))
        }
        section.card { dl {
            (fact("Id", code(&pool.id)))
            (fact("State", state(&pool)))
            @if let Some(height) = pool.payout_height {
                (fact("Pledge paid out in block", number(height)))
            }
            (fact("Pledge", amount(pool.pledge_atoms)))
            (fact("Delegated", amount(pool.stake_atoms.saturating_sub(pool.pledge_atoms))))
            (fact("Effective stake", amount(pool.effective_atoms)))
            (fact("Not yet shared out", amount(pool.undistributed_atoms)))
            (fact("Fixed cost", format!("{} an epoch", amount(pool.fixed_cost_atoms))))
            (fact("Margin", percent(margin.0, Ratio::ONE.0)))
            @if let Ok(owner) = owner { (fact("Owner", link("address", &owner))) }
            (fact("VRF key", code(&pool.vrf_key)))
            (fact("Certificate counter", pool.counter))
        } }
        @if let Some(local) = producer.pools.iter().find(|local| local.pool == pool.id) {
            (card("Its keys are on this node", html! { dl {
                @if let Some(problem) = local.problem.as_ref().or(producer.paused.as_ref()) {
                    (fact("Not producing", sentence(problem)))
                }
                @let won = count(local.blocks_won, "block");
                (fact(
                    "This epoch",
                    format!("{won}, against {:.1} expected", local.blocks_expected),
                ))
                (fact("KES key expires", time(local.key_expires, status.time)))
            } }))
        }
    };
    Ok(Page::new("Pool", body))
}

fn state(pool: &v1::Pool) -> Markup {
    match pool.status() {
        _ if pool.slashed => badge(Tone::Alarm, "slashed"),
        v1::PoolStatus::Open => badge(Tone::Good, "open"),
        v1::PoolStatus::Closing => badge(Tone::Warning, "closing"),
        v1::PoolStatus::Closed | v1::PoolStatus::Unspecified => badge(Tone::Plain, "closed"),
    }
}
