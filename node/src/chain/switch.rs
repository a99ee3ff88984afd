//! Moving the tip to another block, in steps of bounded size.
//!
//! Each step is one atomic write that leaves a valid chain. A switch needs no record of its own to
//! survive a crash: the branch that it was heading for is stored as valid, and still wins when the
//! chain is reopened. No call returns between two steps, so nothing else sees them.

use std::sync::Arc;

use pulsar_consensus::{
    Block, BlockIndexEntry, Changes, ConnectedBlock, OutPoint, Output, SideBranch, StorageError,
    encoded_len,
};
use rayon::prelude::*;

use super::replay::Budget;
use super::{Chain, Feed, Progress};
use crate::store::Batch;

/// A block connected within this many spacings of its slot was seen live (section 8).
const WITNESS_SPACINGS: u64 = 10;

/// The next part of the way from the tip to another block. Nothing has been changed yet.
pub(super) struct Step {
    /// The height of the last block that stays once all steps are taken.
    fork: u64,
    /// Highest first.
    disconnect: Vec<Leaving>,
    /// The last block that stays in this step.
    base: BlockIndexEntry,
    connect: Vec<BlockIndexEntry>,
    /// What takes the stored state back to `base`.
    changes: Changes,
    /// Whether it goes all the way.
    pub is_last: bool,
}

struct Leaving {
    link: BlockIndexEntry,
    block: Block,
    payouts: Vec<(OutPoint, Output)>,
}

impl Chain {
    /// The last active block before `slot`, and the changes that take the state back to it. Only
    /// for the present slot, which few blocks can have reached.
    pub(crate) fn state_before(
        &self,
        slot: u64,
    ) -> Result<(BlockIndexEntry, Changes), StorageError> {
        let too_late = self.first_active(|link| link.slot >= slot)?;
        let height = too_late.map_or(self.tip.height, |link| link.height.saturating_sub(1));
        let mut changes = Changes::default();
        for undone in (height + 1..=self.tip.height).rev() {
            changes.extend(self.store.undo(undone)?.state);
        }
        Ok((self.link_at(height)?, changes))
    }

    /// Makes a block the tip, and returns false if it stopped at an invalid one. The last step is
    /// left in `batch`, and the store must not be read until that is written.
    pub(super) fn move_to(
        &mut self,
        target: &BlockIndexEntry,
        batch: &mut Batch,
        progress: &mut Progress,
        now: u64,
    ) -> Result<bool, StorageError> {
        loop {
            let step = self.step_towards(target)?;
            let is_last = step.is_last;
            if !self.take_step(step, batch, progress, now)? {
                return Ok(false);
            }
            if is_last {
                return Ok(true);
            }
            self.commit_step(batch, progress)?;
            tracing::info!(self.tip.height, target.height, "switching chains");
        }
    }

    /// Starts to write a step that is not the last of its call, and lets go of its blocks.
    pub(super) fn commit_step(
        &mut self,
        batch: &mut Batch,
        progress: &mut Progress,
    ) -> Result<(), StorageError> {
        progress.abridged |= !std::mem::take(&mut progress.connected).is_empty();
        self.commit_in_background(std::mem::take(batch))
    }

    /// Reads as much of the way to an active or a side block as one step may.
    pub(super) fn step_towards(&self, target: &BlockIndexEntry) -> Result<Step, StorageError> {
        let branch = self.side.branch_to(target.id);
        let fork = branch.as_ref().map_or(target.height, SideBranch::fork_height);
        let (mut budget, mut base) = (Budget(self.step_bytes), self.tip);
        let (mut disconnect, mut changes) = (Vec::new(), Changes::default());
        while base.height > fork && !budget.is_spent() {
            let (block, undo) = (self.store.block(&base)?, self.store.undo(base.height)?);
            budget.spend(encoded_len(&block), undo.state.0.len());
            changes.extend(undo.state);
            disconnect.push(Leaving { link: base, block, payouts: undo.payouts });
            base = self.link_at(base.height - 1)?;
        }
        let connect = branch.map_or_else(Vec::new, |b| self.next_blocks(&b, fork, budget));
        let is_last = connect.last().unwrap_or(&base).id == target.id;
        Ok(Step { fork, disconnect, base, connect, changes, is_last })
    }

    /// Learns whether the blocks of a step are valid, and leaves the tip where it is.
    pub(super) fn try_step(
        &mut self,
        mut step: Step,
        batch: &mut Batch,
        progress: &mut Progress,
    ) -> Result<(), StorageError> {
        let store = Arc::clone(&self.store);
        self.replay(&step.connect, &*store, &mut step.changes, batch, progress).map(drop)
    }

    /// Takes a step, unless one of its blocks is invalid. The store follows when `batch` is
    /// written, and must not be read till then.
    pub(super) fn take_step(
        &mut self,
        Step { fork, disconnect, base, connect, mut changes, .. }: Step,
        batch: &mut Batch,
        progress: &mut Progress,
        now: u64,
    ) -> Result<bool, StorageError> {
        let store = Arc::clone(&self.store);
        let Some(connect) = self.replay(&connect, &*store, &mut changes, batch, progress)? else {
            return Ok(false);
        };

        for Leaving { link, block, payouts } in disconnect {
            batch.disconnect(&link, &block, &payouts);
            self.side.insert_disconnected(link, encoded_len(&block), &self.bitcoin);
            self.named.entry(link.id).and_modify(|active| *active = None);
            progress.disconnected += 1;
            // So long a branch could not be kept, and need not pile up until the last step.
            if link.height - fork > self.max_side_blocks() {
                self.side.remove_from(&link, batch);
            }
        }
        self.rivals.follow_reorg(base.height);

        let parameters = self.network.parameters();
        let is_synced = self.bitcoin.feed == Feed::Synced;
        let rows_of = |connected: ConnectedBlock| {
            let deadline =
                connected.link.slot.saturating_add(WITNESS_SPACINGS * parameters.block_spacing);
            let mut rows = Batch::default();
            rows.connect(&connected, (is_synced && now <= deadline).then_some(now));
            (connected.link, connected.block, rows)
        };
        let (blocks, state_written): (Vec<_>, _) = rayon::join(
            || connect.into_par_iter().map(rows_of).collect(),
            || batch.change_state(&store, changes),
        );
        state_written?;

        self.tip = base;
        for (link, block, rows) in blocks {
            batch.append(rows);
            self.side.promote(&link, batch);
            self.named.entry(link.id).and_modify(|active| *active = Some(link));
            self.tip = link;
            progress.connected.push(block);
        }
        // The blocks that later steps will undo count as gone, so none of them is stored as final.
        let height = if base.height > fork { fork } else { self.tip.height };
        self.marks.follow(fork, height, parameters.max_reorg);
        Ok(true)
    }
}
