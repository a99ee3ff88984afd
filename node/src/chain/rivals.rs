//! The queue of rival branches: side branches that fork choice needs validated, and that are too
//! far from the tip for one step. [`super::background`] does the validation.

use std::collections::HashSet;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BlockId, BlockIndexEntry, Checkpoint, SideBranch, StorageError};

use super::branch::Branch;
use super::side::SideTree;
use crate::store::{Batch, Snapshot, Table};

/// How many branches are validated at once, each in its own overlay: one that forks above the final
/// block, and one that forks below it. So an ordinary reorg never waits for a rival history.
pub(super) const OVERLAYS: usize = 2;

/// The branches that fork choice needs validated. There are at most as many as side branches.
#[derive(Clone, Default)]
pub(super) struct Rivals {
    /// The block that fork choice asked for on each branch.
    wanted: Vec<Checkpoint>,
    /// The first block of each branch.
    roots: HashSet<BlockId>,
    /// Oldest first. They are validated in this order, so later forgeries cannot starve a branch.
    queue: Vec<QueuedRival>,
    /// The validation that each overlay is used for.
    pub running: [Option<Validation>; OVERLAYS],
}

/// A branch's place in the queue. It keeps the place while it grows, and across a restart.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct QueuedRival {
    /// The block that fork choice first asked for.
    block: Checkpoint,
    fork: u64,
    /// The time at which it was queued.
    since: u64,
}

/// How far the validation of one branch has come.
#[derive(Clone, Copy)]
pub(super) struct Validation {
    /// The first block of the branch.
    pub root: BlockId,
    /// The last block to validate. It stays fixed while the branch grows, so the work has an end.
    pub target: BlockId,
    pub fork: u64,
    /// The overlay hides what the active blocks up to this height have changed.
    pub undone: u64,
    /// The overlay holds the branch's state at this height.
    pub replayed: u64,
}

impl Validation {
    fn of(branch: &Branch) -> Self {
        let (root, target, fork) =
            (branch.root.entry.id, branch.last.entry.id, branch.fork_height());
        Self { root, target, fork, undone: fork, replayed: fork }
    }

    /// The branch, unless it is gone or no longer leaves the active chain where it did.
    pub(super) fn branch<'a>(&self, side: &'a SideTree) -> Option<Branch<'a>> {
        let branch = side.branch_to(self.target)?;
        (branch.root.entry.id == self.root && self.undone >= self.fork).then_some(branch)
    }
}

impl Rivals {
    pub(super) fn load(store: &Snapshot) -> Result<Self, StorageError> {
        Ok(Self { queue: store.get(Table::Meta, "rivals")?.unwrap_or_default(), ..Self::default() })
    }

    pub(super) fn save(&self, batch: &mut Batch) {
        batch.put(Table::Meta, "rivals", &self.queue);
    }

    /// Whether a rival to an active block arrived before `time`, and is not validated yet. Later
    /// rivals do not count, or a stream of forgeries could keep the block from ever becoming firm.
    pub(super) fn contested(&self, block: &BlockIndexEntry, time: u64) -> bool {
        self.queue.iter().any(|queued| queued.fork < block.height && queued.since < time)
    }

    /// Whether the last fork choice found this branch too far away for one step.
    pub(super) fn contains(&self, branch: &Branch) -> bool {
        self.roots.contains(&branch.root.entry.id)
    }

    /// The blocks that the last fork choice asked for.
    pub(super) fn wanted(&self) -> &[Checkpoint] {
        &self.wanted
    }

    /// The last blocks of the running validations. Evicting one would waste the work done so far.
    pub(super) fn targets(&self) -> impl Iterator<Item = BlockId> {
        self.running.iter().flatten().map(|validation| validation.target)
    }

    /// Records that the active chain has kept its blocks only up to `height`. What an overlay holds
    /// stays correct, since it does not depend on the active blocks above its fork.
    pub(super) fn follow_reorg(&mut self, height: u64) {
        for validation in self.running.iter_mut().flatten() {
            validation.undone = validation.undone.min(height);
        }
    }

    /// Replaces the side blocks that fork choice wants validated, and returns the validations that
    /// are due, in the order of their turns.
    pub(super) fn set_wanted(
        &mut self,
        targets: Vec<Checkpoint>,
        side: &SideTree,
        now: u64,
    ) -> Vec<Validation> {
        let wanted: Vec<_> = targets.iter().filter_map(|end| side.branch_to(end.block)).collect();
        let mut queue = std::mem::take(&mut self.queue);
        queue.retain(|queued| side.get(queued.block.block).is_some_and(|block| !block.valid));
        for branch in &wanted {
            if !queue.iter().any(|queued| branch.contains(queued.block)) {
                queue.push(QueuedRival {
                    block: branch.end(),
                    fork: branch.fork_height(),
                    since: now,
                });
            }
        }
        self.roots = wanted.iter().map(|branch| branch.root.entry.id).collect();
        let mut turns = Vec::new();
        queue.retain_mut(|queued| {
            // A forgery that forks off a queued branch can make fork choice ask for less of that
            // branch. The block that was queued is validated all the same, and keeps its place.
            let own = side.branch_to(queued.block.block).filter(|branch| self.contains(branch));
            let branch =
                wanted.iter().find(|branch| branch.contains(queued.block)).or(own.as_ref());
            turns.extend(branch.map(Validation::of));
            branch.inspect(|branch| queued.fork = branch.fork_height()).is_some()
        });
        (self.wanted, self.queue) = (targets, queue);
        turns
    }
}
