//! Validating, in the background, the branches that are too far from the tip for one step.
//!
//! The active chain is not touched until such a branch has proved valid. Its state is built in an
//! overlay on disk instead: first every record that has changed since the fork gets its value at
//! the fork, and then the branch's blocks are applied. Between steps the node goes on as if those
//! blocks had not arrived, so a forgery can neither stall it nor move its tip.

use std::collections::HashSet;
use std::sync::Arc;

use pulsar_consensus::{BlockId, Changes, Link, SideBranch, StorageError};

use super::branch::Branch;
use super::replay::Budget;
use super::{Chain, Progress};
use crate::store::{Batch, Overlay};

/// One overlay is for forks above the final block, and one for those below it. So an ordinary
/// reorg never waits for a rival history.
const OVERLAYS: usize = 2;

/// The branches that selection wants to know about.
#[derive(Default)]
pub(super) struct Rivals {
    /// The first block of each.
    roots: HashSet<BlockId>,
    /// By overlay. The other branches wait their turn.
    running: [Option<Validation>; OVERLAYS],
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
    /// Whether the last selection found this branch too far away for one step.
    pub(super) fn contains(&self, branch: &Branch) -> bool {
        self.roots.contains(&branch.root.link.id)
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

    /// Takes one bounded step with each branch that is being validated. When one has proved valid
    /// or invalid, moves to the best chain.
    pub(crate) fn validate_rivals(&mut self, now: u64) -> Result<Progress, StorageError> {
        let (mut progress, mut has_news) = (Progress::default(), false);
        for index in 0..OVERLAYS {
            let Some(validation) = self.rivals.running[index] else { continue };
            let mut batch = Batch::default();
            let next = self.advance(index, validation, &mut batch, &mut progress)?;
            self.commit_in_background(batch)?;
            match next {
                Some(_) => self.rivals.running[index] = next,
                None => self.stop_validation(index)?,
            }
            has_news |= next.is_none();
        }
        if !has_news {
            return Ok(progress);
        }
        let mut settled = self.settle(Batch::default(), &[], now)?;
        settled.invalid.extend(progress.invalid);
        Ok(settled)
    }

    /// Sets the side blocks that selection wants validated, the most wanted first.
    pub(super) fn set_rivals(&mut self, targets: &[BlockId]) -> Result<(), StorageError> {
        let branches = targets.iter().filter_map(|id| self.side.branch_to(*id));
        let wanted: Vec<_> = branches.map(|branch| Validation::of(&branch)).collect();
        self.rivals.roots = wanted.iter().map(|validation| validation.root).collect();
        for index in 0..OVERLAYS {
            let is_wanted = |running: Validation| {
                self.rivals.roots.contains(&running.root) && self.branch_of(&running).is_some()
            };
            if self.rivals.running[index].is_some_and(|running| !is_wanted(running)) {
                self.stop_validation(index)?;
            }
        }
        for validation in wanted {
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

        let links: Vec<Link> = self.next_blocks(&branch, validation.replayed, budget);
        let is_last = links.last().is_some_and(|link| link.id == validation.target);
        if self.replay(&links, &overlay, &mut changes, batch, progress)?.is_none() || is_last {
            return Ok(None);
        }
        validation.replayed += links.len() as u64;
        overlay.write(changes, batch);
        Ok(Some(validation))
    }
}
