//! Answering requests for headers and blocks. Only what has been validated in full is given out.

use pulsar_consensus::{BlockId, Header, StorageError};

use crate::chain::Chain;
use crate::net::wire::{MAX_ITEMS, MAX_REPLY};

/// The way to `target`, after the highest block of `locator` that lies on it, or after genesis.
pub(super) fn headers(
    chain: &Chain,
    locator: &[BlockId],
    target: BlockId,
) -> Result<Vec<Header>, StorageError> {
    let Some(target) = chain.find_valid(target)? else { return Ok(Vec::new()) };
    let at = |height| chain.ancestor(&target, height);

    let mut start = 0;
    for id in locator {
        if let Some(link) = chain.find(*id)?
            && link.height > start
            && at(link.height)? == Some(link)
        {
            start = link.height;
        }
    }
    let links = (start + 1..=target.height).take(MAX_ITEMS).filter_map(|h| at(h).transpose());
    links.map(|link| chain.store().header(&link?)).collect()
}

/// The blocks up to the first that is unknown, or that would overfill the reply.
pub(super) fn blocks(chain: &Chain, ids: &[BlockId]) -> Result<Vec<Vec<u8>>, StorageError> {
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    for id in ids {
        let Some(link) = chain.find_valid(*id)?.filter(|link| link.height > 0) else { break };
        let block = chain.store().raw_block(&link)?;
        bytes += block.len();
        if bytes > MAX_REPLY {
            break;
        }
        blocks.push(block);
    }
    Ok(blocks)
}

pub(super) fn located(chain: &Chain, ids: Vec<BlockId>) -> Result<Vec<BlockId>, StorageError> {
    let found = ids.into_iter().filter_map(|id| chain.find_valid(id).transpose());
    found.map(|link| Ok(link?.id)).collect()
}
