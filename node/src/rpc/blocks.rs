//! Blocks, headers and the stream of chain events.

use pulsar_consensus::{BlockId, BlockIndexEntry, StorageError, decode, encode};
use pulsar_proto::parse_field;
use pulsar_proto::v1::{self, chain_event::Event, get_block_request};

use super::error::{RpcError, not_found, not_found_in};
use super::request::page_size;
use crate::chain::{ChainView, ReferenceStatus};
use crate::store::Table;

/// What to include with a block.
#[derive(Clone, Copy)]
pub(super) struct Detail {
    pub raw: bool,
    pub transactions: bool,
}

pub(super) fn get(chain: &ChainView, request: &v1::GetBlockRequest) -> Result<v1::Block, RpcError> {
    let entry = match &request.block {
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
    describe(chain, &entry, detail)
}

pub(super) fn list_headers(
    chain: &ChainView,
    request: &v1::ListHeadersRequest,
) -> Result<v1::ListHeadersResponse, RpcError> {
    let mut headers = Vec::new();
    for height in (request.from_height..=chain.tip().height).take(page_size(request.limit)) {
        let entry = chain.store().active(height)?.entry;
        let raw = if height == 0 { Vec::new() } else { encode(&chain.store().header(&entry)?) };
        headers.push(v1::Header { raw, ..(&entry).into() });
    }
    Ok(v1::ListHeadersResponse { headers })
}

pub(super) fn list_side(chain: &ChainView, limit: u32) -> v1::ListSideBlocksResponse {
    let describe = |(entry, status): &(BlockIndexEntry, ReferenceStatus)| {
        let state = match status {
            ReferenceStatus::Selectable => v1::SideState::Outranked,
            ReferenceStatus::Waiting => v1::SideState::Waiting,
            ReferenceStatus::Suspended => v1::SideState::Suspended,
        };
        v1::SideBlock { header: Some(entry.into()), state: state.into() }
    };
    let blocks = chain.side_blocks().iter().rev().take(page_size(limit)).map(describe).collect();
    v1::ListSideBlocksResponse { blocks }
}

/// The next event on the way from the last block that a client has seen to the tip, with the block
/// that the client is at after it.
pub(super) fn next_event(
    chain: &ChainView,
    seen: Option<BlockId>,
    detail: Detail,
) -> Result<Option<(Event, BlockId)>, RpcError> {
    // A client must be able to resume from any block that it was given, even after a crash. So no
    // block is streamed before it is on disk.
    chain.store().wait_for_disk()?;
    let height = match seen {
        None => 0,
        Some(id) => match chain.find_active(id)? {
            Some(entry) => entry.next_height(),
            None => {
                let entry =
                    chain.find(id)?.or(chain.store().get(Table::DisconnectedEntries, &id)?);
                let entry = entry.ok_or_else(|| {
                    not_found_in(chain, format_args!("block {id}; resume from an earlier one"))
                })?;
                return Ok(Some((Event::Disconnected((&entry).into()), entry.parent)));
            }
        },
    };
    let Some(entry) = chain.active_at(height)? else { return Ok(None) };
    Ok(Some((Event::Connected(describe(chain, &entry, detail)?), entry.id)))
}

fn describe(
    chain: &ChainView,
    entry: &BlockIndexEntry,
    detail: Detail,
) -> Result<v1::Block, RpcError> {
    if entry.height.max(1) < chain.history_from() {
        return Err(not_found_in(chain, format_args!("the contents of block {}", entry.height)));
    }
    let (network, store) = (chain.network(), chain.store());
    let active = chain.find_active(entry.id)?.is_some();
    let payouts = if active { store.payouts(entry.height)? } else { Vec::new() };
    let payouts =
        payouts.iter().map(|(at, output)| v1::Output::new(network, *at, output)).collect();
    let bare = v1::Block { header: Some(entry.into()), active, payouts, ..v1::Block::default() };
    if entry.height == 0 {
        return Ok(bare);
    }
    let raw = store.raw_block(entry)?;
    let pulsar_consensus::Block { header, body } = decode(&raw).map_err(StorageError::from)?;
    let detailed = body.transactions.iter().filter(|_| detail.transactions);
    Ok(v1::Block {
        header: Some(v1::Header { raw: encode(&header), ..entry.into() }),
        txids: body.transactions.iter().map(|tx| tx.id().to_string()).collect(),
        commitment: body
            .transactions
            .first()
            .filter(|tx| tx.is_commitment())
            .map(|tx| tx.id().to_string())
            .unwrap_or_default(),
        slashed_pools: body.evidence.iter().map(|evidence| evidence.pool().to_string()).collect(),
        transactions: detailed.map(|tx| v1::Transaction::new(network, tx)).collect(),
        size: raw.len() as u32,
        raw: if detail.raw { raw } else { Vec::new() },
        ..bare
    })
}
