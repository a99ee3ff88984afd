//! The chain at one moment, and the questions that it answers.

use std::sync::Arc;

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Changes, Header, Network, SignatureCache, StateView, StorageError,
    TxId, Violation, speaks_for_pool,
};

use super::bitcoin::{BitcoinView, ReferenceStatus};
use super::checkpoint_index::CheckpointIndex;
use super::finality::{DeepFork, FinalityHeights};
use super::invalid::InvalidBlocks;
use super::rivals::Rivals;
use super::side::SideTree;
use crate::store::{History, Snapshot, Table};

/// The tip counts as old once this many block spacings have passed since its slot.
const OLD_TIP_SPACINGS: u64 = 10;

/// What checked headers say of a history that the chain cannot reach by undoing blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HeaderVerdict {
    /// The height after which the better chain leaves the active one, while it is being loaded.
    pub loading_from: Option<u64>,
    /// Whether such a history is pinned, but conflicts with a firm block.
    pub conflicts_with_firm: bool,
}

/// All that the node knows of blocks and of Bitcoin, with the store as it was at the same moment.
///
/// Its large collections are persistent, so a clone shares their memory and costs the same however
/// long the chain is. Later changes to the chain do not show in the clone.
#[derive(Clone)]
pub(crate) struct ChainView {
    pub(super) network: Network,
    pub(super) store: Snapshot,
    pub(super) cache: Arc<SignatureCache>,
    pub(super) tip: BlockIndexEntry,
    pub(super) finality: FinalityHeights,
    pub(super) side: SideTree,
    pub(super) rivals: Rivals,
    pub(super) invalid: InvalidBlocks,
    pub(super) bitcoin: BitcoinView,
    pub(super) checkpoints: CheckpointIndex,
    /// See [`Self::lost_reference`].
    pub(super) lost_reference: Option<u64>,
    /// See [`Self::pin_conflict`].
    pub(super) pin_conflict: bool,
    pub(super) history: History,
    /// Whether old blocks are to be deleted.
    pub(super) prunes: bool,
    /// See [`Self::unsettled_fork`]. Lowest first.
    pub(super) deep_forks: Vec<DeepFork>,
    pub(super) header_verdict: HeaderVerdict,
    /// See [`Self::broken_checkpoint`].
    pub(super) broken_checkpoint: Option<u64>,
}

impl ChainView {
    pub(crate) fn network(&self) -> &Network {
        &self.network
    }

    pub(crate) fn store(&self) -> &Snapshot {
        &self.store
    }

    /// The state at the tip.
    pub(crate) fn state(&self) -> &dyn StateView {
        &self.store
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

    /// Whether the tip is so old that the node may be behind its peers.
    pub(crate) fn has_old_tip(&self, now: u64) -> bool {
        now.saturating_sub(self.tip.slot)
            > OLD_TIP_SPACINGS * self.network.parameters().block_spacing
    }

    pub(crate) fn final_height(&self) -> u64 {
        self.finality.final_height
    }

    pub(crate) fn firm_height(&self) -> u64 {
        self.finality.firm_height
    }

    /// The height of a final block whose reference has left Bitcoin's best chain. While there is
    /// one, the tip does not move.
    pub(crate) fn lost_reference(&self) -> Option<u64> {
        self.lost_reference
    }

    /// Whether checkpoints, or the order of slots, favour a history that conflicts with a firm
    /// block. The node then keeps its own history.
    pub(crate) fn pin_conflict(&self) -> bool {
        self.pin_conflict || self.header_verdict.conflicts_with_firm
    }

    /// The lowest height whose block the node has.
    pub(crate) fn history_from(&self) -> u64 {
        self.history.from
    }

    /// The height of a hard checkpoint that the active chain breaks, below the blocks that could be
    /// undone. The node keeps that chain only until it has loaded the right one.
    pub(crate) fn broken_checkpoint(&self) -> Option<u64> {
        self.broken_checkpoint
    }

    /// The active blocks below this height break no hard checkpoint. No others are served or built
    /// on.
    pub(crate) fn sound_below(&self) -> u64 {
        self.broken_checkpoint.unwrap_or(u64::MAX)
    }

    /// The height after which a better chain, which is being loaded from a snapshot, leaves this one.
    pub(crate) fn loading_from(&self) -> Option<u64> {
        self.header_verdict.loading_from
    }

    /// The active chain's block at `height`.
    pub(crate) fn active_at(&self, height: u64) -> Result<Option<BlockIndexEntry>, StorageError> {
        (height <= self.tip.height).then(|| self.entry_at(height)).transpose()
    }

    /// A block, if it is on the active chain.
    pub(crate) fn find_active(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        if id == self.tip.id {
            return Ok(Some(self.tip));
        }
        self.store.height_of(id)?.map(|height| self.entry_at(height)).transpose()
    }

    /// A block on any branch. The store has its body from [`Self::history_from`] on.
    pub(crate) fn find(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        self.side.get(id).map_or_else(|| self.find_active(id), |block| Ok(Some(block.entry)))
    }

    /// Whether [`Self::find`] would find it.
    pub(crate) fn holds(&self, id: BlockId) -> Result<bool, StorageError> {
        Ok(id == self.tip.id || self.side.get(id).is_some() || self.store.height_of(id)?.is_some())
    }

    /// A block on any branch, if it has passed every rule.
    pub(crate) fn find_valid(&self, id: BlockId) -> Result<Option<BlockIndexEntry>, StorageError> {
        match self.side.get(id) {
            Some(block) => Ok(block.valid.then_some(block.entry)),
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
        side.map_or_else(|| self.active_at(height), |block| Ok(Some(block.entry)))
    }

    /// Whether a block of the active chain that is not pruned has this transaction.
    pub(crate) fn is_confirmed(&self, txid: TxId) -> Result<bool, StorageError> {
        Ok(self.store.get_raw(Table::Transactions, &txid)?.is_some())
    }

    /// The rule that a block, or one of its ancestors, is known to break.
    pub(crate) fn known_violation(&self, id: BlockId) -> Option<&Violation> {
        self.invalid.get(id)
    }

    /// How many blocks have been found invalid since the chain was opened.
    pub(crate) fn invalid_count(&self) -> u64 {
        self.invalid.total()
    }

    /// Whether a side branch is waiting to be validated in the background.
    pub(crate) fn has_rivals(&self) -> bool {
        self.rivals.targets().next().is_some()
    }

    /// The known headers that the same pool signed for the same slot. A header whose certificate is
    /// revoked, or is not from the pool's owner, is left out. Otherwise anyone could forge two of
    /// them, and the pool's real block would be refused as the third.
    pub(crate) fn in_same_slot(&self, header: &Header) -> Result<Vec<Header>, StorageError> {
        let active = self.first_active(|entry| entry.slot >= header.slot)?;
        let active =
            active.filter(|entry| (entry.pool, entry.slot) == (Some(header.pool), header.slot));
        let side = self.side.in_slot(header.pool, header.slot).map(|block| block.entry);
        let mut headers = Vec::new();
        for entry in active.into_iter().chain(side) {
            let known = self.header(&entry)?;
            headers.extend(speaks_for_pool(self.state(), &known)?.then_some(known));
        }
        Ok(headers)
    }

    /// The last active block before `slot`, and the changes that take the state back to it. It
    /// reads the undo record of every later block, so call it only for the present slot.
    pub(crate) fn state_before(
        &self,
        slot: u64,
    ) -> Result<(BlockIndexEntry, Changes), StorageError> {
        let too_late = self.first_active(|entry| entry.slot >= slot)?;
        let height = too_late.map_or(self.tip.height, |entry| entry.height.saturating_sub(1));
        let height = height.max(self.history.from - 1);
        let mut changes = Changes::default();
        for undone in (height + 1..=self.tip.height).rev() {
            changes.extend(self.store.undo(undone)?.state);
        }
        Ok((self.entry_at(height)?, changes))
    }

    /// The side blocks whose Bitcoin reference is not known or not confirmed yet, lowest first.
    pub(crate) fn waiting_blocks(&self) -> impl Iterator<Item = BlockIndexEntry> + use<> {
        let blocks = self.side.statuses(ReferenceStatus::Waiting, self.top()).into_iter();
        blocks.filter(|(_, status)| *status == ReferenceStatus::Waiting).map(|(entry, _)| entry)
    }

    /// The blocks off the active chain, each with the status of its Bitcoin reference, lowest
    /// first.
    pub(crate) fn side_blocks(&self) -> Vec<(BlockIndexEntry, ReferenceStatus)> {
        self.side.statuses(ReferenceStatus::Selectable, self.top())
    }

    /// The height of the last active block that is not suspended.
    pub(super) fn top(&self) -> u64 {
        self.lost_reference.map_or(self.tip.height, |lost| lost - 1)
    }

    /// Finds by binary search the first active block that passes `test`. Every block after that one
    /// must pass it too.
    pub(super) fn first_active(
        &self,
        test: impl Fn(&BlockIndexEntry) -> bool,
    ) -> Result<Option<BlockIndexEntry>, StorageError> {
        if !test(&self.tip) {
            return Ok(None);
        }
        let (mut low, mut found) = (0, self.tip);
        while low < found.height {
            let middle = self.entry_at(u64::midpoint(low, found.height))?;
            if test(&middle) {
                found = middle;
            } else {
                low = middle.next_height();
            }
        }
        Ok(Some(found))
    }

    fn header(&self, entry: &BlockIndexEntry) -> Result<Header, StorageError> {
        self.side
            .unsaved(entry.id)
            .map_or_else(|| self.store.header(entry), |block| Ok(block.header.clone()))
    }

    pub(super) fn entry_at(&self, height: u64) -> Result<BlockIndexEntry, StorageError> {
        if height == self.tip.height { Ok(self.tip) } else { Ok(self.store.active(height)?.entry) }
    }
}
