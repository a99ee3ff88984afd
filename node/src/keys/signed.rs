//! The slots that a pool has signed on this node, under all its keys.
//!
//! Two headers of one pool and slot are evidence even if their keys differ, so the record belongs
//! to the pool and outlives each key. It lists slots, and not only the highest, so that one block
//! from a clock that was months ahead does not silence the pool for months.

use std::collections::BTreeSet;

use borsh::{BorshDeserialize, BorshSerialize};

/// How many slots are listed one by one. Older ones are covered by the floor.
const MAX_LISTED: usize = 1_000;

/// The slots that a pool must not sign again. Once a slot counts as signed, it always does.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct SignedSlots {
    /// This slot and all before it count as signed.
    floor: Option<u64>,
    listed: BTreeSet<u64>,
}

impl SignedSlots {
    pub(crate) fn contains(&self, slot: u64) -> bool {
        Some(slot) <= self.floor || self.listed.contains(&slot)
    }

    /// The pool can sign nothing up to this slot, whatever its key.
    pub(crate) fn floor(&self) -> Option<u64> {
        self.floor
    }

    pub(crate) fn last(&self) -> Option<u64> {
        self.listed.last().copied().max(self.floor)
    }

    pub(crate) fn insert(&mut self, slot: u64) {
        self.listed.insert(slot);
        self.shorten();
    }

    /// Adds the last slot that a KES key signed. If the record lacks that slot, the key has signed
    /// without it, as keys did under version 0.1.0, and so every earlier slot counts as signed too.
    pub(crate) fn cover(&mut self, last_signed_slot: Option<u64>) {
        if last_signed_slot.is_some_and(|slot| !self.contains(slot)) {
            self.floor = last_signed_slot;
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.floor = self.floor.max(other.floor);
        self.listed.extend(other.listed);
        self.shorten();
    }

    fn shorten(&mut self) {
        while self.listed.len() > MAX_LISTED {
            self.floor = self.floor.max(self.listed.pop_first());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_is_bounded_and_forgets_no_slot() {
        let (mut signed, far_ahead) = (SignedSlots::default(), 1_000_000);
        signed.insert(far_ahead);
        let slots = (1..3 * MAX_LISTED as u64).map(|n| 10 * n);
        slots.clone().for_each(|slot| signed.insert(slot));
        assert_eq!((signed.listed.len(), signed.last()), (MAX_LISTED, Some(far_ahead)));
        assert!(slots.chain([far_ahead]).all(|slot| signed.contains(slot)));
        assert!(!signed.contains(far_ahead - 1));
    }
}
