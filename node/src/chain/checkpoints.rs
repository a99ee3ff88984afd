//! Matching the checkpoints on Bitcoin with the blocks that they name (protocol section 8).

use pulsar_consensus::{BlockId, BlockIndexEntry, Checkpoint, ConfirmedCheckpoint, StorageError};

use super::{Chain, Posted};

/// What the node makes of a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resolved {
    pub posted: Posted,
    /// The block that it names, if the node has it at that height.
    pub link: Option<BlockIndexEntry>,
    pub active: bool,
    pub counts: bool,
}

impl Chain {
    /// Every checkpoint on Bitcoin's best chain, in Bitcoin's order.
    pub(crate) fn checkpoints(
        &self,
    ) -> impl DoubleEndedIterator<Item = Resolved> + ExactSizeIterator {
        self.bitcoin.posted().iter().map(move |posted| {
            let Checkpoint { height, block } = posted.stamp.checkpoint;
            let active = self.named.get(&block).copied().flatten();
            let side = self.side.branch_to(block);
            let link = active
                .or(side.as_ref().map(|side| side.last.link))
                .filter(|link| link.height == height);
            let usable = match side {
                Some(side) => side.last.valid && height < side.cutoffs(self.top()).waiting,
                None => self.lost_reference.is_none_or(|lost| height < lost),
            };
            let counts = usable
                && self.bitcoin.is_confirmed(posted)
                && link.is_some_and(|link| posted.stamp.vouches_for(&link));
            Resolved { posted: *posted, link, active: active.is_some() && link.is_some(), counts }
        })
    }

    /// The confirmed checkpoints whose blocks the node has not seen, or has yet to validate in the
    /// background, in Bitcoin's order.
    pub(crate) fn unresolved_checkpoints(&self) -> impl DoubleEndedIterator<Item = Checkpoint> {
        self.bitcoin.stamps().map(|stamp| stamp.checkpoint).filter(
            |&Checkpoint { block, .. }| match self.side.branch_to(block) {
                Some(branch) => self.rivals.contains(&branch),
                None => !self.is_named_and_active(block) && self.condemnation(block).is_none(),
            },
        )
    }

    /// The stamps that name a block which the node has, so that junk costs selection no reads.
    pub(super) fn resolved_stamps(&self) -> impl Iterator<Item = ConfirmedCheckpoint> {
        self.bitcoin.stamps().filter(|stamp| {
            let block = stamp.checkpoint.block;
            self.is_named_and_active(block) || self.side.get(block).is_some()
        })
    }

    fn is_named_and_active(&self, block: BlockId) -> bool {
        matches!(self.named.get(&block), Some(Some(_)))
    }

    /// Looks up the blocks that are named above this Bitcoin height.
    pub(super) fn resolve_checkpoints(&mut self, above: u32) -> Result<(), StorageError> {
        let new =
            self.bitcoin.posted().iter().rev().take_while(|posted| posted.block.height > above);
        for id in new.map(|posted| posted.stamp.checkpoint.block) {
            self.named.insert(id, self.find_active(id)?);
        }
        Ok(())
    }
}
