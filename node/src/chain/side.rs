//! The known blocks that are not on the active chain.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{BlockId, Branch, Link, PoolId, SealedBlock, StorageError};

use super::bitcoin::{BitcoinView, Standing};
use crate::store::{Batch, Store, Table};

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct SideBlock {
    pub link: Link,
    /// Counts up as blocks arrive or are disconnected.
    pub arrival: u64,
    pub size: u64,
    /// Whether it has passed every rule.
    pub valid: bool,
}

/// Each block's parent is here too, or on the active chain.
#[derive(Default)]
pub(super) struct SideTree {
    blocks: HashMap<BlockId, SideBlock>,
    /// In order of height, so parents come first.
    by_height: BTreeSet<(u64, BlockId)>,
    by_slot: BTreeSet<(PoolId, u64, BlockId)>,
    arrivals: u64,
    bytes: u64,
    /// The bodies of blocks that the store does not hold yet.
    unsaved: HashMap<BlockId, SealedBlock>,
    /// Records to write.
    dirty: BTreeSet<BlockId>,
}

impl SideTree {
    pub(super) fn load(store: &Store) -> Result<Self, StorageError> {
        let mut tree = Self::default();
        for block in store.values::<SideBlock>(Table::Side)? {
            tree.arrivals = tree.arrivals.max(block.arrival);
            tree.index(block);
        }
        Ok(tree)
    }

    pub(super) fn get(&self, id: BlockId) -> Option<&SideBlock> {
        self.blocks.get(&id)
    }

    pub(super) fn unsaved(&self, id: BlockId) -> Option<&SealedBlock> {
        self.unsaved.get(&id)
    }

    pub(super) fn len(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// In ascending order of height.
    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &SideBlock> {
        self.by_height.iter().filter_map(|(_, id)| self.blocks.get(id))
    }

    /// The blocks that one pool signed for one slot.
    pub(super) fn in_slot(&self, pool: PoolId, slot: u64) -> impl Iterator<Item = &SideBlock> {
        let range = (pool, slot, BlockId::ZERO)..=(pool, slot, BlockId([u8::MAX; 32]));
        self.by_slot.range(range).filter_map(|(_, _, id)| self.blocks.get(id))
    }

    pub(super) fn has_child(&self, link: &Link) -> bool {
        let height = link.next_height();
        let mut above = self.by_height.range((height, BlockId::ZERO)..(height + 1, BlockId::ZERO));
        above.any(|(_, id)| self.get(*id).is_some_and(|block| block.link.parent == link.id))
    }

    /// The blocks with no child, first seen first.
    pub(super) fn tips(&self) -> Vec<&SideBlock> {
        tips_of(self.iter())
    }

    /// From the first block off the active chain up to `id`.
    pub(super) fn path_to(&self, id: BlockId) -> Branch<'_> {
        let ancestors = std::iter::successors(self.get(id), |block| self.get(block.link.parent));
        let mut path: Branch = ancestors.map(|block| &block.link).collect();
        path.reverse();
        path
    }

    /// Each block with the worst standing among it and its side ancestors, in order of height.
    /// A branch that leaves the active chain above `top` builds on a suspended block.
    pub(super) fn standings(&self, view: &BitcoinView, top: u64) -> Vec<(&SideBlock, Standing)> {
        let mut known = HashMap::with_capacity(self.len());
        let judge = |block: &SideBlock| {
            let Link { id, parent, height, bitcoin, .. } = block.link;
            let root = if height > top + 1 { Standing::Suspended } else { Standing::Selectable };
            let standing = view.standing(bitcoin).max(known.get(&parent).copied().unwrap_or(root));
            known.insert(id, standing);
            standing
        };
        self.iter().zip(self.iter().map(judge)).collect()
    }

    /// The selectable part of every branch, first seen first.
    pub(super) fn branches(&self, view: &BitcoinView, top: u64) -> Vec<Branch<'_>> {
        let standings = self.standings(view, top).into_iter();
        let selectable = standings.filter(|(_, standing)| *standing == Standing::Selectable);
        let tips = tips_of(selectable.map(|(block, _)| block));
        tips.into_iter().map(|tip| self.path_to(tip.link.id)).collect()
    }

    /// Adds a block that has just arrived.
    pub(super) fn insert(&mut self, link: Link, block: SealedBlock) {
        self.add(link, block.size(), false);
        self.unsaved.insert(link.id, block);
    }

    /// Adds a block that has left the active chain.
    pub(super) fn insert_disconnected(&mut self, link: Link, size: usize) {
        self.add(link, size, true);
    }

    pub(super) fn mark_valid(&mut self, id: BlockId) {
        if let Some(block) = self.blocks.get_mut(&id).filter(|block| !block.valid) {
            block.valid = true;
            self.dirty.insert(id);
        }
    }

    /// Takes out a block that joins the active chain, and sees that the store holds it.
    pub(super) fn promote(&mut self, link: &Link, batch: &mut Batch) {
        match self.take(link) {
            Some(block) => batch.put_block(link, &block),
            None => batch.delete(Table::Side, &link.id),
        }
    }

    /// Forgets a block and its descendants, and returns their ids.
    pub(super) fn remove_from(&mut self, root: &Link, batch: &mut Batch) -> Vec<BlockId> {
        let mut doomed = BTreeMap::from([(root.id, *root)]);
        for (_, id) in self.by_height.range((root.next_height(), BlockId::ZERO)..) {
            if let Some(block) = self.get(*id).filter(|b| doomed.contains_key(&b.link.parent)) {
                doomed.insert(*id, block.link);
            }
        }
        doomed.values().for_each(|link| self.remove_tip(link, batch));
        doomed.into_keys().collect()
    }

    /// Forgets a block that has no child.
    pub(super) fn remove_tip(&mut self, link: &Link, batch: &mut Batch) {
        if self.take(link).is_none() {
            batch.delete(Table::Side, &link.id);
            batch.delete_block(link);
        }
    }

    /// Writes what has changed.
    pub(super) fn save(&mut self, batch: &mut Batch) {
        for id in std::mem::take(&mut self.dirty) {
            let Some(block) = self.blocks.get(&id) else { continue };
            batch.put(Table::Side, &id, block);
            if let Some(body) = self.unsaved.remove(&id) {
                batch.put_block(&block.link, &body);
            }
        }
    }

    fn add(&mut self, link: Link, size: usize, valid: bool) {
        self.arrivals += 1;
        self.index(SideBlock { link, arrival: self.arrivals, size: size as u64, valid });
        self.dirty.insert(link.id);
    }

    fn index(&mut self, block: SideBlock) {
        let link = block.link;
        self.by_height.insert((link.height, link.id));
        self.by_slot.extend(link.pool.map(|pool| (pool, link.slot, link.id)));
        self.bytes += block.size;
        self.blocks.insert(link.id, block);
    }

    /// Removes a block, and returns its body if the store has never held it.
    fn take(&mut self, link: &Link) -> Option<SealedBlock> {
        self.bytes -= self.blocks.remove(&link.id)?.size;
        self.by_height.remove(&(link.height, link.id));
        if let Some(pool) = link.pool {
            self.by_slot.remove(&(pool, link.slot, link.id));
        }
        self.unsaved.remove(&link.id)
    }
}

/// Of blocks in ascending order of height, those that none of the others builds on.
fn tips_of<'a>(blocks: impl Iterator<Item = &'a SideBlock>) -> Vec<&'a SideBlock> {
    let mut tips = HashMap::new();
    for block in blocks {
        tips.remove(&block.link.parent);
        tips.insert(block.link.id, block);
    }
    let mut tips: Vec<_> = tips.into_values().collect();
    tips.sort_by_key(|block| block.arrival);
    tips
}
