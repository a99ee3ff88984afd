//! From whatever was pasted to the path of its page.

use pulsar_consensus::{AddressError, Destination};
use pulsar_proto::v1::{self, get_block_request::Block};

use crate::services::{PageError, Result, Services, ask, history_from, if_found};

const SWAP_ID_DIGITS: usize = 16;
const ID_DIGITS: usize = 64;

pub async fn find(services: &Services, query: &str) -> Result<String> {
    let text = query.trim().to_ascii_lowercase();
    let is_hex = |digits| text.len() == digits && text.bytes().all(|it| it.is_ascii_hexdigit());
    let path = if text.is_empty() {
        Some("/".into())
    } else if is_hex(ID_DIGITS) {
        find_id(services, &text).await?
    } else if is_hex(SWAP_ID_DIGITS) {
        if_found(services.swap(&text).await)?.map(|_| format!("/swap/{text}"))
    } else if let Ok(height) = text.replace(',', "").parse::<u64>() {
        Some(format!("/block/{height}"))
    } else {
        match services.network.parse_address(&text) {
            Ok(_) => Some(format!("/address/{text}")),
            Err(AddressError::Checksum) => None,
            Err(error) => return Err(PageError::BadRequest(error.to_string())),
        }
    };
    if let Some(path) = path {
        return Ok(path);
    }
    let mut message = format!(
        "nothing here is called “{}”; try a height, a whole address, or the whole id of a block, \
         transaction, pool, delegation or swap",
        query.trim()
    );
    if is_hex(ID_DIGITS)
        && let first @ 2.. = history_from(&services.status().await?)
    {
        message +=
            &format!(". It may lie below block {first}, where this node has pruned the chain");
    }
    Err(PageError::NotFound(message))
}

async fn find_id(services: &Services, id: &str) -> Result<Option<String>> {
    let mut node = services.node();
    let request = v1::GetBlockRequest { block: Some(Block::Id(id.into())), ..Default::default() };
    if if_found(ask(node.get_block(request)).await)?.is_some() {
        return Ok(Some(format!("/block/{id}")));
    }
    let request = v1::GetTransactionRequest { txid: id.into() };
    if if_found(ask(node.get_transaction(request)).await)?.is_some()
        || services.output(v1::OutPoint { txid: id.into(), index: 0 }).await?.is_some()
    {
        return Ok(Some(format!("/tx/{id}")));
    }
    if if_found(ask(node.get_pool(v1::GetPoolRequest { id: id.into() })).await)?.is_some() {
        return Ok(Some(format!("/pool/{id}")));
    }
    // A delegation is shown with the rest of its owner's stake.
    let request = v1::GetDelegationRequest { id: id.into() };
    let delegation = if_found(ask(node.get_delegation(request)).await)?;
    let owner = delegation.and_then(|delegation| delegation.owner.parse().ok());
    Ok(owner.map(|key| format!("/address/{}", services.network.address(&Destination::Key(key)))))
}
