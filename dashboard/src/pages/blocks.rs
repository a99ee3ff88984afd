//! The list of blocks, and one block.

use maud::{Markup, html};
use pulsar_proto::v1::{self, get_block_request::Block};

use super::history::pruned_notice;
use crate::diagram::{Branch, read_branches};
use crate::format::{
    ago, coins, commitment, count, date, number, possible_releases, transaction_kind,
};
use crate::layout::Page;
use crate::services::{Result, Services, ask, is_pruned, tip_height};
use crate::widgets::{
    ROWS, Tone, abridged, badge, card, code, depth, fact, height_link, link, page_of, pager, payee,
    roots, sum, table, time,
};

pub async fn list(services: &Services, to: Option<u64>) -> Result<Page> {
    let (status, side) = tokio::try_join!(services.status(), read_branches(services))?;
    let tip = tip_height(&status);
    let last = to.map_or(tip, |to| to.min(tip));
    let first = last.saturating_sub(u64::from(ROWS) - 1);
    let headers = services.headers(first, ROWS).await?;
    let heading = html! {
        th { "Height" } th.wide { "Id" } th { "Age" } th { "Pool" }
        @if status.bitcoin.is_some() { th.number { "Bitcoin" } }
    };
    let row = |header: &v1::Header| {
        html! {
            td { (height_link(header.height)) }
            td.wide {
                @if is_pruned(&status, header.height) {
                    (abridged(&header.id)) " " (badge(Tone::Plain, "pruned"))
                } @else {
                    (link("block", &header.id))
                }
            }
            td title=(date(header.slot)) { (ago(header.slot, status.time)) }
            td { @if header.height == 0 { "genesis" } @else { (link("pool", &header.pool)) } }
            @if let Some(bitcoin) = &header.bitcoin { td.number { (number(bitcoin.height)) } }
        }
    };
    let best = html! {
        (table(heading, headers.iter().rev().filter(|header| header.height <= last), row))
        p.pager {
            @if last < tip { a href={ "?to=" (last.saturating_add(ROWS.into())) } { "← Newer" } }
            @if first > 0 { a href={ "?to=" (first - 1) } { "Older →" } }
        }
    };
    Ok(Page::new("Blocks", html! { (card("The best chain", best)) (branches(&side)) }))
}

/// The card of side branches, or nothing if there are none.
pub fn branches(branches: &[Branch]) -> Markup {
    let heading =
        html! { th { "Tip" } th.number { "Blocks" } th.number { "Forks at" } th { "State" } };
    let row = |branch: &Branch| {
        html! {
            td { a href={ "/block/" (branch.tip.id) } { (number(branch.tip.height)) } }
            td.number { (branch.blocks().count()) }
            td.number {
                a href={ "/block/" (branch.root().parent) } { (number(branch.fork_height())) }
            }
            td.prose { (branch_state(branch)) }
        }
    };
    html! { @if !branches.is_empty() { (card("Side branches", table(heading, branches, row))) } }
}

fn branch_state(branch: &Branch) -> Markup {
    let tone = if branch.state == v1::SideState::Suspended { Tone::Alarm } else { Tone::Plain };
    html! { (badge(tone, branch.label())) small { (branch.cause()) } }
}

/// `name` is a height or an id.
pub async fn page(services: &Services, name: &str, at: u32) -> Result<Page> {
    let height = name.parse().ok().filter(|_| name.len() < 64);
    let name = height.map_or_else(|| Block::Id(name.into()), Block::Height);
    let request =
        v1::GetBlockRequest { block: Some(name), with_raw: false, with_transactions: true };
    let block = ask(services.node().get_block(request)).await;
    let status = services.status().await?;
    let pruned = height.filter(|&height| block.is_err() && is_pruned(&status, height));
    let mut block = match pruned {
        Some(height) => {
            let header = services.headers(height, 1).await?.pop();
            v1::Block { header, active: true, ..Default::default() }
        }
        None => block?,
    };
    let header = block.header.take().unwrap_or_default();
    let committed = block.transactions.first().and_then(commitment);
    let committed = committed.map(|it| (block.transactions.remove(0).txid, it));
    // Only the input shows whether a witness is a release, and the first of each will do.
    let releases =
        page_of(&block.transactions, at).filter_map(|(_, tx)| possible_releases(tx).next());
    let spent = services.outputs(Vec::from_iter(releases.cloned())).await?;
    let side = if block.active { Vec::new() } else { read_branches(services).await? };
    let branch = side.iter().find(|branch| branch.blocks().any(|it| it.id == header.id));
    let subsidy = services.network.parameters().subsidy(header.height);
    let body = html! {
        section.card { dl {
            (fact("Id", code(&header.id)))
            (fact("State", html! {
                @if block.active {
                    (depth(header.height, &status))
                } @else if let Some(branch) = branch {
                    (branch_state(branch))
                } @else {
                    (badge(Tone::Plain, "off the best chain"))
                }
            }))
            (fact("Slot", time(header.slot, status.time)))
            (fact("Epoch", number(services.network.parameters().epoch_of(header.height))))
            @if let Some(bitcoin) = &header.bitcoin {
                (fact("Bitcoin reference", html! {
                    (number(bitcoin.height)) br; (code(&bitcoin.hash))
                }))
            }
            @if header.height > 0 {
                (fact("Pool", link("pool", &header.pool)))
                (fact("Subsidy", format!("{} coins", coins(subsidy.0))))
                @if pruned.is_none() { (fact("Size", count(block.size, "byte"))) }
                @if !header.threshold.is_empty() { (fact("Threshold", code(&header.threshold))) }
                (fact("Trust so far", code(&header.trust)))
                @if block.active && is_pruned(&status, header.height - 1) {
                    (fact("Parent", height_link(header.height - 1)))
                } @else {
                    (fact("Parent", link("block", &header.parent)))
                }
            }
            @if block.active && header.height < tip_height(&status) {
                (fact("Next block", height_link(header.height + 1)))
            }
            @for pool in &block.slashed_pools { (fact("Slashes", link("pool", pool))) }
        } }
        @if let Some((txid, committed)) = committed {
            (card("Commitment", html! { dl { (fact("Id", code(&txid))) (roots(committed)) } }))
        }
        @if pruned.is_some() {
            (pruned_notice(&status, "all of this block but its header"))
        } @else {
            (card(
                &count(block.transactions.len() as u64, "transaction"),
                transactions(&block, &spent, at),
            ))
        }
        @if !block.payouts.is_empty() {
            (card(
                if header.height == 0 { "Genesis outputs" } else { "Stake paid out" },
                payouts(&block, at),
            ))
        }
        (pager(at, block.transactions.len().max(block.payouts.len())))
    };
    Ok(Page::new(format!("Block {}", number(header.height)), body))
}

fn transactions(block: &v1::Block, spent: &[v1::OutputRecord], at: u32) -> Markup {
    let heading = html! {
        th { "Id" } th { "Kind" } th.number.wide { "Inputs" } th.number.wide { "Outputs" }
        th.number { "Coins out" }
    };
    table(heading, page_of(&block.transactions, at), |(_, tx)| {
        html! {
            td { (link("tx", &tx.txid)) }
            td { (transaction_kind(tx, spent)) }
            td.number.wide { (tx.inputs.len()) }
            td.number.wide { (tx.outputs.len()) }
            td.number { (coins(sum(tx.outputs.iter().map(|output| output.atoms)))) }
        }
    })
}

fn payouts(block: &v1::Block, at: u32) -> Markup {
    let heading = html! { th { "To" } th.number { "Coins" } };
    table(heading, page_of(&block.payouts, at), |(_, output)| {
        html! { td { (payee(output)) } td.number { (coins(output.atoms)) } }
    })
}
