//! Who offered the side blocks that have yet to be validated. One may prove invalid long after its
//! peer has named another tip, or has hung up.

use std::collections::BTreeMap;

use pulsar_consensus::{BlockId, Violation};

use super::PeerKey;
use crate::chain::Chain;

/// Blocks that the chain has dropped or validated are forgotten whenever the list has doubled.
const LEAST_REVIEWED: usize = 1_000;

#[derive(Default)]
pub(super) struct Blame {
    offered: BTreeMap<PeerKey, Vec<BlockId>>,
    /// The blocks that the last review kept, and those added since.
    kept: usize,
    added: usize,
    /// The chain's count of invalid blocks at the last review.
    condemnations: u64,
}

impl Blame {
    pub(super) fn record(&mut self, peer: PeerKey, blocks: Vec<BlockId>) {
        if !blocks.is_empty() {
            self.added += blocks.len();
            self.offered.entry(peer).or_default().extend(blocks);
        }
    }

    pub(super) fn concerns(&self, peer: PeerKey) -> bool {
        self.offered.contains_key(&peer)
    }

    /// Returns the peers whose blocks have proved invalid, each only once.
    pub(super) fn review(&mut self, chain: &Chain) -> Vec<(PeerKey, Violation)> {
        let mut culprits = Vec::new();
        let before = std::mem::replace(&mut self.condemnations, chain.condemnations());
        if before == self.condemnations && self.added < self.kept.max(LEAST_REVIEWED) {
            return culprits;
        }
        self.offered.retain(|&peer, blocks| {
            let violation = blocks.iter().find_map(|id| chain.condemnation(*id));
            culprits.extend(violation.map(|violation| (peer, violation.clone())));
            blocks.retain(|id| chain.is_unproven(*id));
            violation.is_none() && !blocks.is_empty()
        });
        (self.kept, self.added) = (self.offered.values().map(Vec::len).sum(), 0);
        culprits
    }
}
