//! Moving to the best chain whenever blocks or Bitcoin change (protocol sections 6 to 8).

use pulsar_consensus::{BitcoinRef, BlockId, Contest, Link, StorageError};

use super::trim::Arrival;
use super::{BitcoinBlock, Chain, Feed, Progress, Standing};
use crate::store::{Batch, Table};

/// What selection asks for next.
enum Step {
    /// Replay a branch up to this block to learn whether it is valid, then ask again.
    Validate(BlockId),
    /// Make this block the tip, if it proves valid.
    Switch(BlockId),
    /// No branch is better.
    Stay,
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
        self.resolve_checkpoints(base.height)?;
        self.settle(batch, &[], now)
    }

    /// Records whether the view is complete.
    pub(crate) fn set_feed(&mut self, feed: Feed) {
        self.bitcoin.feed = feed;
    }

    /// Section 7: the operator gives up the final blocks whose references are gone.
    pub(crate) fn rewind(&mut self, now: u64) -> Result<Progress, StorageError> {
        let Some(lost) = self.lost_reference else { return Ok(Progress::default()) };
        self.marks.retreat_to(lost - 1, self.network.parameters().max_reorg);
        self.settle(Batch::default(), &[], now)
    }

    /// Selects the best chain, and writes `batch` together with the change of tip.
    pub(super) fn settle(
        &mut self,
        mut batch: Batch,
        arrivals: &[Arrival],
        now: u64,
    ) -> Result<Progress, StorageError> {
        let mut progress = Progress::default();
        self.advance_firmness(now)?;

        // Section 7: if a final block's reference is gone, the node keeps its chain.
        let suspended = self.first_suspended()?;
        self.lost_reference = suspended.filter(|&height| height <= self.marks.final_height);
        if self.lost_reference.is_none() {
            let top = suspended.map_or(self.tip.height, |height| height - 1);
            let route = loop {
                match self.next_step(top)? {
                    Step::Stay => break self.route_back_to(top)?,
                    Step::Validate(id) => drop(self.route_to(id, &mut batch, &mut progress)?),
                    Step::Switch(id) => match self.route_to(id, &mut batch, &mut progress)? {
                        Some(route) => break route,
                        None => continue,
                    },
                }
            };
            self.switch(route, &mut batch, &mut progress, now)?;
        }
        self.trim(arrivals, &mut batch);
        if progress.connected.len() > 1 && progress.disconnected.is_empty() {
            // The node is catching up, so more blocks are ready to be verified meanwhile.
            let batch = self.complete(batch);
            self.store.write_in_background(batch)?;
        } else {
            self.commit(batch)?;
        }
        Ok(progress)
    }

    pub(super) fn commit(&mut self, batch: Batch) -> Result<(), StorageError> {
        let batch = self.complete(batch);
        self.store.write(batch)
    }

    /// Adds the side branches and the marks, which every write of the chain brings up to date.
    fn complete(&mut self, mut batch: Batch) -> Batch {
        self.side.save(&mut batch);
        batch.put(Table::Meta, "marks", &self.marks);
        batch
    }

    /// Consults consensus, with the active chain ending at height `top`.
    fn next_step(&mut self, top: u64) -> Result<Step, StorageError> {
        let branches = self.side.branches(&self.bitcoin, top);
        let verdict = Contest {
            network: &self.network,
            tip: self.link_at(top)?,
            active: &|height| self.link_at(height),
            branches: &branches,
            stamps: &|| self.bitcoin.stamps().collect(),
            final_height: self.marks.final_height,
            firm_height: self.marks.firm_height,
        }
        .decide()?;

        // A block counts for the pin, or for a checkpoint, only once it is fully valid. The winner's
        // blocks are replayed in any case.
        let proposers =
            verdict.relies_on.iter().filter(|(branch, _)| Some(*branch) != verdict.winner);
        let proposers = proposers.filter_map(|&(branch, height)| {
            branches.get(branch)?.iter().find(|link| link.height == height)
        });
        // Anyone can name a block, so a name alone never makes the node undo final blocks to check
        // it. The highest goes first, as its replay covers the rest.
        let is_recent =
            |blocks: &[&Link]| blocks.first().is_some_and(|b| b.height > self.marks.final_height);
        let losers = branches.iter().enumerate();
        let losers = losers.filter(|(branch, b)| Some(*branch) != verdict.winner && is_recent(b));
        let named = losers.flat_map(|(_, blocks)| blocks.iter().rev());
        let named = named.filter(|link| self.named.contains_key(&link.id));
        let unproven =
            proposers.chain(named).find(|link| self.side.get(link.id).is_some_and(|b| !b.valid));
        if let Some(link) = unproven {
            return Ok(Step::Validate(link.id));
        }
        let winner = verdict.winner.and_then(|branch| Some(branches.get(branch)?.last()?.id));
        self.pin_conflict = verdict.conflicts_with_firm;
        Ok(winner.map_or(Step::Stay, Step::Switch))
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
