//! Blocks, headers and the stream of chain events.

use pulsar_consensus::{BlockId, BlockIndexEntry, StorageError, decode, encode};
use pulsar_proto::parse_field;
use pulsar_proto::v1::{self, chain_event::Event, get_block_request};

use super::{Failure, not_found, page_size};
use crate::chain::{Chain, Standing};
use crate::store::Table;

/// What to include with a block.
#[derive(Clone, Copy)]
pub(super) struct Detail {
    pub raw: bool,
    pub transactions: bool,
}

pub(super) fn get(chain: &Chain, request: &v1::GetBlockRequest) -> Result<v1::Block, Failure> {
    let link = match &request.block {
        None => chain.tip(),
        Some(get_block_request::Block::Height(height)) => {
            chain.active_at(*height)?.ok_or_else(|| {
                not_found(format_args!("block {height}; its tip is block {}", chain.tip().height))
            })?
        }
        Some(get_block_request::Block::Id(id)) => chain
            .find(parse_field("id", id)?)?
            .ok_or_else(|| not_found(format_args!("block {id}")))?,
    };
    let detail = Detail { raw: request.with_raw, transactions: request.with_transactions };
    Ok(describe(chain, &link, detail)?)
}

pub(super) fn list_headers(
    chain: &Chain,
    request: &v1::ListHeadersRequest,
) -> Result<v1::ListHeadersResponse, Failure> {
    let mut headers = Vec::new();
    for height in (request.from_height..=chain.tip().height).take(page_size(request.limit)) {
        let link = chain.store().active(height)?.link;
        let raw = if height == 0 { Vec::new() } else { encode(&chain.store().header(&link)?) };
        headers.push(v1::Header { raw, ..(&link).into() });
    }
    Ok(v1::ListHeadersResponse { headers })
}

pub(super) fn list_side(chain: &Chain, limit: u32) -> v1::ListSideBlocksResponse {
    let describe = |(link, standing): &(BlockIndexEntry, Standing)| {
        let state = match standing {
            Standing::Selectable => v1::SideState::Outranked,
            Standing::Waiting => v1::SideState::Waiting,
            Standing::Suspended => v1::SideState::Suspended,
        };
        v1::SideBlock { header: Some(link.into()), state: state.into() }
    };
    let blocks = chain.side_blocks().iter().rev().take(page_size(limit)).map(describe).collect();
    v1::ListSideBlocksResponse { blocks }
}

/// The step that takes a client from the block it has to the tip, and the block that it has then.
pub(super) fn next_event(
    chain: &Chain,
    seen: Option<BlockId>,
    detail: Detail,
) -> Result<Option<(Event, BlockId)>, Failure> {
    // A client must be able to resume from any block that it is given, also after a crash.
    chain.store().wait_for_disk()?;
    let height = match seen {
        None => 0,
        Some(id) => match chain.find_active(id)? {
            Some(link) => link.next_height(),
            None => {
                let link = chain.find(id)?.or(chain.store().get(Table::Departed, &id)?);
                let link = link.ok_or_else(|| {
                    not_found(format_args!("block {id}; resume from an earlier one"))
                })?;
                return Ok(Some((Event::Disconnected((&link).into()), link.parent)));
            }
        },
    };
    let Some(link) = chain.active_at(height)? else { return Ok(None) };
    Ok(Some((Event::Connected(describe(chain, &link, detail)?), link.id)))
}

fn describe(
    chain: &Chain,
    link: &BlockIndexEntry,
    detail: Detail,
) -> Result<v1::Block, StorageError> {
    let (network, store) = (chain.network(), chain.store());
    let active = chain.find_active(link.id)?.is_some();
    let payouts = if active { store.payouts(link.height)? } else { Vec::new() };
    let payouts =
        payouts.iter().map(|(at, output)| v1::Output::new(network, *at, output)).collect();
    let bare = v1::Block { header: Some(link.into()), active, payouts, ..v1::Block::default() };
    if link.height == 0 {
        return Ok(bare);
    }
    let raw = store.raw_block(link)?;
    let pulsar_consensus::Block { header, body } = decode(&raw)?;
    let detailed = body.transactions.iter().filter(|_| detail.transactions);
    Ok(v1::Block {
        header: Some(v1::Header { raw: encode(&header), ..link.into() }),
        txids: body.transactions.iter().map(|tx| tx.id().to_string()).collect(),
        slashed_pools: body.evidence.iter().map(|evidence| evidence.pool().to_string()).collect(),
        transactions: detailed.map(|tx| v1::Transaction::new(network, tx)).collect(),
        size: raw.len() as u32,
        raw: if detail.raw { raw } else { Vec::new() },
        ..bare
    })
}
