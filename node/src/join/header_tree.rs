//! The header chains that peers have offered in place of blocks. They are kept on disk, in runs
//! that branch from one another or from the active chain.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BlockIndexEntry, Checkpoint, StorageError, tagged_hash};

use super::header_path::{CheckedHeader, HeaderPath, Run};
use crate::chain::{Chain, ChainView, ReferenceStatus};
use crate::store::{Batch, Table};

/// How many runs are kept.
const MAX_RUNS: usize = 16;
/// Headers are moved between runs in writes of this many.
const HEADERS_PER_WRITE: u64 = 10_000;

/// All the runs. It is small, and reads the headers from the store of the chain in use.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct HeaderTree {
    /// The one that has gone longest without a new header is first.
    runs: Vec<Run>,
    next_number: u64,
    /// A hash of the hard checkpoints and the upgrades under which the headers were checked.
    rules: [u8; 32],
}

impl HeaderTree {
    /// Drops the stored headers if the checkpoints or upgrades have changed. Some may have been
    /// kept only because they were short of a checkpoint, and others may break a new one.
    pub(super) fn open(chain: &mut Chain) -> Result<Self, StorageError> {
        let mut tree: Self = chain.store().get(Table::Meta, "header_tree")?.unwrap_or_default();
        let (file, ceilings) = (chain.network().file(), &chain.network().definition().ceilings);
        let rules = tagged_hash("header-tree", &(&file.checkpoints, &file.upgrades, ceilings)).0;
        if tree.rules != rules {
            tree.clear(chain)?;
            tree.rules = rules;
        }
        Ok(tree)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The last header of each run, the latest first.
    pub(crate) fn tips(&self) -> impl Iterator<Item = Checkpoint> {
        self.runs.iter().rev().map(|run| run.last)
    }

    /// The same for the chains that are not known to lead to a false commitment.
    pub(super) fn sound_tips(&self) -> impl Iterator<Item = Checkpoint> {
        self.runs.iter().filter(|run| !run.is_cut).map(|run| run.last)
    }

    /// The chain up to a block, if the tree or the active chain has it.
    pub(crate) fn path<'a>(
        &self,
        chain: &'a ChainView,
        block: Checkpoint,
    ) -> Result<Option<HeaderPath<'a>>, StorageError> {
        // Active blocks that break a hard checkpoint may have followed other rules altogether.
        let on_active_chain = |block: Checkpoint| {
            let entry = chain.active_at(block.height)?.filter(|entry| entry.id == block.block);
            Ok::<_, StorageError>(entry.filter(|entry| entry.height < chain.sound_below()))
        };
        if let Some(tip) = on_active_chain(block)? {
            return Ok(Some(HeaderPath { chain, runs: Vec::new(), tip }));
        }
        for run in self.runs.iter().filter(|run| run.spans(block.height)) {
            let tip = run.entry(chain, block.height)?;
            if tip.id != block.block {
                continue;
            }
            let below =
                |run: &Run| self.runs.iter().find(|r| Some(r.number) == run.parent_run).copied();
            let runs = Vec::from_iter(std::iter::successors(Some(*run), below));
            // A reorg of the active chain can take away the block that the runs stand on.
            let root = runs.last().map_or(block, |lowest| lowest.parent);
            return Ok(on_active_chain(root)?.map(|_| HeaderPath { chain, runs, tip }));
        }
        Ok(None)
    }

    /// Stores headers that follow `parent`. The runs that lead to a `protected` block stay.
    /// Returns false, and stores nothing, if they need a new run and there is no room for one.
    pub(super) fn append(
        &mut self,
        chain: &mut Chain,
        parent: Checkpoint,
        headers: &[CheckedHeader],
        protected: &[Checkpoint],
    ) -> Result<bool, StorageError> {
        self.follow_chains(chain)?;
        let ends_there = |run: &Run| run.last == parent;
        if !self.runs.iter().any(ends_there)
            && !self.make_room(chain, &[protected, &[parent]].concat())?
        {
            return Ok(false);
        }
        let (Some(last), Some(path)) = (headers.last(), self.path(chain, parent)?) else {
            return Ok(headers.is_empty());
        };
        let mut run = match self.runs.iter().position(ends_there) {
            Some(index) => self.runs.remove(index),
            None => {
                self.next_number += 1;
                let (number, parent_run) =
                    (self.next_number, path.runs.first().map(|run| run.number));
                Run {
                    number,
                    parent,
                    parent_run,
                    last: parent,
                    selectable: parent.height,
                    is_cut: false,
                }
            }
        };
        let mut batch = Batch::default();
        for checked in headers {
            let BlockIndexEntry { height, bitcoin, .. } = checked.entry;
            batch.put(Table::CheckedHeaders, &run.key(height), checked);
            let is_selectable = chain.bitcoin().status(bitcoin) == ReferenceStatus::Selectable;
            run.selectable += u64::from(is_selectable && run.selectable + 1 == height);
        }
        (run.last, run.is_cut) = (Checkpoint::from(&last.entry), false);
        self.runs.push(run);
        self.save(chain, batch).map(|()| true)
    }

    /// Drops a block and all that builds on it. If it is the block that commits to the state, the
    /// chain before it cannot be reached either.
    pub(super) fn cut(
        &mut self,
        chain: &mut Chain,
        block: &BlockIndexEntry,
        is_committing: bool,
    ) -> Result<(), StorageError> {
        let Some(path) = self.path(chain, block.into())? else { return Ok(()) };
        let Some(number) = path.runs.first().map(|run| run.number) else { return Ok(()) };
        let parent = Checkpoint { height: block.height - 1, block: block.parent };
        for run in self.runs.iter_mut().filter(|run| run.number == number) {
            run.end_at(parent);
            run.is_cut = is_committing;
        }
        self.save(chain, Batch::default())?;
        self.follow_chains(chain)
    }

    pub(super) fn clear(&mut self, chain: &mut Chain) -> Result<(), StorageError> {
        let numbers = Vec::from_iter(self.runs.iter().map(|run| run.number));
        numbers.into_iter().try_for_each(|number| self.remove(chain, number))
    }

    /// Drops the runs that have lost their parent, and follows any change of Bitcoin's best chain.
    pub(super) fn follow_chains(&mut self, chain: &mut Chain) -> Result<(), StorageError> {
        while let Some(number) = self.first_orphan(chain)? {
            self.remove(chain, number)?;
        }
        for run in &mut self.runs {
            let (fixed, view) = (*run, chain.bitcoin());
            let is_selectable = |height| {
                let reference = fixed.entry(chain, height)?.bitcoin;
                Ok::<_, StorageError>(view.status(reference) == ReferenceStatus::Selectable)
            };
            // The references up to `selectable` are on one Bitcoin chain, so the highest that still
            // stands vouches for the rest.
            while run.selectable > run.parent.height && !is_selectable(run.selectable)? {
                run.selectable -= 1;
            }
            while run.selectable < run.last.height && is_selectable(run.selectable + 1)? {
                run.selectable += 1;
            }
        }
        Ok(())
    }

    fn first_orphan(&self, chain: &ChainView) -> Result<Option<u64>, StorageError> {
        for run in &self.runs {
            let stands = match run.parent_run {
                Some(below) => {
                    self.runs.iter().any(|r| r.number == below && r.spans(run.parent.height))
                }
                None => chain.find_active(run.parent.block)?.is_some(),
            };
            if !stands || run.last == run.parent {
                return Ok(Some(run.number));
            }
        }
        Ok(None)
    }

    /// Frees a run, by dropping one that no protected block needs, or else by joining two.
    fn make_room(
        &mut self,
        chain: &mut Chain,
        protected: &[Checkpoint],
    ) -> Result<bool, StorageError> {
        if self.runs.len() < MAX_RUNS {
            return Ok(true);
        }
        // Each run that is needed, with a height up to which it is.
        let children =
            self.runs.iter().filter_map(|run| Some((run.parent_run?, run.parent.height)));
        let mut needed = Vec::from_iter(children);
        for block in protected {
            let run = self.path(chain, *block)?.and_then(|path| path.runs.first().copied());
            needed.extend(run.map(|run| (run.number, block.height)));
        }
        let is_needed_above =
            |number, height| needed.iter().any(|&(n, h)| n == number && h > height);
        if let Some(spare) = self.runs.iter().find(|run| !is_needed_above(run.number, 0)) {
            return self.remove(chain, spare.number).map(|()| true);
        }
        // Otherwise a peer could use up every run on the honest chain, by sending it piece by piece
        // with a header of its own at the end of each.
        let continues =
            |run: &&Run| run.parent_run.is_some_and(|n| !is_needed_above(n, run.parent.height));
        let shortest = self
            .runs
            .iter()
            .filter(continues)
            .min_by_key(|run| run.last.height - run.parent.height);
        shortest.copied().map_or(Ok(false), |child| self.merge(chain, child).map(|()| true))
    }

    /// Puts a run's headers in place of the rest of the run that it branches from.
    fn merge(&mut self, chain: &mut Chain, child: Run) -> Result<(), StorageError> {
        let Some(index) = self.runs.iter().position(|run| Some(run.number) == child.parent_run)
        else {
            return Ok(());
        };
        self.runs[index].end_at(child.parent);
        let (mut merged, mut batch) = (self.runs[index], Batch::default());
        for height in child.parent.height + 1..=child.last.height {
            batch.set_raw(
                Table::CheckedHeaders,
                &merged.key(height),
                Some(&child.raw(chain, height)?),
            );
            if height.is_multiple_of(HEADERS_PER_WRITE) {
                self.save(chain, std::mem::take(&mut batch))?;
            }
        }
        if merged.selectable == child.parent.height {
            merged.selectable = child.selectable;
        }
        self.runs[index] = Run { last: child.last, is_cut: child.is_cut, ..merged };
        for run in self.runs.iter_mut().filter(|run| run.parent_run == Some(child.number)) {
            run.parent_run = Some(merged.number);
        }
        self.runs.retain(|run| run.number != child.number);
        self.save(chain, batch)?;
        self.remove(chain, child.number)
    }

    fn remove(&mut self, chain: &mut Chain, number: u64) -> Result<(), StorageError> {
        self.runs.retain(|run| run.number != number);
        self.save(chain, Batch::default())?;
        chain.update_store(|store| store.clear(Table::CheckedHeaders, &number.to_be_bytes()))
    }

    fn save(&self, chain: &mut Chain, mut batch: Batch) -> Result<(), StorageError> {
        batch.put(Table::Meta, "header_tree", self);
        chain.update_store(|store| store.write_in_background(batch))
    }
}
