//! Uncommitted changes on top of a state, with the old values that are needed to undo them.

use std::collections::hash_map::Entry;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Delta, Key, StateView, StorageError, decode, encode};

pub(crate) struct StateOverlay<'a> {
    base: &'a dyn StateView,
    delta: Delta,
}

impl<'a> StateOverlay<'a> {
    pub(crate) fn new(base: &'a dyn StateView) -> Self {
        Self { base, delta: Delta::default() }
    }

    pub(crate) fn reserve(&mut self, records: usize) {
        self.delta.changes.0.reserve(records);
        self.delta.undo.0.reserve(records);
    }

    pub(crate) fn view(&self) -> &dyn StateView {
        self
    }

    pub(crate) fn put(
        &mut self,
        key: Key,
        value: &impl BorshSerialize,
    ) -> Result<(), StorageError> {
        self.replace(key, Some(encode(value))).map(drop)
    }

    /// Like `put`, for a key that is unique by construction. It saves a read of the store.
    pub(crate) fn put_new(&mut self, key: Key, value: &impl BorshSerialize) {
        self.delta.undo.0.entry(key).or_insert(None);
        self.delta.changes.0.insert(key, Some(encode(value)));
    }

    /// Deletes a record and returns it.
    pub(crate) fn take<T: BorshDeserialize>(
        &mut self,
        key: Key,
    ) -> Result<Option<T>, StorageError> {
        Ok(self.replace(key, None)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    pub(crate) fn finish(self) -> Delta {
        self.delta
    }

    fn replace(
        &mut self,
        key: Key,
        value: Option<Vec<u8>>,
    ) -> Result<Option<Vec<u8>>, StorageError> {
        match self.delta.changes.0.entry(key) {
            Entry::Occupied(mut entry) => Ok(entry.insert(value)),
            Entry::Vacant(entry) => {
                let before = self.base.read(&key)?;
                self.delta.undo.0.insert(key, before.clone());
                entry.insert(value);
                Ok(before)
            }
        }
    }
}

impl StateView for StateOverlay<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.delta.changes.over(self.base).read(key)
    }
}
