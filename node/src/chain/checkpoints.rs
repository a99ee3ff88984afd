//! Matching the checkpoints on Bitcoin with the blocks that they name (protocol section 8).

use std::collections::HashSet;

use pulsar_consensus::{Checkpoint, Link, StorageError};

use super::{Chain, Posted, Standing};

/// What the node makes of a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Resolved {
    pub posted: Posted,
    /// The block that it names, if the node has it at that height.
    pub link: Option<Link>,
    pub active: bool,
    pub counts: bool,
}

impl Chain {
    /// Every checkpoint on Bitcoin's best chain, in Bitcoin's order.
    pub(crate) fn checkpoints(
        &self,
    ) -> impl DoubleEndedIterator<Item = Resolved> + ExactSizeIterator {
        let selectable = self.side_blocks().into_iter().filter(|(_, s)| *s == Standing::Selectable);
        let selectable: HashSet<_> = selectable.map(|(link, _)| link.id).collect();
        self.bitcoin.posted().iter().map(move |posted| {
            let Checkpoint { height, block } = posted.stamp.checkpoint;
            let active = self.named.get(&block).copied().flatten();
            let side = self.side.get(block);
            let link = active.or(side.map(|side| side.link)).filter(|link| link.height == height);
            let usable = match side {
                Some(side) => side.valid && selectable.contains(&block),
                None => self.lost_reference.is_none_or(|lost| height < lost),
            };
            let counts = usable
                && self.bitcoin.is_confirmed(posted)
                && link.is_some_and(|link| posted.stamp.vouches_for(&link));
            Resolved { posted: *posted, link, active: active.is_some() && link.is_some(), counts }
        })
    }

    /// The confirmed checkpoints whose blocks the node has not seen, in Bitcoin's order.
    pub(crate) fn unresolved_checkpoints(&self) -> impl DoubleEndedIterator<Item = Checkpoint> {
        self.bitcoin.stamps().map(|stamp| stamp.checkpoint).filter(
            |&Checkpoint { block, .. }| {
                !matches!(self.named.get(&block), Some(Some(_)))
                    && self.side.get(block).is_none()
                    && self.condemnation(block).is_none()
            },
        )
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
