//! Moving to the best chain whenever blocks or Bitcoin change (protocol sections 6 to 8).

use std::collections::HashSet;

use pulsar_consensus::{
    BitcoinRef, BlockId, BlockIndexEntry, Checkpoint, ForkChoice, SideBranch, StorageError,
};

use super::bitcoin::{FedBlock, Feed, ReferenceStatus};
use super::branch::{Branch, SideBlock};
use super::trim::Arrival;
use super::{Chain, ChainUpdate};
use crate::store::{Batch, missing};

/// What fork choice asks for next.
enum Choice {
    /// Replay a branch up to this block to learn whether it is valid, then ask again.
    Validate(BlockIndexEntry),
    /// Make this block the tip, if it proves valid.
    Switch(BlockIndexEntry),
    /// No branch is better.
    Stay,
}

/// The blocks that fork choice asked for, and that are left to be validated in the background.
/// Until then, a branch that holds one of them counts only as far as it is known to be valid.
#[derive(Default)]
struct Deferred {
    targets: Vec<Checkpoint>,
    /// The first block of each one's branch.
    roots: Vec<BlockId>,
}

/// The side blocks that a checkpoint names and that are not validated yet. Branches share blocks,
/// and fork choice runs again after each branch that it defers. This remembers what was searched,
/// so that each block is looked at only once.
#[derive(Default)]
struct NamedBlocks {
    seen: HashSet<BlockId>,
    found: Vec<Checkpoint>,
}

impl NamedBlocks {
    fn highest_on<'a>(
        &mut self,
        branch: &Branch<'a>,
        is_named: impl Fn(BlockId) -> bool,
    ) -> Option<&'a SideBlock> {
        let unproven = branch.above(branch.valid_height()).rev().map(|block| block.entry);
        let named = unproven
            .take_while(|entry| self.seen.insert(entry.id))
            .filter(|entry| is_named(entry.id));
        self.found.extend(named.map(|entry| Checkpoint::from(&entry)));
        let on_branch = self.found.iter().filter(|named| branch.contains(**named));
        branch.block(on_branch.map(|named| named.height).max()?)
    }
}

impl Chain {
    /// Replaces the view of Bitcoin above `base`, which the view must contain.
    pub(crate) fn update_bitcoin(
        &mut self,
        base: BitcoinRef,
        blocks: &[impl Clone + Into<FedBlock>],
        now: u64,
    ) -> Result<ChainUpdate, StorageError> {
        let blocks = Vec::from_iter(blocks.iter().cloned().map(Into::into));
        self.mark_unread_blocks(&blocks)?;
        let above_base =
            self.first_active(|entry| entry.bitcoin.is_some_and(|b| b.height > base.height))?;
        if let Some(entry) = above_base {
            self.view.finality.referenced_height =
                self.finality.referenced_height.min(entry.height.saturating_sub(1));
        }
        let mut batch = Batch::default();
        self.unindex_checkpoints_above(base.height);
        self.view.bitcoin.replace_above(base, &blocks, &mut batch);
        self.view.side.follow_bitcoin(&self.view.bitcoin);
        self.index_checkpoints_above(base.height)?;
        self.activate_best_chain(batch, &[], now)
    }

    pub(super) fn unindex_checkpoints_above(&mut self, height: u32) {
        for (position, block) in self.bitcoin.posted_above(height) {
            self.view.checkpoints.remove(position, block);
        }
    }

    /// Adds the checkpoints above a Bitcoin height to the index.
    pub(super) fn index_checkpoints_above(&mut self, height: u32) -> Result<(), StorageError> {
        for (position, block) in self.bitcoin.posted_above(height) {
            let active = self.find_active(block)?;
            self.view.checkpoints.insert(position, block, active);
        }
        Ok(())
    }

    /// Records whether the view of Bitcoin is complete.
    pub(crate) fn set_feed(&mut self, feed: Feed) {
        let before = std::mem::replace(&mut self.view.bitcoin.feed, feed);
        if (before == Feed::Offline) != (feed == Feed::Offline) {
            self.view.side.follow_bitcoin(&self.view.bitcoin);
        }
    }

    /// Moves to the best chain, which [`Self::set_feed`] may have changed.
    pub(crate) fn select(&mut self, now: u64) -> Result<ChainUpdate, StorageError> {
        self.activate_best_chain(Batch::default(), &[], now)
    }

    /// Section 7: the operator gives up the final blocks whose references are gone. It does nothing
    /// if they are pruned.
    pub(crate) fn rewind(&mut self, now: u64) -> Result<ChainUpdate, StorageError> {
        let Some(lost) = self.lost_reference.filter(|&lost| lost >= self.history.from) else {
            return Ok(ChainUpdate::default());
        };
        self.view.finality.retreat_to(lost - 1, self.view.network.parameters());
        self.select(now)
    }

    /// Moves to the best chain, and writes `batch` together with the first step towards it.
    pub(super) fn activate_best_chain(
        &mut self,
        mut batch: Batch,
        arrivals: &[Arrival],
        now: u64,
    ) -> Result<ChainUpdate, StorageError> {
        let mut update = ChainUpdate::default();
        self.advance_firmness(now)?;
        let deferred = self.move_to_best_chain(&mut batch, &mut update, now)?;
        self.schedule_validation(deferred.targets, now)?;
        self.trim(arrivals, &mut batch);
        if update.connected.len() > 1 && update.disconnected == 0 {
            // The node is catching up, so it has more blocks to verify while these are written.
            self.commit_in_background(batch)?;
        } else {
            self.commit(batch)?;
        }
        Ok(update)
    }

    /// Moves to the best of the chains that are known to be valid, or are cheap to check. The last
    /// step is left in `batch`.
    fn move_to_best_chain(
        &mut self,
        batch: &mut Batch,
        update: &mut ChainUpdate,
        now: u64,
    ) -> Result<Deferred, StorageError> {
        let (mut deferred, mut named) = (Deferred::default(), NamedBlocks::default());
        loop {
            // Section 7: if a final block's reference is gone, the node keeps its chain.
            let suspended = self.first_suspended()?;
            let fixed = self.finality.final_height.max(self.history.from - 1);
            self.view.lost_reference = suspended.filter(|&height| height <= fixed);
            if self.lost_reference.is_some() {
                return Ok(deferred);
            }
            let top = suspended.map_or(self.tip.height, |height| height - 1);
            let (target, wins) = match self.choose(top, &deferred, &mut named)? {
                Choice::Validate(entry) => (entry, false),
                Choice::Switch(entry) => (entry, true),
                Choice::Stay => {
                    self.move_to(&self.entry_at(top)?, batch, update, now)?;
                    return Ok(deferred);
                }
            };
            let branch = self.side.branch_to(target.id);
            let branch = branch.ok_or_else(|| missing(format_args!("side block {}", target.id)))?;
            let (root, fork) = (branch.root.entry.id, branch.fork_height());
            // Read now, since the store is behind the tip after a switch.
            let is_deep =
                top.min(target.height).saturating_sub(fork) > self.network.parameters().max_reorg;
            let deep_fork = is_deep.then(|| self.entry_at(fork)).transpose()?;

            // A valid block is never disconnected for a branch that may be invalid. So a branch
            // that is not validated yet is taken only if it extends the tip, or if one atomic step
            // covers the whole switch. Any other is left to the background.
            let has_arrived = if wins && (branch.last.valid || fork == top) {
                self.move_to(&target, batch, update, now)?
            } else {
                let is_near = !self.rivals.contains(&branch);
                let step = is_near.then(|| self.step_towards(&target)).transpose()?;
                match step.filter(|step| step.is_last) {
                    Some(step) if wins => self.take_step(step, batch, update, now)?,
                    Some(step) => self.try_step(step, batch).map(|()| false)?,
                    None => {
                        deferred.roots.push(root);
                        deferred.targets.push(Checkpoint::from(&target));
                        false
                    }
                }
            };
            if has_arrived {
                // The history that was left is a deep rival from now on.
                if let Some(fork) = deep_fork.filter(|fork| self.would_be_unsettled(fork)) {
                    self.view.add_deep_fork(&fork);
                }
                if !deferred.roots.contains(&root) {
                    return Ok(deferred);
                }
                // The rest of that branch now extends the tip.
                self.commit_step(batch, update)?;
                deferred = Deferred::default();
            }
        }
    }

    /// Runs consensus's fork choice, as if the active chain ended at height `top`.
    fn choose(
        &mut self,
        top: u64,
        deferred: &Deferred,
        named: &mut NamedBlocks,
    ) -> Result<Choice, StorageError> {
        let branches = self.side.branches(top).into_iter().filter_map(|branch| {
            let is_deferred = deferred.targets.iter().any(|target| branch.contains(*target));
            let height = if is_deferred { branch.valid_height() } else { u64::MAX };
            branch.up_to(height)
        });
        let branches: Vec<Branch> = branches.collect();
        let outcome = ForkChoice {
            network: &self.network,
            tip: self.entry_at(top)?,
            active: &|height| self.entry_at(height),
            branches: &branches.iter().map(|branch| branch as _).collect::<Vec<_>>(),
            checkpoints: &|| Box::new(self.known_checkpoints()),
            final_height: self.finality.final_height,
            firm_height: self.finality.firm_height,
        }
        .decide()?;
        let winner = outcome.winner.and_then(|index| branches.get(index));

        // A block counts for the pin, or for a checkpoint, only once it is fully valid.
        let proposers = outcome.relies_on.iter();
        let proposers = proposers.filter_map(|&(index, height)| branches.get(index)?.block(height));
        // Anyone can post a checkpoint, so one that names a side block does not make us replay a
        // branch that forks below the final height. Of the named blocks on a branch the highest is
        // taken, because replaying it validates the others too.
        let losers = branches.iter().enumerate().filter(|(index, branch)| {
            Some(*index) != outcome.winner && branch.fork_height() >= self.finality.final_height
        });
        let is_named = |id| self.checkpoints.names(id);
        let named = losers.filter_map(|(_, branch)| named.highest_on(branch, is_named));
        // The winner's blocks are replayed in any case.
        let is_winning =
            |entry: &BlockIndexEntry| winner.is_some_and(|w| w.at(entry.height) == Some(*entry));
        let unproven = proposers.chain(named).find(|b| !b.valid && !is_winning(&b.entry));
        if let Some(block) = unproven {
            return Ok(Choice::Validate(block.entry));
        }
        let choice = winner.map_or(Choice::Stay, |branch| Choice::Switch(branch.last.entry));
        if winner.is_none() {
            match self.unsettled_rival(&branches)? {
                Some((_, proposer)) if !proposer.valid => {
                    return Ok(Choice::Validate(proposer.entry));
                }
                Some((fork, _)) => self.view.add_deep_fork(&fork),
                None => {}
            }
        }
        self.view.pin_conflict = outcome.conflicts_with_firm;
        Ok(choice)
    }

    /// Section 8: a deep rival that a checkpoint could favour unknown to us, with its fork and its
    /// first block that proposes one of its own. It counts only once it is valid that far, or anyone
    /// could hold back firmness and swaps for free.
    fn unsettled_rival(
        &self,
        branches: &[Branch],
    ) -> Result<Option<(BlockIndexEntry, SideBlock)>, StorageError> {
        let max_reorg = self.network.parameters().max_reorg;
        for branch in branches.iter().filter(|b| b.fork_height() < self.finality.final_height) {
            let Some(proposer) = branch.block(branch.fork_height() + max_reorg + 1) else {
                continue;
            };
            let fork = self.entry_at(branch.fork_height())?;
            if self.would_be_unsettled(&fork) {
                return Ok(Some((fork, *proposer)));
            }
        }
        Ok(None)
    }

    /// The height of the first active block whose reference is off Bitcoin's best chain.
    fn first_suspended(&mut self) -> Result<Option<u64>, StorageError> {
        if self.tip.bitcoin.is_none() {
            return Ok(None);
        }
        for height in self.finality.referenced_height + 1..=self.tip.height {
            let reference = self.entry_at(height)?.bitcoin;
            if !reference.is_some_and(|block| self.bitcoin.contains(block)) {
                // Later blocks reference no lower Bitcoin height. So if this reference is beyond
                // the view, theirs are too, and none of them is suspended.
                return Ok((self.bitcoin.status(reference) == ReferenceStatus::Suspended)
                    .then_some(height));
            }
            self.view.finality.referenced_height = height;
        }
        Ok(None)
    }
}
