//! Remembers which peer offered each side block that is not yet validated. Such a block may prove
//! invalid long after its peer has announced another tip or has disconnected.

use std::collections::BTreeMap;

use pulsar_consensus::{BlockId, Violation};

use super::action::PeerKey;
use crate::chain::ChainView;

/// A review forgets the blocks that the chain has dropped or validated. Unless a block has proved
/// invalid, it runs only once the list has doubled and has grown by at least this much.
const MIN_BLOCKS_BETWEEN_REVIEWS: usize = 1_000;

#[derive(Default)]
pub(super) struct BlockSources {
    offered: BTreeMap<PeerKey, Vec<BlockId>>,
    /// How many blocks the last review kept, and how many were added since.
    kept: usize,
    added: usize,
    /// The chain's count of invalid blocks at the last review.
    invalid_blocks: u64,
}

impl BlockSources {
    /// `invalid_count` is the chain's count of invalid blocks before it was given these. One of
    /// them may have proved invalid since, even before the last review.
    pub(super) fn record(&mut self, peer: PeerKey, blocks: Vec<BlockId>, invalid_count: u64) {
        if !blocks.is_empty() {
            self.invalid_blocks = self.invalid_blocks.min(invalid_count);
            self.added += blocks.len();
            self.offered.entry(peer).or_default().extend(blocks);
        }
    }

    pub(super) fn contains(&self, peer: PeerKey) -> bool {
        self.offered.contains_key(&peer)
    }

    /// Returns the peers whose blocks have proved invalid, each only once.
    pub(super) fn review(&mut self, chain: &ChainView) -> Vec<(PeerKey, Violation)> {
        let mut offenders = Vec::new();
        let before = std::mem::replace(&mut self.invalid_blocks, chain.invalid_count());
        if before == self.invalid_blocks && self.added < self.kept.max(MIN_BLOCKS_BETWEEN_REVIEWS) {
            return offenders;
        }
        self.offered.retain(|&peer, blocks| {
            let violation = blocks.iter().find_map(|id| chain.known_violation(*id));
            offenders.extend(violation.map(|violation| (peer, violation.clone())));
            blocks.retain(|id| chain.is_unproven(*id));
            violation.is_none() && !blocks.is_empty()
        });
        (self.kept, self.added) = (self.offered.values().map(Vec::len).sum(), 0);
        offenders
    }
}
