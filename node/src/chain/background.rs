//! Validating, in the background, the branches that are too far from the tip for one step.
//!
//! The active chain is not touched until such a branch has proved valid. Its state is built in an
//! overlay on disk instead: first every record that has changed since the fork gets its value at
//! the fork, and then the branch's blocks are applied. Between steps the node goes on as if those
//! blocks had not arrived, so a forgery can neither stall it nor move its tip.

use std::ops::RangeInclusive;

use pulsar_consensus::{BucketSums, Changes, Checkpoint, StateView, StorageError};

use super::replay::{Budget, PendingState};
use super::rivals::{OVERLAYS, Validation};
use super::{Chain, ChainUpdate};
use crate::store::{Batch, Overlay, Snapshot, Table};

/// The bucket sums of an overlay's state.
pub(super) struct OverlaySums {
    sums: BucketSums,
    /// Until the sums are those of the fork: the store that they were read from, and its blocks
    /// that are still to be subtracted. It is a fixed snapshot, since the tip may move meanwhile.
    rewinding: Option<(Snapshot, RangeInclusive<u64>)>,
}

impl OverlaySums {
    /// Gives the overlay, and the sums, the values at the fork of as many records as the budget
    /// allows.
    fn rewind(
        &mut self,
        overlay: &Overlay,
        changes: &mut Changes,
        budget: &mut Budget,
    ) -> Result<(), StorageError> {
        while let Some((source, heights)) = &mut self.rewinding
            && !budget.is_spent()
        {
            let Some(height) = heights.next() else {
                self.rewinding = None;
                break;
            };
            let undo = source.undo(height)?.state;
            budget.spend(0, undo.0.len());
            for (key, old) in undo.0 {
                if !changes.0.contains_key(&key) && !overlay.covers(&key)? {
                    self.sums.replace(&key, source.read(&key)?.as_deref(), old.as_deref());
                    changes.0.insert(key, old);
                }
            }
        }
        Ok(())
    }
}

impl Chain {
    /// Takes one bounded step with each branch that is being validated, and activates the best
    /// chain. That may be the part of a branch that has proved valid so far.
    pub(crate) fn validate_rivals(&mut self, now: u64) -> Result<ChainUpdate, StorageError> {
        let mut has_validated = false;
        for index in 0..OVERLAYS {
            let Some(validation) = self.rivals.running[index] else { continue };
            let mut batch = Batch::default();
            let next = self.advance(index, validation, &mut batch)?;
            self.commit_in_background(batch)?;
            has_validated |= next.is_none_or(|next| next.replayed > validation.replayed);
            match next {
                Some(_) => self.view.rivals.running[index] = next,
                None => self.stop_validation(index)?,
            }
        }
        // A step that only rewound an overlay cannot change the best chain, and fork choice among
        // many forged tips is expensive.
        if !has_validated && self.has_rivals() {
            return Ok(ChainUpdate::default());
        }
        self.select(now)
    }

    /// Sets the side blocks that fork choice wants validated. It stops the validations that are no
    /// longer wanted, and starts the next ones in the overlays that are free.
    pub(super) fn schedule_validation(
        &mut self,
        targets: Vec<Checkpoint>,
        now: u64,
    ) -> Result<(), StorageError> {
        let turns = self.view.rivals.set_wanted(targets, &self.view.side, now);
        for index in 0..OVERLAYS {
            let Some(running) = self.rivals.running[index] else { continue };
            if !running.branch(&self.side).is_some_and(|branch| self.rivals.contains(&branch)) {
                self.stop_validation(index)?;
            }
        }
        for validation in turns {
            let index = usize::from(validation.fork < self.finality.final_height);
            let running = &mut self.view.rivals.running;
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
        (self.view.rivals.running[index], self.overlay_sums[index]) = (None, None);
        self.update_store(|store| store.clear(Table::Overlay, &[index as u8]))
    }

    /// Takes one step, and returns what is left to do.
    fn advance(
        &mut self,
        index: usize,
        mut validation: Validation,
        batch: &mut Batch,
    ) -> Result<Option<Validation>, StorageError> {
        let mut sums = self.overlay_sums[index].take();
        let Some(branch) = validation.branch(&self.side) else { return Ok(None) };
        let mut overlay = Overlay { store: self.store.clone(), number: index as u8, sums: None };
        let (mut budget, mut changes) = (Budget(self.step_bytes), Changes::default());
        if sums.is_none() && self.keeps_sums() {
            let rewinding = Some((self.store.clone(), validation.fork + 1..=self.tip.height));
            sums = Some(OverlaySums { sums: self.store.bucket_sums()?, rewinding });
            validation.undone = self.tip.height;
        }
        if let Some(sums) = &mut sums {
            sums.rewind(&overlay, &mut changes, &mut budget)?;
            overlay.sums = Some(std::mem::take(&mut sums.sums));
        }

        // The undo records are read from the fork upwards, so the first old value that is met for a
        // record is its value at the fork. Blocks that join the active chain later are hidden in
        // the same way, before any more of the branch is applied.
        while validation.undone < self.tip.height && !budget.is_spent() {
            validation.undone += 1;
            let undo = self.store.undo(validation.undone)?.state;
            budget.spend(0, undo.0.len());
            for (key, old) in undo.0 {
                if !changes.0.contains_key(&key) && !overlay.covers(&key)? {
                    changes.0.insert(key, old);
                }
            }
        }

        let entries = self.next_blocks(&branch, validation.replayed, budget);
        let is_last = entries.last().is_some_and(|entry| entry.id == validation.target);
        let difference = sums.as_ref().map(|_| BucketSums::default());
        let mut state = PendingState { base: &overlay, changes, sums: difference };
        if self.replay(&entries, &mut state, batch)?.is_none() || is_last {
            return Ok(None);
        }
        validation.replayed += entries.len() as u64;
        let PendingState { changes, sums: difference, .. } = state;
        overlay.write(changes, batch);
        self.overlay_sums[index] = sums.zip(overlay.sums).map(|(kept, before)| OverlaySums {
            sums: difference.iter().fold(before, BucketSums::plus),
            ..kept
        });
        Ok(Some(validation))
    }
}
