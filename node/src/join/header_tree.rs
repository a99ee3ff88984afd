//! The header chains that peers have offered in place of blocks. They are kept on disk, in runs
//! that branch from one another or from the active chain.

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BlockId, BlockIndexEntry, Checkpoint, CommitmentProof, Header, StorageError,
};

use crate::chain::{Chain, ChainView, ReferenceStatus};
use crate::store::{Batch, Table, decode_start, missing};

/// How many runs are kept.
const MAX_RUNS: usize = 16;

/// A header with what the node has worked out, and the proof of its commitment if it has one.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct CheckedHeader {
    pub entry: BlockIndexEntry,
    pub header: Header,
    pub proof: Option<CommitmentProof>,
}

/// Headers of which each is the parent of the next.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
struct Run {
    /// The start of its keys in the store. No number is used twice.
    number: u64,
    /// The block before its first, and the run that has it, unless that is the active chain.
    parent: Checkpoint,
    parent_run: Option<u64>,
    last: Checkpoint,
    /// Its references are on Bitcoin's best chain, with their confirmations, up to this height.
    selectable: u64,
}

impl Run {
    fn key(&self, height: u64) -> ([u8; 8], [u8; 8]) {
        (self.number.to_be_bytes(), height.to_be_bytes())
    }

    fn spans(&self, height: u64) -> bool {
        self.parent.height < height && height <= self.last.height
    }

    fn raw(&self, chain: &ChainView, height: u64) -> Result<Vec<u8>, StorageError> {
        let found = chain.store().get_raw(Table::CheckedHeaders, &self.key(height))?;
        found.ok_or_else(|| missing(format_args!("checked header {height}")))
    }

    fn entry(&self, chain: &ChainView, height: u64) -> Result<BlockIndexEntry, StorageError> {
        decode_start(&self.raw(chain, height)?)
    }
}

/// All the runs. It is small, and reads the headers from the store of the chain in use.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub(crate) struct HeaderTree {
    /// The one that has gone longest without a new header is first.
    runs: Vec<Run>,
    next_number: u64,
}

/// The chain from genesis to one block of the tree, or of the active chain.
#[derive(Clone)]
pub(crate) struct HeaderPath<'a> {
    chain: &'a ChainView,
    /// Highest first. Each is used down to where it begins.
    runs: Vec<Run>,
    pub tip: BlockIndexEntry,
}

impl HeaderPath<'_> {
    fn run_at(&self, height: u64) -> Option<&Run> {
        self.runs.iter().find(|run| run.parent.height < height)
    }

    /// Its block at a height up to the tip's.
    pub(crate) fn entry(&self, height: u64) -> Result<BlockIndexEntry, StorageError> {
        match self.run_at(height) {
            Some(run) => run.entry(self.chain, height),
            None => Ok(self.chain.store().active(height)?.entry),
        }
    }

    /// Its header at a height from 1 to the tip's.
    pub(super) fn checked(&self, height: u64) -> Result<CheckedHeader, StorageError> {
        if let Some(run) = self.run_at(height) {
            return Ok(pulsar_consensus::decode(&run.raw(self.chain, height)?)?);
        }
        let (store, entry) = (self.chain.store(), self.entry(height)?);
        let commits = self.chain.network().commits_at(height);
        let proof = commits.then(|| store.commitment(height)).transpose()?;
        Ok(CheckedHeader { entry, header: store.header(&entry)?, proof })
    }

    /// The commitment of its block at a height that has one.
    pub(super) fn commitment(&self, height: u64) -> Result<CommitmentProof, StorageError> {
        let proof = self.checked(height)?.proof;
        proof.ok_or_else(|| missing(format_args!("the commitment of header {height}")))
    }

    pub(crate) fn contains(&self, block: Checkpoint) -> Result<bool, StorageError> {
        Ok(block.height <= self.tip.height && self.entry(block.height)?.id == block.block)
    }

    /// The part that fork choice may take (protocol section 7).
    pub(super) fn selectable(mut self) -> Result<Self, StorageError> {
        let mut height = self.tip.height;
        for run in &self.runs {
            height =
                height.min(if run.selectable < run.last.height { run.selectable } else { height });
        }
        self.tip = self.entry(height)?;
        Ok(self)
    }

    /// The height of the last block that it shares with a chain which ends at `height`, and has
    /// these ids.
    pub(crate) fn shared_height(
        &self,
        height: u64,
        id_at: impl Fn(u64) -> Result<BlockId, StorageError>,
    ) -> Result<u64, StorageError> {
        let (mut shared, mut apart) = (0, height.min(self.tip.height) + 1);
        // Most often one chain is the start of the other, so the highest block is tried first.
        let mut next = apart - 1;
        while shared + 1 < apart {
            *(if self.entry(next)?.id == id_at(next)? { &mut shared } else { &mut apart }) = next;
            next = u64::midpoint(shared, apart);
        }
        Ok(shared)
    }

    pub(crate) fn fork_from(&self, other: &Self) -> Result<u64, StorageError> {
        self.shared_height(other.tip.height, |height| Ok(other.entry(height)?.id))
    }

    /// The height of the last block that it shares with a chain's active blocks.
    pub(super) fn fork_from_chain(&self, chain: &ChainView) -> Result<u64, StorageError> {
        self.shared_height(chain.tip().height, |height| Ok(chain.store().active(height)?.entry.id))
    }
}

impl HeaderTree {
    pub(super) fn load(chain: &ChainView) -> Result<Self, StorageError> {
        Ok(chain.store().get(Table::Meta, "header_tree")?.unwrap_or_default())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The last header of each run, the latest first.
    pub(crate) fn tips(&self) -> impl Iterator<Item = Checkpoint> {
        self.runs.iter().rev().map(|run| run.last)
    }

    /// The chain up to a block, if the tree or the active chain has it.
    pub(crate) fn path<'a>(
        &self,
        chain: &'a ChainView,
        block: Checkpoint,
    ) -> Result<Option<HeaderPath<'a>>, StorageError> {
        if let Some(tip) = chain.active_at(block.height)?.filter(|tip| tip.id == block.block) {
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
            let stands = chain.active_at(root.height)?.is_some_and(|entry| entry.id == root.block);
            return Ok(stands.then_some(HeaderPath { chain, runs, tip }));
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
        let (Some(last), Some(path)) = (headers.last(), self.path(chain, parent)?) else {
            return Ok(headers.is_empty());
        };
        let parent_run = path.runs.first().map(|run| run.number);
        let ends_there = |run: &Run| Some(run.number) == parent_run && run.last == parent;
        let mut run = match self.runs.iter().position(ends_there) {
            Some(index) => self.runs.remove(index),
            None if self.make_room(chain, &[protected, &[parent]].concat())? => {
                self.next_number += 1;
                let (number, selectable) = (self.next_number, parent.height);
                Run { number, parent, parent_run, last: parent, selectable }
            }
            None => return Ok(false),
        };
        let mut batch = Batch::default();
        for checked in headers {
            let BlockIndexEntry { height, bitcoin, .. } = checked.entry;
            batch.put(Table::CheckedHeaders, &run.key(height), checked);
            let is_selectable = chain.bitcoin().status(bitcoin) == ReferenceStatus::Selectable;
            run.selectable += u64::from(is_selectable && run.selectable + 1 == height);
        }
        run.last = Checkpoint::from(&last.entry);
        self.runs.push(run);
        self.save(chain, batch).map(|()| true)
    }

    /// Drops a block and all that builds on it.
    pub(super) fn cut(
        &mut self,
        chain: &mut Chain,
        block: &BlockIndexEntry,
    ) -> Result<(), StorageError> {
        let Some(path) = self.path(chain, block.into())? else { return Ok(()) };
        let Some(number) = path.runs.first().map(|run| run.number) else { return Ok(()) };
        let parent = Checkpoint { height: block.height - 1, block: block.parent };
        for run in self.runs.iter_mut().filter(|run| run.number == number) {
            (run.last, run.selectable) = (parent, run.selectable.min(parent.height));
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

    fn make_room(
        &mut self,
        chain: &mut Chain,
        protected: &[Checkpoint],
    ) -> Result<bool, StorageError> {
        if self.runs.len() < MAX_RUNS {
            return Ok(true);
        }
        let mut needed = Vec::from_iter(self.runs.iter().filter_map(|run| run.parent_run));
        for block in protected {
            needed.extend(self.path(chain, *block)?.iter().flat_map(|p| &p.runs).map(|r| r.number));
        }
        let spare = self.runs.iter().map(|run| run.number).find(|number| !needed.contains(number));
        spare.map_or(Ok(false), |number| self.remove(chain, number).map(|()| true))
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
