//! The transactions that wait for a block.

use maud::html;
use pulsar_proto::v1;

use crate::format::{coins, count, number};
use crate::layout::Page;
use crate::services::{Result, Services, ask};
use crate::widgets::{ROWS, card, link, next_page, table, tile};

pub async fn page(services: &Services, page: Vec<u8>) -> Result<Page> {
    let (status, mut node) = (services.status().await?, services.node());
    let fees = ask(node.estimate_fee(v1::EstimateFeeRequest { blocks: 1 })).await?;
    let listed = ask(node.list_mempool(v1::ListMempoolRequest { limit: ROWS, page })).await?;
    let heading = html! { th { "Id" } th.number { "Bytes" } th.number { "Fee" } };
    let transactions = table(heading, &listed.transactions, |entry| {
        html! {
            td { (link("tx", &entry.txid)) }
            td.number { (number(entry.size)) }
            td.number { (coins(entry.fee_atoms)) }
        }
    });
    let body = html! {
        div.tiles {
            (tile(
                "Transactions",
                number(status.mempool_transactions),
                count(status.mempool_bytes, "byte"),
            ))
            (tile("Fee for the next block", number(fees.atoms_per_byte), "atoms a byte"))
            (tile("Least fee", number(fees.minimum_atoms_per_byte), "atoms a byte"))
        }
        (card("Waiting", html! { (transactions) (next_page(&listed.next_page)) }))
    };
    Ok(Page::new("Mempool", body))
}
