//! Moving the tip to another block, in steps of bounded size.
//!
//! Each step is one atomic write that leaves a valid chain. A switch needs no record of its own to
//! survive a crash: the branch that it was heading for is stored as valid, and still wins when the
//! chain is reopened. No call returns between two steps, and a view is published only between
//! calls, so readers see the old chain until the whole switch is done.

use pulsar_consensus::{
    Block, BlockIndexEntry, Changes, ConnectedBlock, OutPoint, Output, SideBranch, StorageError,
    encoded_len,
};
use rayon::prelude::*;

use super::bitcoin::Feed;
use super::prune::KEPT_EPOCHS;
use super::replay::{Budget, PendingState};
use super::{Chain, ChainUpdate};
use crate::store::{Batch, Table};

/// A block counts as witnessed if it is connected within this many spacings of its slot (section
/// 8).
const WITNESS_SPACINGS: u64 = 10;

/// The next part of the way from the tip to another block. Nothing has been changed yet.
pub(super) struct Step {
    /// The height of the last block that stays once all steps are taken.
    fork: u64,
    /// Highest first.
    disconnect: Vec<DisconnectedBlock>,
    /// The last block that stays in this step.
    base: BlockIndexEntry,
    connect: Vec<BlockIndexEntry>,
    /// What takes the stored state back to `base`.
    changes: Changes,
    /// Whether this step reaches the target.
    pub is_last: bool,
}

struct DisconnectedBlock {
    entry: BlockIndexEntry,
    block: Block,
    payouts: Vec<(OutPoint, Output)>,
}

impl Chain {
    /// Makes a block the tip, or returns false if a block on the way is invalid. The last step is
    /// left in `batch`, so the store is behind the tip until the caller has written that.
    pub(super) fn move_to(
        &mut self,
        target: &BlockIndexEntry,
        batch: &mut Batch,
        update: &mut ChainUpdate,
        now: u64,
    ) -> Result<bool, StorageError> {
        loop {
            let step = self.step_towards(target)?;
            let is_last = step.is_last;
            if !self.take_step(step, batch, update, now)? {
                return Ok(false);
            }
            if is_last {
                return Ok(true);
            }
            self.commit_step(batch, update)?;
            tracing::info!(self.tip.height, target.height, "switching chains");
        }
    }

    /// Starts to write a step that is not the last of its call, and frees its blocks.
    pub(super) fn commit_step(
        &mut self,
        batch: &mut Batch,
        update: &mut ChainUpdate,
    ) -> Result<(), StorageError> {
        update.has_earlier_steps |= !std::mem::take(&mut update.connected).is_empty();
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
            disconnect.push(DisconnectedBlock { entry: base, block, payouts: undo.payouts });
            base = self.entry_at(base.height - 1)?;
        }
        let connect = branch.map_or_else(Vec::new, |b| self.next_blocks(&b, fork, budget));
        let is_last = connect.last().unwrap_or(&base).id == target.id;
        Ok(Step { fork, disconnect, base, connect, changes, is_last })
    }

    /// Learns whether the blocks of a step are valid, and leaves the tip where it is.
    pub(super) fn try_step(&mut self, step: Step, batch: &mut Batch) -> Result<(), StorageError> {
        let store = self.store.clone();
        let mut state = self.pending_state(&store, step.changes)?;
        self.replay(&step.connect, &mut state, batch).map(drop)
    }

    /// Takes a step, unless one of its blocks is invalid. The store is behind the tip until `batch`
    /// is written, and must not be read before then.
    pub(super) fn take_step(
        &mut self,
        Step { fork, disconnect, base, connect, changes, .. }: Step,
        batch: &mut Batch,
        update: &mut ChainUpdate,
        now: u64,
    ) -> Result<bool, StorageError> {
        let store = self.store.clone();
        let mut state = self.pending_state(&store, changes)?;
        let Some(connect) = self.replay(&connect, &mut state, batch)? else {
            return Ok(false);
        };
        let PendingState { changes, sums, .. } = state;
        let is_move = !connect.is_empty() || !disconnect.is_empty();

        for DisconnectedBlock { entry, block, payouts } in disconnect {
            batch.disconnect(&entry, &block, &payouts);
            self.view.side.insert_disconnected(entry, encoded_len(&block), &self.view.bitcoin);
            self.view.checkpoints.set_active(entry.id, None);
            update.disconnected += 1;
            // The old branch is too long to keep as a side branch, so its highest blocks are
            // dropped now, and do not fill memory until the last step.
            if entry.height - fork > self.max_side_blocks() {
                self.view.side.remove_from(&entry, batch);
            }
        }
        self.view.rivals.follow_reorg(base.height);

        let parameters = self.view.network.parameters();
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

        self.view.tip = base;
        for (entry, block, rows) in blocks {
            batch.append(rows);
            self.view.side.promote(&entry, batch);
            self.view.checkpoints.set_active(entry.id, Some(entry));
            self.view.tip = entry;
            update.connected.push(block);
            // One more is kept than is served, since a reorg can bring an epoch back.
            let expired = entry.height.checked_sub((KEPT_EPOCHS + 1) * parameters.epoch);
            if let Some(height) = expired.filter(|&height| self.view.network.commits_at(height)) {
                batch.delete(Table::Manifests, &height.to_be_bytes());
            }
        }
        if let Some(sums) = sums.filter(|_| is_move) {
            batch.change_sums(&store, sums, self.view.tip.id)?;
        }
        // Blocks that later steps will disconnect must not be stored as final, so while any remain
        // the chain counts as ending at the fork.
        let height = if base.height > fork { fork } else { self.tip.height };
        self.view.finality.follow(fork, height, parameters);
        Ok(true)
    }
}
