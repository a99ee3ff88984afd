//! Answers requests for headers and blocks. Only fully validated blocks are served.

use pulsar_consensus::{BlockId, Header, StorageError};

use crate::chain::ChainView;
use crate::net::wire::{MAX_ITEMS, MAX_REPLY};

/// The headers that lead to `target`, starting after the highest block of `locator` that is an
/// ancestor of it, or after genesis if there is none.
pub(super) fn headers(
    chain: &ChainView,
    locator: &[BlockId],
    target: BlockId,
) -> Result<Vec<Header>, StorageError> {
    let Some(target) = chain.find_valid(target)? else { return Ok(Vec::new()) };
    let at = |height| chain.ancestor(&target, height);

    let mut start = 0;
    for id in locator {
        if let Some(entry) = chain.find(*id)?
            && entry.height > start
            && at(entry.height)? == Some(entry)
        {
            start = entry.height;
        }
    }
    let entries = (start + 1..=target.height).take(MAX_ITEMS).filter_map(|h| at(h).transpose());
    entries.map(|entry| chain.store().header(&entry?)).collect()
}

/// The requested blocks, up to the first that is unknown or does not fit in the reply.
pub(super) fn blocks(chain: &ChainView, ids: &[BlockId]) -> Result<Vec<Vec<u8>>, StorageError> {
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    for id in ids {
        let Some(entry) = chain.find_valid(*id)?.filter(|entry| entry.height > 0) else { break };
        let block = chain.store().raw_block(&entry)?;
        bytes += block.len();
        if bytes > MAX_REPLY {
            break;
        }
        blocks.push(block);
    }
    Ok(blocks)
}

pub(super) fn located(chain: &ChainView, ids: Vec<BlockId>) -> Result<Vec<BlockId>, StorageError> {
    let found = ids.into_iter().filter_map(|id| chain.find_valid(id).transpose());
    found.map(|entry| Ok(entry?.id)).collect()
}
