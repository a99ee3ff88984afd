//! Matching the checkpoints on Bitcoin with the blocks that they name (protocol section 8).

use pulsar_consensus::{BlockIndexEntry, Checkpoint, ConfirmedCheckpoint, SideBranch};

use super::bitcoin::PostedCheckpoint;
use super::branch::Branch;
use super::view::ChainView;

/// A checkpoint, and what the node knows of the block that it names.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ResolvedCheckpoint {
    pub posted: PostedCheckpoint,
    /// The block that it names, if the node has it at that height.
    pub entry: Option<BlockIndexEntry>,
    /// Whether that block is on the active chain.
    pub active: bool,
    /// Whether fork choice takes the checkpoint into account.
    pub counts: bool,
}

/// A branch that is still being validated, and that would replace final blocks or that a hard
/// checkpoint names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PendingHistory {
    /// The height of the last block that it shares with the active chain.
    pub fork: u64,
    /// Whether a checkpoint favours it, so that it would win if it proved valid. Otherwise only a
    /// peer has claimed it.
    pub is_checkpointed: bool,
}

impl ChainView {
    /// Every checkpoint on Bitcoin's best chain, in Bitcoin's order.
    pub(crate) fn checkpoints(
        &self,
    ) -> impl DoubleEndedIterator<Item = ResolvedCheckpoint> + ExactSizeIterator {
        self.bitcoin.posted().iter().map(|posted| self.resolve(posted))
    }

    /// The checkpoints that vouch for a block of the active chain, highest block first.
    pub(crate) fn active_checkpoints(&self) -> impl Iterator<Item = ResolvedCheckpoint> {
        let posted =
            self.checkpoints.on_active_chain().filter_map(|n| self.bitcoin.posted().get(n));
        posted.map(|posted| self.resolve(posted)).filter(|resolved| {
            resolved.entry.is_some_and(|entry| resolved.posted.confirmed.vouches_for(&entry))
        })
    }

    /// The confirmed checkpoints whose blocks the node has not seen, or has yet to validate in the
    /// background.
    pub(crate) fn unresolved_checkpoints(&self) -> impl Iterator<Item = Checkpoint> {
        let posted =
            self.checkpoints.off_active_chain().filter_map(|n| self.bitcoin.posted().get(n));
        let confirmed = posted.filter(|posted| self.bitcoin.is_confirmed(posted));
        confirmed.map(|posted| posted.confirmed.checkpoint).filter(|named| {
            match self.side.branch_to(named.block) {
                Some(branch) => self.rivals.contains(&branch),
                None => self.known_violation(named.block).is_none(),
            }
        })
    }

    /// The rival history that the operator should know of. One with a checkpoint is preferred.
    pub(crate) fn pending_history(&self) -> Option<PendingHistory> {
        let max_reorg = self.network.parameters().max_reorg;
        let branches = self.rivals.wanted().iter().filter_map(|end| self.side.branch_to(end.block));
        let describe = |branch: Branch| {
            let fork = branch.fork_height();
            let is_deep = fork < self.finality.final_height;
            // Only a hard checkpoint overrules firmness.
            let could_win = fork >= self.finality.firm_height;
            let is_pinning = |confirmed: ConfirmedCheckpoint| {
                let entry = branch.at(confirmed.checkpoint.height);
                entry.is_some_and(|entry| {
                    confirmed.vouches_for(&entry) && entry.height - fork > max_reorg
                })
            };
            let is_checkpointed =
                self.network.file().checkpoints.iter().any(|c| branch.contains(*c))
                    || (is_deep
                        && could_win
                        && self.bitcoin.confirmed_checkpoints().any(is_pinning));
            (is_deep || is_checkpointed).then_some(PendingHistory { fork, is_checkpointed })
        };
        branches.filter_map(describe).min_by_key(|history| !history.is_checkpointed)
    }

    /// The confirmed checkpoints that name a block which the node has, in Bitcoin's order. Anyone
    /// can post others, and leaving them out here saves fork choice from reading the store for
    /// each.
    pub(super) fn known_checkpoints(&self) -> impl Iterator<Item = ConfirmedCheckpoint> {
        self.bitcoin.confirmed_checkpoints().filter(|confirmed| {
            let block = confirmed.checkpoint.block;
            self.checkpoints.active(block).is_some() || self.side.get(block).is_some()
        })
    }

    fn resolve(&self, posted: &PostedCheckpoint) -> ResolvedCheckpoint {
        let Checkpoint { height, block } = posted.confirmed.checkpoint;
        let (active, side) = (self.checkpoints.active(block), self.side.branch_to(block));
        let entry = active.or(side.as_ref().map(|side| side.last.entry));
        let entry = entry.filter(|entry| entry.height == height);
        let usable = match side {
            Some(side) => side.last.valid && height < side.cutoffs(self.top()).waiting,
            None => self.lost_reference.is_none_or(|lost| height < lost),
        };
        let counts = usable
            && self.bitcoin.is_confirmed(posted)
            && entry.is_some_and(|entry| posted.confirmed.vouches_for(&entry));
        let active = active.is_some() && entry.is_some();
        ResolvedCheckpoint { posted: *posted, entry, active, counts }
    }
}
