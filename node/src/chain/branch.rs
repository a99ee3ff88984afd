//! Side blocks, kept in unbroken runs so that no query of a branch takes time in proportion to its
//! length.

use borsh::{BorshDeserialize, BorshSerialize};
use imbl::Vector;
use pulsar_consensus::{BlockId, BlockIndexEntry, Checkpoint, SideBranch};

use super::bitcoin::{BitcoinView, ReferenceStatus};

#[cfg(test)]
thread_local! {
    /// Lets tests count the work done on side branches.
    pub(super) static SIDE_LOOKUPS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(super) struct SideBlock {
    pub entry: BlockIndexEntry,
    /// A sequence number, given when the block arrives or is disconnected.
    pub arrival: u64,
    pub size: u64,
    /// Whether it has passed every rule. Then so have its ancestors.
    pub valid: bool,
}

/// The first height at which a run of blocks is no longer selectable, and the first at which it is
/// suspended. `u64::MAX` means never.
#[derive(Clone, Copy)]
pub(super) struct Cutoffs {
    pub waiting: u64,
    pub suspended: u64,
}

impl Cutoffs {
    const NONE: Self = Self { waiting: u64::MAX, suspended: u64::MAX };

    pub(super) fn status(self, height: u64) -> ReferenceStatus {
        if height >= self.suspended {
            ReferenceStatus::Suspended
        } else if height >= self.waiting {
            ReferenceStatus::Waiting
        } else {
            ReferenceStatus::Selectable
        }
    }

    /// The cutoffs that result from one block alone.
    fn at(height: u64, status: ReferenceStatus) -> Self {
        let from = |least| if status >= least { height } else { u64::MAX };
        Self {
            waiting: from(ReferenceStatus::Waiting),
            suspended: from(ReferenceStatus::Suspended),
        }
    }

    fn of(block: &SideBlock, view: &BitcoinView) -> Self {
        Self::at(block.entry.height, view.status(block.entry.bitcoin))
    }

    fn and(self, other: Self) -> Self {
        Self {
            waiting: self.waiting.min(other.waiting),
            suspended: self.suspended.min(other.suspended),
        }
    }

    /// The cutoffs that result from the blocks below height `end`.
    fn below(self, end: u64) -> Self {
        let keep = |height| if height < end { height } else { u64::MAX };
        Self { waiting: keep(self.waiting), suspended: keep(self.suspended) }
    }
}

/// Side blocks of which each is the parent of the next.
#[derive(Clone)]
pub(super) struct Segment {
    /// The height of the first block.
    start: u64,
    blocks: Vector<SideBlock>,
    /// From the references of these blocks alone.
    cutoffs: Cutoffs,
}

impl Segment {
    pub(super) fn new(block: SideBlock, view: &BitcoinView) -> Self {
        Self {
            start: block.entry.height,
            blocks: Vector::unit(block),
            cutoffs: Cutoffs::of(&block, view),
        }
    }

    pub(super) fn heights(&self) -> std::ops::Range<u64> {
        self.start..self.start + self.blocks.len() as u64
    }

    pub(super) fn at(&self, height: u64) -> Option<&SideBlock> {
        #[cfg(test)]
        SIDE_LOOKUPS.set(SIDE_LOOKUPS.get() + 1);
        self.blocks.get(self.index(height)?)
    }

    pub(super) fn at_mut(&mut self, height: u64) -> Option<&mut SideBlock> {
        self.blocks.get_mut(self.index(height)?)
    }

    pub(super) fn in_slot(&self, slot: u64) -> Option<&SideBlock> {
        self.blocks.get(self.blocks.binary_search_by_key(&slot, |block| block.entry.slot).ok()?)
    }

    pub(super) fn last(&self) -> Option<&SideBlock> {
        self.blocks.back()
    }

    pub(super) fn ends_in(&self, id: BlockId) -> bool {
        self.last().is_some_and(|block| block.entry.id == id)
    }

    /// The block that the first one builds on.
    pub(super) fn parent(&self) -> Option<BlockId> {
        self.blocks.front().map(|block| block.entry.parent)
    }

    /// Adds blocks that build on the last one. Only the shorter of the two runs is moved.
    pub(super) fn append(&mut self, mut later: Self) {
        self.cutoffs = self.cutoffs.and(later.cutoffs);
        if self.blocks.len() < later.blocks.len() {
            std::mem::swap(&mut self.blocks, &mut later.blocks);
            later.blocks.into_iter().rev().for_each(|block| self.blocks.push_front(block));
        } else {
            self.blocks.extend(later.blocks);
        }
    }

    /// Takes off the first block, which must be selectable.
    pub(super) fn pop_first(&mut self) -> Option<SideBlock> {
        self.start += 1;
        self.blocks.pop_front()
    }

    /// Removes the blocks from a height on, and returns them lowest first.
    pub(super) fn cut_at(&mut self, height: u64) -> Vec<SideBlock> {
        self.cutoffs = self.cutoffs.below(height);
        let heights = height..self.heights().end;
        let mut removed = Vec::from_iter(heights.filter_map(|_| self.blocks.pop_back()));
        removed.reverse();
        removed
    }

    /// Works out the cutoffs again, after the view of Bitcoin has changed.
    pub(super) fn follow_bitcoin(&mut self, view: &BitcoinView) {
        let cutoffs = self.blocks.iter().map(|block| Cutoffs::of(block, view));
        self.cutoffs = cutoffs.fold(Cutoffs::NONE, Cutoffs::and);
    }

    fn index(&self, height: u64) -> Option<usize> {
        usize::try_from(height.checked_sub(self.start)?).ok()
    }
}

/// The side blocks from the active chain up to one of them.
pub(super) struct Branch<'a> {
    /// Lowest first. Each is used up to where the next begins.
    segments: Vec<&'a Segment>,
    /// The first block.
    pub root: &'a SideBlock,
    pub last: &'a SideBlock,
}

impl<'a> Branch<'a> {
    pub(super) fn new(segments: Vec<&'a Segment>, last: &'a SideBlock) -> Option<Self> {
        Some(Self { root: segments.first()?.blocks.front()?, segments, last })
    }

    pub(super) fn block(&self, height: u64) -> Option<&'a SideBlock> {
        let after = self.segments.partition_point(|segment| segment.start <= height);
        let segment: &'a Segment = self.segments.get(after.checked_sub(1)?)?;
        segment.at(height).filter(|_| height <= self.last.entry.height)
    }

    pub(super) fn contains(&self, named: Checkpoint) -> bool {
        self.block(named.height).is_some_and(|block| block.entry.id == named.block)
    }

    /// The height and id of its last block.
    pub(super) fn end(&self) -> Checkpoint {
        Checkpoint::from(&self.last.entry)
    }

    /// Its blocks above a height, lowest first.
    pub(super) fn above(&self, height: u64) -> impl DoubleEndedIterator<Item = &'a SideBlock> {
        (height + 1..=self.last.entry.height).filter_map(|height| self.block(height))
    }

    /// The part up to a height, if there is any.
    pub(super) fn up_to(self, height: u64) -> Option<Self> {
        let last = self.block(height.min(self.last.entry.height))?;
        Some(Self { last, ..self })
    }

    /// The height up to which it is known to be valid.
    pub(super) fn valid_height(&self) -> u64 {
        let (mut valid, mut unproven) = (self.fork_height(), self.last.entry.next_height());
        while valid + 1 < unproven {
            let middle = u64::midpoint(valid, unproven);
            if self.block(middle).is_some_and(|block| block.valid) {
                valid = middle;
            } else {
                unproven = middle;
            }
        }
        valid
    }

    /// `top` is the last active block that is not suspended. A branch that forks above it builds on
    /// a suspended block, and so is suspended as a whole.
    pub(super) fn cutoffs(&self, top: u64) -> Cutoffs {
        let base = if self.fork_height() > top {
            ReferenceStatus::Suspended
        } else {
            ReferenceStatus::Selectable
        };
        let ends = self.segments.iter().skip(1).map(|next| next.start).chain([u64::MAX]);
        let parts = self.segments.iter().zip(ends).map(|(segment, end)| segment.cutoffs.below(end));
        parts.fold(Cutoffs::at(self.root.entry.height, base), Cutoffs::and)
    }
}

impl SideBranch for Branch<'_> {
    fn fork_height(&self) -> u64 {
        self.root.entry.height - 1
    }

    fn at(&self, height: u64) -> Option<BlockIndexEntry> {
        self.block(height).map(|block| block.entry)
    }

    fn tip(&self) -> Option<&BlockIndexEntry> {
        Some(&self.last.entry)
    }
}
