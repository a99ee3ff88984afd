//! The node's peers.

use maud::{Markup, html};
use pulsar_proto::v1;

use crate::format::{count, number};
use crate::layout::Page;
use crate::services::{Result, Services, ask};
use crate::widgets::{abridged, card, code, fact, table};

pub async fn page(services: &Services) -> Result<Page> {
    let listed = ask(services.node().list_peers(v1::ListPeersRequest {})).await?;
    Ok(Page::new("Peers", describe(&listed)))
}

fn describe(listed: &v1::ListPeersResponse) -> Markup {
    let heading = html! {
        th { "Peer" } th.wide { "Dialled by" } th.number { "Height" }
        th.number.wide { "Blocks from" } th.number.wide { "Edition" } th.number.wide { "Penalty" }
    };
    let peers = table(heading, &listed.peers, |peer| {
        html! {
            td.prose {
                (abridged(&peer.id)) " " bdi.quiet { (peer.agent) } small { bdi { (peer.address) } }
            }
            td.wide { @if peer.inbound { "the peer" } @else { "us" } }
            td.number { (number(peer.height)) }
            td.number.wide { (number(peer.history_from.max(1))) }
            td.number.wide { (peer.edition.max(1)) }
            td.number.wide { (peer.penalty) }
        }
    });
    html! {
        (card(&count(listed.peers.len() as u64, "connection"), peers))
        (card("This node", html! { dl {
            (fact("Id", code(&listed.own_id)))
            @for address in &listed.own_addresses { (fact("Address", code(address))) }
        } }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::layout::tests::{MARKUP, assert_inert};

    #[test]
    fn what_a_peer_says_stays_text() {
        let [id, address, agent] = [MARKUP; 3].map(String::from);
        let peers = vec![v1::Peer { id, address, agent, ..Default::default() }];
        assert_inert(&describe(&v1::ListPeersResponse { peers, ..Default::default() }).0);
    }
}
