//! Answers requests for headers, blocks and states. Only fully validated blocks are served, and
//! none at or above `end`, the height at which the peer's rules part from ours.

use pulsar_consensus::{BlockId, BlockIndexEntry, Bucket, Header, StorageError, encoded_len};

use crate::chain::{ChainView, Record};
use crate::join::{PAGE_BYTES, RECORD_OVERHEAD};
use crate::net::wire::{MAX_ITEMS, MAX_REPLY, Message};

/// The blocks that lead to `target`, starting after the highest block of `locator` that is an
/// ancestor of it, or after genesis if there is none.
fn entries(
    chain: &ChainView,
    locator: &[BlockId],
    target: BlockId,
    end: u64,
) -> Result<Vec<BlockIndexEntry>, StorageError> {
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
    let heights = (start + 1..end.min(target.next_height())).take(MAX_ITEMS);
    heights.filter_map(|height| at(height).transpose()).collect()
}

/// Headers for a peer that will ask for their blocks, so none if the first is pruned.
pub(super) fn headers(
    chain: &ChainView,
    locator: &[BlockId],
    target: BlockId,
    end: u64,
) -> Result<Vec<Header>, StorageError> {
    let entries = entries(chain, locator, target, end)?;
    let kept = entries.iter().take_while(|entry| entry.height >= chain.history_from());
    kept.map(|entry| chain.store().header(entry)).collect()
}

/// Headers of the active chain with the proofs of their commitments, as many as fit in a reply.
pub(super) fn proven_headers(
    chain: &ChainView,
    locator: &[BlockId],
    target: BlockId,
    end: u64,
) -> Result<Message, StorageError> {
    let (mut headers, mut proofs, mut bytes) = (Vec::new(), Vec::new(), 0);
    for entry in entries(chain, locator, target, end)? {
        let commits = chain.network().commits_at(entry.height);
        if commits && chain.find_active(entry.id)?.is_none() {
            break;
        }
        let header = chain.store().header(&entry)?;
        let proof = commits.then(|| chain.store().commitment(entry.height)).transpose()?;
        bytes += encoded_len(&(&header, &proof));
        if bytes > MAX_REPLY {
            break;
        }
        headers.push(header);
        proofs.extend(proof);
    }
    Ok(Message::ProvenHeaders { headers, proofs })
}

/// The requested blocks, up to the first that is unknown, is pruned or does not fit in the reply.
pub(super) fn blocks(
    chain: &ChainView,
    ids: &[BlockId],
    end: u64,
) -> Result<Vec<Vec<u8>>, StorageError> {
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    for id in ids {
        let Some(entry) = servable(chain, *id, end)?.filter(|entry| entry.height > 0) else {
            break;
        };
        let block = chain.store().raw_block(&entry)?;
        bytes += block.len();
        if bytes > MAX_REPLY {
            break;
        }
        blocks.push(block);
    }
    Ok(blocks)
}

pub(super) fn located(
    chain: &ChainView,
    ids: Vec<BlockId>,
    end: u64,
) -> Result<Vec<BlockId>, StorageError> {
    let found = ids.into_iter().filter_map(|id| servable(chain, id, end).transpose());
    found.map(|entry| Ok(entry?.id)).collect()
}

fn servable(
    chain: &ChainView,
    id: BlockId,
    end: u64,
) -> Result<Option<BlockIndexEntry>, StorageError> {
    Ok(chain.find_valid(id)?.filter(|entry| (chain.history_from()..end).contains(&entry.height)))
}

/// The records of some buckets of the state that a block commits to, until the reply is full.
pub(super) fn buckets(
    chain: &ChainView,
    block: BlockId,
    buckets: &[Bucket],
    after: &[u8],
) -> Result<Vec<Vec<Record>>, StorageError> {
    let Some(state) = chain.committed_state(block)? else { return Ok(Vec::new()) };
    let (mut lists, mut bytes) = (Vec::new(), 0);
    for &bucket in buckets {
        let mut records = Vec::new();
        if bytes <= PAGE_BYTES {
            state.read_bucket(bucket, after, |(key, value)| {
                bytes += (key.len() + value.len()) as u64 + RECORD_OVERHEAD;
                records.push((key, value));
                bytes <= PAGE_BYTES
            })?;
        }
        lists.push(records);
    }
    Ok(lists)
}
