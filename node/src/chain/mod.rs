//! The block tree and its best chain. It has no clock and no threads of its own: time is passed in.
//!
//! Every block enters a side branch first ([`admit`]). Then [`select`] asks consensus for the best
//! chain, and [`switch`] moves there in steps of bounded size, each one atomic write. A branch that
//! is too far away for one step must first prove valid in the background ([`rivals`]).
//! After a [`StorageError`] memory may be ahead of the store, so the chain must be reopened.

mod admit;
mod bitcoin;
mod branch;
mod checkpoints;
mod finality;
mod open;
mod replay;
mod rivals;
mod select;
mod side;
mod switch;
#[cfg(test)]
mod tests;
mod trim;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Evidence, Network, SealedBlock, SignatureCache, StateView,
    StorageError, Violation,
};

use self::admit::Condemned;
pub(crate) use self::admit::{Refusal, Results};
pub(crate) use self::bitcoin::{BitcoinBlock, BitcoinView, Feed, Posted, Standing};
pub(crate) use self::checkpoints::Resolved;
use self::finality::Marks;
pub(crate) use self::rivals::PendingHistory;
use self::rivals::Rivals;
use self::side::SideTree;
use crate::store::Store;

/// The chain of one node.
pub(crate) struct Chain {
    network: Network,
    store: Arc<Store>,
    cache: Arc<SignatureCache>,
    tip: BlockIndexEntry,
    marks: Marks,
    side: SideTree,
    rivals: Rivals,
    /// How much one step may read.
    step_bytes: usize,
    /// See [`Self::spare`].
    spared: HashSet<BlockId>,
    condemned: Condemned,
    bitcoin: BitcoinView,
    /// The blocks that checkpoints on Bitcoin name, with their links while they are active.
    named: HashMap<BlockId, Option<BlockIndexEntry>>,
    /// The height of a final block whose Bitcoin reference is off the best chain.
    lost_reference: Option<u64>,
    /// Whether the pin lies off the firm history.
    pin_conflict: bool,
}

/// What a call did to the chain.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    /// How many blocks left the active chain. The store keeps what they held for the mempool.
    pub disconnected: u64,
    /// The blocks that joined it in the last step, lowest first.
    pub connected: Vec<SealedBlock>,
    /// Whether others joined it in earlier steps.
    pub abridged: bool,
    /// The blocks that were replayed and failed, whenever they had arrived.
    pub invalid: Vec<(BlockId, Violation)>,
    /// Pairs of headers that one pool signed for one slot.
    pub evidence: Vec<Evidence>,
}

impl Chain {
    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    pub(crate) fn store(&self) -> &Arc<Store> {
        &self.store
    }

    /// The state at the tip.
    pub(crate) fn state(&self) -> &dyn StateView {
        &*self.store
    }

    pub(crate) fn signature_cache(&self) -> &Arc<SignatureCache> {
        &self.cache
    }

    pub(crate) fn bitcoin(&self) -> &BitcoinView {
        &self.bitcoin
    }

    pub(crate) fn tip(&self) -> BlockIndexEntry {
        self.tip
    }

    pub(crate) fn final_height(&self) -> u64 {
        self.marks.final_height
    }

    pub(crate) fn firm_height(&self) -> u64 {
        self.marks.firm_height
    }

    /// The height of a final block whose Bitcoin reference is gone. The chain stands still.
    pub(crate) fn lost_reference(&self) -> Option<u64> {
        self.lost_reference
    }

    /// Whether checkpoints, or slot order, favour a history that a firm block contradicts.
    pub(crate) fn pin_conflict(&self) -> bool {
        self.pin_conflict
    }

    /// The active chain's block at `height`.
    pub(crate) fn active_at(&self, height: u64) -> Result<Option<BlockIndexEntry>, StorageError> {
        (height <= self.tip.height).then(|| self.link_at(height)).transpose()
    }

    /// A block, if it is on the active chain.
    pub(crate) fn find_active(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        if id == self.tip.id {
            return Ok(Some(self.tip));
        }
        self.store.height_of(id)?.map(|height| self.link_at(height)).transpose()
    }

    /// A block on any branch. The store has its body, unless it is genesis.
    pub(crate) fn find(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        self.side.get(id).map_or_else(|| self.find_active(id), |block| Ok(Some(block.link)))
    }

    /// Whether [`Self::find`] would find it.
    pub(crate) fn holds(&self, id: BlockId) -> Result<bool, StorageError> {
        Ok(id == self.tip.id || self.side.get(id).is_some() || self.store.height_of(id)?.is_some())
    }

    /// A block on any branch, if it has passed every rule.
    pub(crate) fn find_valid(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        match self.side.get(id) {
            Some(block) => Ok(block.valid.then_some(block.link)),
            None => self.find_active(id),
        }
    }

    /// Whether a block is on a side branch, and not known to be valid.
    pub(crate) fn is_unproven(&self, id: BlockId) -> bool {
        self.side.get(id).is_some_and(|block| !block.valid)
    }

    /// The block at `height` on the way from genesis to a block of any branch.
    pub(crate) fn ancestor(
        &self,
        of: &BlockIndexEntry,
        height: u64,
    ) -> Result<Option<BlockIndexEntry>, StorageError> {
        if height > of.height {
            return Ok(None);
        }
        let side = self.side.branch_to(of.id).and_then(|branch| branch.block(height));
        side.map_or_else(|| self.active_at(height), |block| Ok(Some(block.link)))
    }

    /// The blocks off the active chain and how each stands with Bitcoin, lowest first.
    pub(crate) fn side_blocks(&self) -> Vec<(BlockIndexEntry, Standing)> {
        self.side.standings(Standing::Selectable, self.top())
    }

    /// The height of the last active block that is not suspended.
    fn top(&self) -> u64 {
        self.lost_reference.map_or(self.tip.height, |lost| lost - 1)
    }

    /// The first active block that passes a test which, once true, stays true up to the tip.
    fn first_active(
        &self,
        test: impl Fn(&BlockIndexEntry) -> bool,
    ) -> Result<Option<BlockIndexEntry>, StorageError> {
        if !test(&self.tip) {
            return Ok(None);
        }
        let (mut low, mut found) = (0, self.tip);
        while low < found.height {
            let middle = self.link_at(u64::midpoint(low, found.height))?;
            if test(&middle) {
                found = middle;
            } else {
                low = middle.next_height();
            }
        }
        Ok(Some(found))
    }

    fn link_at(&self, height: u64) -> Result<BlockIndexEntry, StorageError> {
        if height == self.tip.height { Ok(self.tip) } else { Ok(self.store.active(height)?.link) }
    }
}
