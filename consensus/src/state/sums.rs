//! Keeping the bucket sums of a state up to date as its records change.

use rayon::prelude::*;

use super::{Changes, Delta, Key, StateView};
use crate::{Bucket, BucketSums, StorageError, encode_into};

impl BucketSums {
    /// The sums of a whole state that is held in memory.
    pub fn of_memory(state: &Changes) -> Self {
        let insert = |mut sums: Self, (key, value): (&Key, &Option<Vec<u8>>)| {
            sums.replace(key, None, value.as_deref());
            sums
        };
        let records = Vec::from_iter(&state.0).into_par_iter().with_min_len(50_000);
        records.fold(Self::default, insert).reduce(Self::default, |sums, more| sums.plus(&more))
    }

    /// The difference that `changes` make to `base`. It reads each record that they replace.
    pub fn of_changes(changes: &Changes, base: &dyn StateView) -> Result<Self, StorageError> {
        let mut difference = Self::default();
        for (key, new) in &changes.0 {
            difference.replace(key, base.read(key)?.as_deref(), new.as_deref());
        }
        Ok(difference)
    }

    /// Adds the difference that a block makes.
    pub fn apply(&mut self, delta: &Delta) {
        for (key, new) in &delta.changes.0 {
            let old = delta.undo.0.get(key).and_then(Option::as_deref);
            self.replace(key, old, new.as_deref());
        }
    }

    /// Changes the value of one record. `None` means that it is absent.
    pub fn replace(&mut self, key: &Key, old: Option<&[u8]>, new: Option<&[u8]>) {
        if old == new {
            return;
        }
        let mut encoded = Vec::with_capacity(48);
        encode_into(&mut encoded, key);
        let sum = self.0.entry(Bucket::of(&encoded)).or_default();
        old.inspect(|old| sum.remove(&encoded, old));
        new.inspect(|new| sum.insert(&encoded, new));
    }
}
