//! The known blocks that are not on the active chain.

use std::collections::{BTreeMap, BTreeSet};

use imbl::HashMap;
use pulsar_consensus::{BlockId, BlockIndexEntry, PoolId, SealedBlock, StorageError};

use super::bitcoin::{BitcoinView, ReferenceStatus};
use super::branch::{Branch, Segment, SideBlock};
use crate::store::{Batch, Snapshot, Table};

/// The side branches. The parent of each block is either here or on the active chain.
#[derive(Clone, Default)]
pub(super) struct SideTree {
    /// Each segment ends in a block with no child, so there is one for each branch.
    segments: Vec<Segment>,
    heights: HashMap<BlockId, u64>,
    arrivals: u64,
    bytes: u64,
    /// The blocks that the store does not hold yet. Every write of the chain empties it.
    unsaved: BTreeMap<BlockId, SealedBlock>,
    /// The blocks whose records have changed since the last write.
    dirty: BTreeSet<BlockId>,
}

impl SideTree {
    pub(super) fn load(store: &Snapshot, view: &BitcoinView) -> Result<Self, StorageError> {
        let mut tree = Self::default();
        let mut blocks = store.values::<SideBlock>(Table::Side)?;
        blocks.sort_unstable_by_key(|block| block.entry.height);
        for block in blocks {
            tree.arrivals = tree.arrivals.max(block.arrival);
            tree.index(block, view);
        }
        Ok(tree)
    }

    pub(super) fn get(&self, id: BlockId) -> Option<&SideBlock> {
        self.locate(id).map(|(_, block)| block)
    }

    pub(super) fn unsaved(&self, id: BlockId) -> Option<&SealedBlock> {
        self.unsaved.get(&id)
    }

    pub(super) fn len(&self) -> usize {
        self.heights.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The blocks at one height.
    pub(super) fn at(&self, height: u64) -> impl Iterator<Item = &SideBlock> {
        self.segments.iter().filter_map(move |segment| segment.at(height))
    }

    /// The blocks that one pool signed for one slot.
    pub(super) fn in_slot(&self, pool: PoolId, slot: u64) -> impl Iterator<Item = &SideBlock> {
        let blocks = self.segments.iter().filter_map(move |segment| segment.in_slot(slot));
        blocks.filter(move |block| block.entry.pool == Some(pool))
    }

    pub(super) fn has_child(&self, entry: &BlockIndexEntry) -> bool {
        self.at(entry.next_height()).any(|block| block.entry.parent == entry.id)
    }

    /// The blocks with no child, first seen first.
    pub(super) fn tips(&self) -> Vec<BlockIndexEntry> {
        let mut tips: Vec<_> = self.segments.iter().filter_map(Segment::last).collect();
        tips.sort_by_key(|block| block.arrival);
        tips.into_iter().map(|block| block.entry).collect()
    }

    /// The branch from the active chain up to `id`, if that is a side block.
    pub(super) fn branch_to(&self, id: BlockId) -> Option<Branch<'_>> {
        let (index, last) = self.locate(id)?;
        let below = |segment: &&Segment| self.segments.get(self.locate(segment.parent()?)?.0);
        let mut segments: Vec<_> = std::iter::successors(self.segments.get(index), below).collect();
        segments.reverse();
        Branch::new(segments, last)
    }

    /// The blocks whose status is `least` or worse, lowest first. The active chain is suspended
    /// above height `top`.
    pub(super) fn statuses(
        &self,
        least: ReferenceStatus,
        top: u64,
    ) -> Vec<(BlockIndexEntry, ReferenceStatus)> {
        let mut found = Vec::new();
        for (segment, branch) in self.segments_with_branches() {
            let (cutoffs, heights) = (branch.cutoffs(top), segment.heights());
            let from = match least {
                ReferenceStatus::Selectable => 0,
                ReferenceStatus::Waiting => cutoffs.waiting,
                ReferenceStatus::Suspended => cutoffs.suspended,
            };
            let blocks = (heights.start.max(from)..heights.end).filter_map(|h| segment.at(h));
            found.extend(blocks.map(|block| (block.entry, cutoffs.status(block.entry.height))));
        }
        found.sort_unstable_by_key(|(entry, _)| (entry.height, entry.id));
        found
    }

    /// The selectable part of every branch, first seen first.
    pub(super) fn branches(&self, top: u64) -> Vec<Branch<'_>> {
        let mut branches = Vec::new();
        for (segment, branch) in self.segments_with_branches() {
            let waiting = branch.cutoffs(top).waiting;
            // What is selectable below the segment belongs to another branch as well.
            if waiting > segment.heights().start {
                branches.extend(branch.up_to(waiting - 1));
            }
        }
        branches.sort_by_key(|branch| branch.last.arrival);
        branches
    }

    /// Works out the status of every block again, after the view of Bitcoin has changed.
    pub(super) fn follow_bitcoin(&mut self, view: &BitcoinView) {
        self.segments.iter_mut().for_each(|segment| segment.follow_bitcoin(view));
    }

    /// Adds a block that has just arrived.
    pub(super) fn insert(
        &mut self,
        entry: BlockIndexEntry,
        block: SealedBlock,
        view: &BitcoinView,
    ) {
        self.add(entry, block.size(), false, view);
        self.unsaved.insert(entry.id, block);
    }

    /// Adds the block that was the tip of the active chain.
    pub(super) fn insert_disconnected(
        &mut self,
        entry: BlockIndexEntry,
        size: usize,
        view: &BitcoinView,
    ) {
        self.add(entry, size, true, view);
        self.join_at(entry.id);
    }

    pub(super) fn mark_valid(&mut self, entry: &BlockIndexEntry) {
        let segment = self.locate(entry.id).map(|(index, _)| index);
        let block = segment.and_then(|index| self.segments.get_mut(index)?.at_mut(entry.height));
        if let Some(block) = block.filter(|block| !block.valid) {
            block.valid = true;
            self.dirty.insert(entry.id);
        }
    }

    /// Removes a block that joins the active chain, and stores it if it is not stored yet.
    pub(super) fn promote(&mut self, entry: &BlockIndexEntry, batch: &mut Batch) {
        let segment = self.locate(entry.id).map(|(index, _)| index);
        let Some(block) = segment.and_then(|index| self.segments.get_mut(index)?.pop_first())
        else {
            return;
        };
        self.segments.retain(|segment| segment.last().is_some());
        match self.forget(&block) {
            Some(body) => batch.put_block(entry, &body),
            None => batch.delete(Table::Side, &entry.id),
        }
    }

    /// Forgets a block and its descendants, and returns their ids, parents first.
    pub(super) fn remove_from(
        &mut self,
        root: &BlockIndexEntry,
        batch: &mut Batch,
    ) -> Vec<BlockId> {
        let mut cuts = Vec::from_iter(self.locate(root.id).map(|(index, _)| (index, root.height)));
        let mut removed = Vec::new();
        while let Some((index, height)) = cuts.pop() {
            let Some(segment) = self.segments.get_mut(index) else { continue };
            let blocks = segment.cut_at(height);
            for block in &blocks {
                removed.push(block.entry.id);
                if self.forget(block).is_none() {
                    batch.delete(Table::Side, &block.entry.id);
                    batch.delete_block(&block.entry);
                }
            }
            let builds_on_them = |segment: &Segment| {
                let offset = segment.heights().start.checked_sub(height + 1)?;
                (segment.parent()? == blocks.get(offset as usize)?.entry.id).then_some(())
            };
            let orphans = self.segments.iter().enumerate();
            let orphans = orphans.filter(|(_, segment)| builds_on_them(segment).is_some());
            cuts.extend(orphans.map(|(index, segment)| (index, segment.heights().start)));
        }
        self.segments.retain(|segment| segment.last().is_some());
        self.join_at(root.parent);
        removed
    }

    /// Writes what has changed.
    pub(super) fn save(&mut self, batch: &mut Batch) {
        for id in std::mem::take(&mut self.dirty) {
            let Some(&block) = self.get(id) else { continue };
            batch.put(Table::Side, &id, &block);
            if let Some(body) = self.unsaved.remove(&id) {
                batch.put_block(&block.entry, &body);
            }
        }
    }

    /// A block, and the index of its segment.
    fn locate(&self, id: BlockId) -> Option<(usize, &SideBlock)> {
        let height = *self.heights.get(&id)?;
        let mut blocks = self.segments.iter().map(|segment| segment.at(height)).enumerate();
        blocks.find_map(|(index, block)| Some((index, block.filter(|b| b.entry.id == id)?)))
    }

    fn segments_with_branches(&self) -> impl Iterator<Item = (&Segment, Branch<'_>)> {
        let segments = self.segments.iter();
        segments.filter_map(|segment| Some((segment, self.branch_to(segment.last()?.entry.id)?)))
    }

    fn add(&mut self, entry: BlockIndexEntry, size: usize, valid: bool, view: &BitcoinView) {
        self.arrivals += 1;
        self.index(SideBlock { entry, arrival: self.arrivals, size: size as u64, valid }, view);
        self.dirty.insert(entry.id);
    }

    fn index(&mut self, block: SideBlock, view: &BitcoinView) {
        self.heights.insert(block.entry.id, block.entry.height);
        self.bytes += block.size;
        self.segments.push(Segment::new(block, view));
        self.join_at(block.entry.parent);
    }

    /// If one segment ends in this block and another builds on it, makes them one.
    fn join_at(&mut self, id: BlockId) {
        let lower = self.segments.iter().position(|segment| segment.ends_in(id));
        let upper = self.segments.iter().position(|segment| segment.parent() == Some(id));
        if let (Some(lower), Some(upper)) = (lower, upper) {
            let later = self.segments.remove(upper);
            if let Some(segment) = self.segments.get_mut(lower - usize::from(upper < lower)) {
                segment.append(later);
            }
        }
    }

    /// Removes a block that has left its segment from the other indexes. Returns its body if the
    /// store has never held it.
    fn forget(&mut self, block: &SideBlock) -> Option<SealedBlock> {
        self.heights.remove(&block.entry.id);
        self.bytes -= block.size;
        self.unsaved.remove(&block.entry.id)
    }
}
