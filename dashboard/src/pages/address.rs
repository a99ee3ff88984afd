//! What an address holds, stakes and has received.

use maud::{Markup, html};
use pulsar_proto::v1;

use super::history;
use crate::format::{coins, count, number};
use crate::layout::Page;
use crate::services::{MAX_LIST, PageError, Result, Services, ask};
use crate::widgets::{
    ROWS, Tone, abridged, badge, card, code, height_link, link, next_page, outpoint_link,
    spend_status, sum, table, tile,
};

/// Bounds the work for one balance. The page says so if the sum was cut short.
const MAX_BALANCE_PAGES: usize = 20;

pub async fn page(services: &Services, text: &str, page: Vec<u8>) -> Result<Page> {
    let network = &services.network;
    let destination =
        network.parse_address(text).map_err(|error| PageError::BadRequest(error.to_string()))?;
    let address = network.address(&destination);
    let of_address =
        v1::ListOutputsRequest { addresses: vec![address.clone()], ..Default::default() };
    let request = v1::ListOutputsRequest { limit: ROWS, page, ..of_address.clone() };
    let status = services.status().await?;
    let received = ask(services.node().list_outputs(request)).await?;
    let addresses = of_address.addresses.clone();
    let request = v1::ListStakeRequest { addresses, limit: MAX_LIST, page: Vec::new() };
    let stake = ask(services.node().list_stake(request)).await?;
    let request = v1::ListOutputsRequest { unspent_only: true, limit: MAX_LIST, ..of_address };
    let (unspent, complete) = all_pages(services, request).await?;

    let holdings = holdings(&stake);
    let atoms = |wanted: fn(&v1::OutputRecord, &v1::Output) -> bool| -> Vec<u64> {
        let outputs = unspent.iter().filter_map(|it| it.output.as_ref().filter(|o| wanted(it, o)));
        outputs.map(|output| output.atoms).collect()
    };
    let confirmed = atoms(|record, output| output.htlc.is_none() && record.height.is_some());
    let incoming =
        atoms(|it, output| output.htlc.is_none() && it.height.is_none() && it.spend.is_none());
    let swapping = atoms(|_, output| output.htlc.is_some());
    let sums = [("Balance", confirmed), ("Unconfirmed", incoming), ("In swap locks", swapping)];
    let staked = sum(holdings.iter().map(|holding| holding.atoms));
    let body = html! {
        section.card { (code(&address)) }
        (history::join(&status))
        @if !complete || !stake.next_page.is_empty() {
            p.notice.warning {
                "This address has too much to add up here, so the sums are too low."
            }
        }
        div.tiles.amounts {
            @for (name, atoms) in sums {
                (tile(
                    name,
                    coins(sum(atoms.iter().copied())),
                    format!("in {}", count(atoms.len() as u64, "output")),
                ))
            }
            (tile("Staked", coins(staked), "cooling stake included"))
        }
        @if !holdings.is_empty() { (card("Stake", stake_table(&holdings))) }
        (card("Received, oldest first", html! {
            (history::pruned_notice(&status, "the outputs that were spent in them"))
            (history_table(&received.outputs)) (next_page(&received.next_page))
        }))
    };
    Ok(Page::new("Address", body))
}

/// The flag in the result says whether every output was read.
async fn all_pages(
    services: &Services,
    mut request: v1::ListOutputsRequest,
) -> Result<(Vec<v1::OutputRecord>, bool)> {
    let mut outputs = Vec::new();
    for _ in 0..MAX_BALANCE_PAGES {
        let answer = ask(services.node().list_outputs(request.clone())).await?;
        outputs.extend(answer.outputs);
        request.page = answer.next_page;
        if request.page.is_empty() {
            break;
        }
    }
    Ok((outputs, request.page.is_empty()))
}

struct Holding<'a> {
    kind: Markup,
    pool: &'a str,
    atoms: u64,
}

fn holdings(stake: &v1::ListStakeResponse) -> Vec<Holding<'_>> {
    let pledges = stake.pools.iter().map(|pool| Holding {
        kind: html! { "pledge" },
        pool: &pool.id,
        atoms: pool.pledge_atoms,
    });
    let delegations = stake.delegations.iter().map(|delegation| Holding {
        kind: html! { "delegation" small { (abridged(&delegation.id)) } },
        pool: &delegation.pool,
        atoms: delegation.value_atoms.saturating_add(delegation.pending_atoms),
    });
    let cooling = stake.cooling.iter().map(|cooling| Holding {
        kind: html! { "cooling" small { "until block " (number(cooling.payout_height)) } },
        pool: &cooling.pool,
        atoms: cooling.atoms,
    });
    pledges.chain(delegations).chain(cooling).collect()
}

fn stake_table(holdings: &[Holding<'_>]) -> Markup {
    table(html! { th { "Kind" } th { "Pool" } th.number { "Coins" } }, holdings, |holding| {
        html! {
            td { (holding.kind) }
            td { (link("pool", holding.pool)) }
            td.number { (coins(holding.atoms)) }
        }
    })
}

fn history_table(records: &[v1::OutputRecord]) -> Markup {
    let outputs = records.iter().filter_map(|record| Some((record, record.output.as_ref()?)));
    let heading = html! { th { "Block" } th { "Output" } th.number { "Coins" } };
    table(heading, outputs, |(record, output)| {
        html! {
            td {
                @if let Some(height) = record.height {
                    (height_link(height))
                } @else {
                    (badge(Tone::Warning, "mempool"))
                }
            }
            td {
                @if let Some(outpoint) = &output.outpoint { (outpoint_link(outpoint)) }
                @if output.htlc.is_some() { small { "swap lock" } }
                @if let Some(height) = output.locked_until {
                    small { "locked until block " (number(height)) }
                }
            }
            td.number { (coins(output.atoms)) small { (spend_status(record.spend.as_ref())) } }
        }
    })
}
