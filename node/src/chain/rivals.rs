//! Validating, in the background, the branches that are too far from the tip for one step.
//!
//! The active chain is not touched until such a branch has proved valid. Its state is built in an
//! overlay on disk instead: first every record that has changed since the fork gets its value at
//! the fork, and then the branch's blocks are applied. Between steps the node goes on as if those
//! blocks had not arrived, so a forgery can neither stall it nor move its tip.

use std::collections::HashSet;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BlockId, BlockIndexEntry, Changes, Checkpoint, ConfirmedCheckpoint, SideBranch, StorageError,
};

use super::branch::Branch;
use super::replay::Budget;
use super::{Chain, Progress};
use crate::store::{Batch, Overlay, Store, Table};

/// One overlay is for forks above the final block, and one for those below it. So an ordinary
/// reorg never waits for a rival history.
const OVERLAYS: usize = 2;

/// The branches that selection wants to know about.
#[derive(Default)]
pub(super) struct Rivals {
    /// The block that it asked for on each.
    wanted: Vec<Checkpoint>,
    /// The first block of each.
    roots: HashSet<BlockId>,
    /// Oldest first, which is the order of their turns, so that later forgeries starve none.
    queue: Vec<Ticket>,
    /// By overlay.
    running: [Option<Validation>; OVERLAYS],
}

/// A branch's place in the queue. It keeps the place while it grows, and across a restart.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct Ticket {
    /// The block that selection first asked for.
    block: Checkpoint,
    fork: u64,
    /// When that was.
    since: u64,
}

/// A rival that would replace final blocks, or that a hard checkpoint names, if it proved valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PendingHistory {
    pub fork: u64,
    /// Whether a checkpoint speaks for it, and not only its sender, so that it could move the tip.
    pub is_checkpointed: bool,
}

#[derive(Clone, Copy)]
struct Validation {
    root: BlockId,
    /// It stays fixed while the branch grows, so that the work has an end.
    target: BlockId,
    fork: u64,
    /// The overlay hides what the active blocks up to this height have changed.
    undone: u64,
    /// The overlay holds the branch's state at this height.
    replayed: u64,
}

impl Validation {
    fn of(branch: &Branch) -> Self {
        let (root, target, fork) = (branch.root.link.id, branch.last.link.id, branch.fork_height());
        Self { root, target, fork, undone: fork, replayed: fork }
    }
}

impl Rivals {
    pub(super) fn load(store: &Store) -> Result<Self, StorageError> {
        Ok(Self { queue: store.get(Table::Meta, "rivals")?.unwrap_or_default(), ..Self::default() })
    }

    pub(super) fn save(&self, batch: &mut Batch) {
        batch.put(Table::Meta, "rivals", &self.queue);
    }

    /// Whether a rival to the active block at `height` came before `time`, and still awaits its
    /// verdict. Later ones do not count, or a stream of forgeries could hold off firmness for ever.
    pub(super) fn contested(&self, height: u64, time: u64) -> bool {
        self.queue.iter().any(|ticket| ticket.fork < height && ticket.since < time)
    }

    /// Whether the last selection found this branch too far away for one step.
    pub(super) fn contains(&self, branch: &Branch) -> bool {
        self.roots.contains(&branch.root.link.id)
    }

    /// Whether the last selection asked for this very block.
    pub(super) fn wants(&self, id: BlockId) -> bool {
        self.wanted.iter().any(|end| end.block == id)
    }

    /// The blocks that must not be evicted, or the work on them would be lost.
    pub(super) fn targets(&self) -> impl Iterator<Item = BlockId> {
        self.running.iter().flatten().map(|validation| validation.target)
    }

    /// The active chain has kept its blocks up to `height`. What an overlay holds stays true,
    /// since it does not depend on the blocks above its fork.
    pub(super) fn follow_reorg(&mut self, height: u64) {
        for validation in self.running.iter_mut().flatten() {
            validation.undone = validation.undone.min(height);
        }
    }
}

impl Chain {
    /// Whether a branch is waiting for [`Self::validate_rivals`].
    pub(crate) fn has_rivals(&self) -> bool {
        self.rivals.targets().next().is_some()
    }

    /// The rival history that the operator should know of: one with a checkpoint, if any has.
    pub(crate) fn pending_history(&self) -> Option<PendingHistory> {
        let max_reorg = self.network.parameters().max_reorg;
        let branches = self.rivals.wanted.iter().filter_map(|end| self.side.branch_to(end.block));
        let describe = |branch: Branch| {
            let fork = branch.fork_height();
            let is_deep = fork < self.marks.final_height;
            // Only a hard checkpoint overrules firmness.
            let could_win = fork >= self.marks.firm_height;
            let is_pinning = |stamp: ConfirmedCheckpoint| {
                let link = branch.at(stamp.checkpoint.height);
                link.is_some_and(|link| stamp.vouches_for(link) && link.height - fork > max_reorg)
            };
            let is_checkpointed =
                self.network.file().checkpoints.iter().any(|c| branch.contains(*c))
                    || (is_deep && could_win && self.bitcoin.stamps().any(is_pinning));
            (is_deep || is_checkpointed).then_some(PendingHistory { fork, is_checkpointed })
        };
        branches.filter_map(describe).min_by_key(|history| !history.is_checkpointed)
    }

    /// Takes one bounded step with each branch that is being validated, and moves to the best
    /// chain. That may be the part of a branch that has proved valid so far.
    pub(crate) fn validate_rivals(&mut self, now: u64) -> Result<Progress, StorageError> {
        let (mut progress, mut has_judged) = (Progress::default(), false);
        for index in 0..OVERLAYS {
            let Some(validation) = self.rivals.running[index] else { continue };
            let mut batch = Batch::default();
            let next = self.advance(index, validation, &mut batch, &mut progress)?;
            self.commit_in_background(batch)?;
            has_judged |= next.is_none_or(|next| next.replayed > validation.replayed);
            match next {
                Some(_) => self.rivals.running[index] = next,
                None => self.stop_validation(index)?,
            }
        }
        // Undoing judges no block, and selection among many forged tips is dear.
        if !has_judged && self.has_rivals() {
            return Ok(progress);
        }
        let mut settled = self.select(now)?;
        settled.invalid.extend(progress.invalid);
        Ok(settled)
    }

    /// Sets the side blocks that selection wants validated, and gives out the free overlays.
    pub(super) fn set_rivals(
        &mut self,
        targets: &[Checkpoint],
        now: u64,
    ) -> Result<(), StorageError> {
        let wanted: Vec<_> =
            targets.iter().filter_map(|end| self.side.branch_to(end.block)).collect();
        let mut queue = std::mem::take(&mut self.rivals.queue);
        queue.retain(|ticket| self.is_unproven(ticket.block.block));
        for branch in &wanted {
            if !queue.iter().any(|ticket| branch.contains(ticket.block)) {
                queue.push(Ticket { block: branch.end(), fork: branch.fork_height(), since: now });
            }
        }
        self.rivals.roots = wanted.iter().map(|branch| branch.root.link.id).collect();
        let mut turns = Vec::new();
        queue.retain_mut(|ticket| {
            // A forgery that leaves a branch part of the way up can make selection ask for less of
            // it. The ticket's own block gets its verdict all the same, and keeps its time.
            let own = self.side.branch_to(ticket.block.block);
            let own = own.filter(|branch| self.rivals.contains(branch));
            let branch =
                wanted.iter().find(|branch| branch.contains(ticket.block)).or(own.as_ref());
            turns.extend(branch.map(Validation::of));
            branch.inspect(|branch| ticket.fork = branch.fork_height()).is_some()
        });
        (self.rivals.wanted, self.rivals.queue) = (targets.to_vec(), queue);

        for index in 0..OVERLAYS {
            let is_wanted = |running: Validation| {
                self.rivals.roots.contains(&running.root) && self.branch_of(&running).is_some()
            };
            if self.rivals.running[index].is_some_and(|running| !is_wanted(running)) {
                self.stop_validation(index)?;
            }
        }
        for validation in turns {
            let running = &mut self.rivals.running;
            let index = usize::from(validation.fork < self.marks.final_height);
            if running[index].is_none()
                && running.iter().flatten().all(|v| v.root != validation.root)
            {
                let Validation { fork, target, .. } = validation;
                tracing::info!(fork, %target, "validating a rival branch in the background");
                running[index] = Some(validation);
            }
        }
        Ok(())
    }

    fn stop_validation(&mut self, index: usize) -> Result<(), StorageError> {
        self.rivals.running[index] = None;
        Overlay::new(&self.store, index).clear()
    }

    /// The branch, unless it is gone or no longer leaves the active chain where it did.
    fn branch_of(&self, validation: &Validation) -> Option<Branch<'_>> {
        let branch = self.side.branch_to(validation.target)?;
        let is_same =
            branch.root.link.id == validation.root && validation.undone >= validation.fork;
        is_same.then_some(branch)
    }

    /// Takes one step, and returns what is left to do.
    fn advance(
        &mut self,
        index: usize,
        mut validation: Validation,
        batch: &mut Batch,
        progress: &mut Progress,
    ) -> Result<Option<Validation>, StorageError> {
        let Some(branch) = self.branch_of(&validation) else { return Ok(None) };
        let store = Arc::clone(&self.store);
        let overlay = Overlay::new(&store, index);
        let (mut budget, mut changes) = (Budget(self.step_bytes), Changes::default());

        // Upwards, so that the first old value of a record is the one that it had at the fork. New
        // blocks of the active chain are then hidden in the same way, before any more are applied.
        while validation.undone < self.tip.height && !budget.is_spent() {
            validation.undone += 1;
            let undo = store.undo(validation.undone)?.state;
            budget.spend(0, undo.0.len());
            for (key, old) in undo.0 {
                if !changes.0.contains_key(&key) && !overlay.covers(&key)? {
                    changes.0.insert(key, old);
                }
            }
        }

        let links: Vec<BlockIndexEntry> = self.next_blocks(&branch, validation.replayed, budget);
        let is_last = links.last().is_some_and(|link| link.id == validation.target);
        if self.replay(&links, &overlay, &mut changes, batch, progress)?.is_none() || is_last {
            return Ok(None);
        }
        validation.replayed += links.len() as u64;
        overlay.write(changes, batch);
        Ok(Some(validation))
    }
}
