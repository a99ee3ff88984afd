//! Moving to the best chain whenever blocks or Bitcoin change (protocol sections 6 to 8).

use std::collections::HashSet;

use pulsar_consensus::{
    BitcoinRef, BlockId, BlockIndexEntry, Checkpoint, ForkChoice, SideBranch, StorageError,
};

use super::branch::{Branch, SideBlock};
use super::trim::Arrival;
use super::{BitcoinBlock, Chain, Feed, Progress, Standing};
use crate::store::{Batch, Table, missing};

/// What selection asks for next.
enum Choice {
    /// Replay a branch up to this block to learn whether it is valid, then ask again.
    Validate(BlockIndexEntry),
    /// Make this block the tip, if it proves valid.
    Switch(BlockIndexEntry),
    /// No branch is better.
    Stay,
}

/// The blocks that selection asked for, and that are left to the background. Until then a branch
/// that holds one counts only as far as it is known to be valid.
#[derive(Default)]
struct Deferred {
    targets: Vec<Checkpoint>,
    /// The first block of each one's branch.
    roots: Vec<BlockId>,
}

/// The unproven side blocks that a checkpoint names. Branches share blocks, and selection asks
/// again after each one that it defers, so each block is looked at only once.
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
        let unproven = branch.above(branch.valid_height()).rev().map(|block| block.link);
        let named =
            unproven.take_while(|link| self.seen.insert(link.id)).filter(|link| is_named(link.id));
        self.found.extend(named.map(|link| Checkpoint::from(&link)));
        let on_branch = self.found.iter().filter(|named| branch.contains(**named));
        branch.block(on_branch.map(|named| named.height).max()?)
    }
}

impl Chain {
    /// Replaces the view of Bitcoin above `base`, which the view must contain.
    pub(crate) fn update_bitcoin(
        &mut self,
        base: BitcoinRef,
        blocks: &[BitcoinBlock],
        now: u64,
    ) -> Result<Progress, StorageError> {
        let above_base =
            self.first_active(|link| link.bitcoin.is_some_and(|b| b.height > base.height))?;
        if let Some(link) = above_base {
            self.marks.referenced_height =
                self.marks.referenced_height.min(link.height.saturating_sub(1));
        }
        let mut batch = Batch::default();
        self.bitcoin.replace_above(base, blocks, &mut batch);
        self.side.follow_bitcoin(&self.bitcoin);
        self.resolve_checkpoints(base.height)?;
        self.settle(batch, &[], now)
    }

    /// Records whether the view is complete.
    pub(crate) fn set_feed(&mut self, feed: Feed) {
        let before = std::mem::replace(&mut self.bitcoin.feed, feed);
        if (before == Feed::Offline) != (feed == Feed::Offline) {
            self.side.follow_bitcoin(&self.bitcoin);
        }
    }

    /// Moves to the best chain, which [`Self::set_feed`] may have changed.
    pub(crate) fn select(&mut self, now: u64) -> Result<Progress, StorageError> {
        self.settle(Batch::default(), &[], now)
    }

    /// Section 7: the operator gives up the final blocks whose references are gone.
    pub(crate) fn rewind(&mut self, now: u64) -> Result<Progress, StorageError> {
        let Some(lost) = self.lost_reference else { return Ok(Progress::default()) };
        self.marks.retreat_to(lost - 1, self.network.parameters().max_reorg);
        self.select(now)
    }

    /// Selects the best chain, and writes `batch` together with the first step towards it.
    pub(super) fn settle(
        &mut self,
        mut batch: Batch,
        arrivals: &[Arrival],
        now: u64,
    ) -> Result<Progress, StorageError> {
        let mut progress = Progress::default();
        self.advance_firmness(now)?;
        let deferred = self.activate_best_chain(&mut batch, &mut progress, now)?;
        self.set_rivals(&deferred.targets, now)?;
        self.trim(arrivals, &mut batch);
        if progress.connected.len() > 1 && progress.disconnected == 0 {
            // The node is catching up, so more blocks are ready to be verified meanwhile.
            self.commit_in_background(batch)?;
        } else {
            self.commit(batch)?;
        }
        Ok(progress)
    }

    pub(super) fn commit(&mut self, batch: Batch) -> Result<(), StorageError> {
        let batch = self.complete(batch);
        self.store.write(batch)
    }

    pub(super) fn commit_in_background(&mut self, batch: Batch) -> Result<(), StorageError> {
        let batch = self.complete(batch);
        self.store.write_in_background(batch)
    }

    /// Adds the side branches, the rivals and the marks, which every write of the chain brings up to date.
    fn complete(&mut self, mut batch: Batch) -> Batch {
        self.side.save(&mut batch);
        self.rivals.save(&mut batch);
        batch.put(Table::Meta, "marks", &self.marks);
        batch
    }

    /// Moves to the best of the chains that are known to be valid, or are cheap to check. The last
    /// step is left in `batch`.
    fn activate_best_chain(
        &mut self,
        batch: &mut Batch,
        progress: &mut Progress,
        now: u64,
    ) -> Result<Deferred, StorageError> {
        let (mut deferred, mut named) = (Deferred::default(), NamedBlocks::default());
        loop {
            // Section 7: if a final block's reference is gone, the node keeps its chain.
            let suspended = self.first_suspended()?;
            self.lost_reference = suspended.filter(|&height| height <= self.marks.final_height);
            if self.lost_reference.is_some() {
                return Ok(deferred);
            }
            let top = suspended.map_or(self.tip.height, |height| height - 1);
            let (target, wins) = match self.choose(top, &deferred, &mut named)? {
                Choice::Validate(link) => (link, false),
                Choice::Switch(link) => (link, true),
                Choice::Stay => {
                    self.move_to(&self.link_at(top)?, batch, progress, now)?;
                    return Ok(deferred);
                }
            };
            let branch = self.side.branch_to(target.id);
            let branch = branch.ok_or_else(|| missing(format_args!("side block {}", target.id)))?;
            let root = branch.root.link.id;

            // No good block is given up for one that may be invalid, unless one step does it all.
            let has_arrived = if wins && (branch.last.valid || branch.fork_height() == top) {
                self.move_to(&target, batch, progress, now)?
            } else {
                let is_near = !self.rivals.contains(&branch);
                let step = is_near.then(|| self.step_towards(&target)).transpose()?;
                match step.filter(|step| step.is_last) {
                    Some(step) if wins => self.take_step(step, batch, progress, now)?,
                    Some(step) => self.try_step(step, batch, progress).map(|()| false)?,
                    None => {
                        deferred.roots.push(root);
                        deferred.targets.push(Checkpoint::from(&target));
                        false
                    }
                }
            };
            if has_arrived {
                if !deferred.roots.contains(&root) {
                    return Ok(deferred);
                }
                // The rest of that branch now extends the tip.
                self.commit_step(batch, progress)?;
                deferred = Deferred::default();
            }
        }
    }

    /// Consults consensus, with the active chain ending at height `top`.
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
        let verdict = ForkChoice {
            network: &self.network,
            tip: self.link_at(top)?,
            active: &|height| self.link_at(height),
            branches: &branches.iter().map(|branch| branch as _).collect::<Vec<_>>(),
            checkpoints: &|| Box::new(self.resolved_stamps()),
            final_height: self.marks.final_height,
            firm_height: self.marks.firm_height,
        }
        .decide()?;
        let winner = verdict.winner.and_then(|index| branches.get(index));

        // A block counts for the pin, or for a checkpoint, only once it is fully valid.
        let proposers = verdict.relies_on.iter();
        let proposers = proposers.filter_map(|&(index, height)| branches.get(index)?.block(height));
        // Anyone can name a block, so a name alone never makes the node replay a branch that forks
        // below the final block. The highest goes first, as its replay covers the rest.
        let losers = branches.iter().enumerate().filter(|(index, branch)| {
            Some(*index) != verdict.winner && branch.fork_height() >= self.marks.final_height
        });
        let is_named = |id| self.named.contains_key(&id);
        let named = losers.filter_map(|(_, branch)| named.highest_on(branch, is_named));
        // The winner's blocks are replayed in any case.
        let is_winning =
            |link: &BlockIndexEntry| winner.is_some_and(|w| w.at(link.height) == Some(link));
        let unproven = proposers.chain(named).find(|b| !b.valid && !is_winning(&b.link));
        if let Some(block) = unproven {
            return Ok(Choice::Validate(block.link));
        }
        let choice = winner.map_or(Choice::Stay, |branch| Choice::Switch(branch.last.link));
        self.pin_conflict = verdict.conflicts_with_firm;
        Ok(choice)
    }

    /// The height of the first active block whose reference is off Bitcoin's best chain.
    fn first_suspended(&mut self) -> Result<Option<u64>, StorageError> {
        if self.tip.bitcoin.is_none() {
            return Ok(None);
        }
        for height in self.marks.referenced_height + 1..=self.tip.height {
            let reference = self.link_at(height)?.bitcoin;
            if !reference.is_some_and(|block| self.bitcoin.contains(block)) {
                // Later references are no lower, so if this one is unknown then so are they.
                return Ok(
                    (self.bitcoin.standing(reference) == Standing::Suspended).then_some(height)
                );
            }
            self.marks.referenced_height = height;
        }
        Ok(None)
    }
}
