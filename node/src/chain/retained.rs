//! Keeping the last committed states, for newcomers to load (protocol section 11).
//!
//! No state is copied. Each recent epoch has a *layer*: the value at its start of every record that
//! its blocks have changed. The state before an epoch is its layer, over the later layers, over the
//! state at the tip. Layers are filled from the undo records in the background, and the few blocks
//! that a layer still lacks are read for each request.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use pulsar_consensus::{
    BlockId, BlockIndexEntry, Bucket, Changes, Checkpoint, Manifest, StorageError, decode, encode,
};

use super::Chain;
use super::prune::KEPT_EPOCHS;
use super::replay::Budget;
use super::view::ChainView;
use crate::store::{Batch, Table, missing};

/// A layer is brought up to date once the undo records that it lacks are this large.
const DUE_BYTES: usize = 64_000;
/// A request is put off if a layer lacks more than this.
const TOLERATED_BYTES: usize = 2_000_000;

/// An encoded key and its value.
pub(crate) type Record = (Vec<u8>, Vec<u8>);
/// An encoded key, and its value if the record exists.
type Row = Result<(Vec<u8>, Option<Vec<u8>>), StorageError>;

/// Values by encoded key, or `None` for a record that did not exist.
type OldValues = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The rows of a layer are stored under the id of its base, so no reorg can make one wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Layer {
    /// The last block before its epoch.
    base: Checkpoint,
    /// The last block whose changes it hides.
    filled: Checkpoint,
}

/// The state that a recent block commits to.
pub(crate) struct CommittedState<'a> {
    chain: &'a ChainView,
    /// Oldest first, each with the old values that it still lacks.
    layers: Vec<(BlockId, OldValues)>,
}

impl ChainView {
    /// The manifest of the state that a block commits to, if the node keeps that state.
    pub(crate) fn manifest(&self, committing: BlockId) -> Result<Option<Manifest>, StorageError> {
        match self.layers()?.iter().find(|layer| self.is_committed_by(layer, committing)) {
            Some(layer) => self.store.manifest(layer.base.height + 1),
            None => Ok(None),
        }
    }

    /// The state that a block commits to, if the node keeps it and its layers are nearly complete.
    pub(crate) fn committed_state(
        &self,
        committing: BlockId,
    ) -> Result<Option<CommittedState<'_>>, StorageError> {
        let mut layers = Vec::new();
        for layer in self.layers()?.iter().skip_while(|l| !self.is_committed_by(l, committing)) {
            let (lacking, true) = self.lacking(&mut layer.clone(), Budget(TOLERATED_BYTES))? else {
                return Ok(None);
            };
            let lacking = lacking.0.into_iter().map(|(key, old)| (encode(&key), old));
            layers.push((layer.base.block, lacking.collect()));
        }
        Ok((!layers.is_empty()).then_some(CommittedState { chain: self, layers }))
    }

    /// Whether [`Chain::retain_states`] has work to do.
    pub(crate) fn has_states_to_retain(&self) -> Result<bool, StorageError> {
        let layers = self.layers()?;
        for mut layer in layers.iter().copied() {
            if !self.lacking(&mut layer, Budget(DUE_BYTES))?.1 {
                return Ok(true);
            }
        }
        Ok(self.stored_layers()?.iter().any(|old| layers.iter().all(|new| new.base != old.base)))
    }

    fn is_committed_by(&self, layer: &Layer, committing: BlockId) -> bool {
        // An error here shows up again when the layer is read.
        self.entry_at(layer.base.height + 1).is_ok_and(|entry| entry.id == committing)
    }

    fn stored_layers(&self) -> Result<Vec<Layer>, StorageError> {
        Ok(self.store.get(Table::Meta, "layers")?.unwrap_or_default())
    }

    /// The layers that the active chain should have, oldest first, as far as they are filled.
    fn layers(&self) -> Result<Vec<Layer>, StorageError> {
        let Some(newest) = self.network.last_commitment(self.tip.height) else {
            return Ok(Vec::new());
        };
        let (epoch, stored) = (self.network.parameters().epoch, self.stored_layers()?);
        let heights = (0..KEPT_EPOCHS).rev().filter_map(|back| newest.checked_sub(back * epoch));
        let kept = heights.filter(|&h| h >= self.history.from && self.network.commits_at(h));
        kept.map(|height| {
            let base = Checkpoint::from(&self.entry_at(height - 1)?);
            let filled = stored.iter().find(|layer| layer.base == base).map_or(base, |l| l.filled);
            Ok(Layer { base, filled: self.last_shared(filled)? })
        })
        .collect()
    }

    /// The last active block on the way to one that was once active.
    fn last_shared(&self, mut block: Checkpoint) -> Result<Checkpoint, StorageError> {
        while self.store.height_of(block.block)?.is_none() {
            let entry: BlockIndexEntry =
                (self.store.get(Table::DisconnectedEntries, &block.block)?)
                    .ok_or_else(|| missing(format_args!("disconnected block {}", block.block)))?;
            block = Checkpoint { height: entry.height - 1, block: entry.parent };
        }
        Ok(block)
    }

    /// Moves a layer on as far as the budget allows. Returns the oldest value of each record that
    /// those blocks changed, and whether they were the last that the layer lacked.
    fn lacking(
        &self,
        layer: &mut Layer,
        mut budget: Budget,
    ) -> Result<(Changes, bool), StorageError> {
        let end = self.tip.height.min(layer.base.height + self.network.parameters().epoch);
        let (mut oldest, mut height) = (Changes::default(), layer.filled.height);
        while height < end && !budget.is_spent() {
            height += 1;
            let undo = self.store.undo(height)?.state;
            budget.spend(0, undo.0.len());
            for (key, old) in undo.0 {
                oldest.0.entry(key).or_insert(old);
            }
        }
        layer.filled = Checkpoint::from(&self.entry_at(height)?);
        Ok((oldest, !budget.is_spent()))
    }
}

impl Chain {
    /// Fills the layers by one bounded step, and deletes those that have expired.
    pub(crate) fn retain_states(&mut self) -> Result<(), StorageError> {
        let (mut layers, mut expired, mut batch) =
            (self.layers()?, self.stored_layers()?, Batch::default());
        expired.retain(|old| layers.iter().all(|layer| layer.base != old.base));
        for layer in &mut layers {
            let (lacking, is_complete) = self.lacking(layer, Budget(self.step_bytes))?;
            for (key, old) in lacking.0 {
                if self.store.get_raw(Table::Retained, &(layer.base.block, key))?.is_none() {
                    batch.put(Table::Retained, &(layer.base.block, key), &old);
                }
            }
            if !is_complete {
                break;
            }
        }
        batch.put(Table::Meta, "layers", &layers);
        self.commit_in_background(batch)?;
        for layer in expired {
            self.update_store(|store| store.clear(Table::Retained, &layer.base.block.0))?;
        }
        Ok(())
    }
}

impl CommittedState<'_> {
    /// Hands the records of a bucket that follow the key `after` to `take`, in order, for as long as
    /// it returns true.
    pub(crate) fn read_bucket(
        &self,
        bucket: Bucket,
        after: &[u8],
        mut take: impl FnMut(Record) -> bool,
    ) -> Result<(), StorageError> {
        for first in bucket.first_keys().filter(|first| first.first() >= after.first()) {
            let from = first.as_slice().max(after);
            let mut sources = Vec::from_iter(self.sources(from)?.into_iter().map(|source| {
                let is_in_run =
                    |key: &[u8]| key.first() == first.first() && Bucket::of(key) == bucket;
                source.take_while(move |row| row.as_ref().map_or(true, |(key, _)| is_in_run(key)))
            }));
            let mut heads =
                sources.iter_mut().map(|s| s.next().transpose()).collect::<Result<Vec<_>, _>>()?;
            // Of the sources with the lowest key, the first has the value. The others are hidden.
            while let Some((_, lowest)) =
                heads.iter().zip(0..).filter_map(|(head, n)| Some((&head.as_ref()?.0, n))).min()
            {
                let next = sources[lowest].next().transpose()?;
                let Some((key, value)) = std::mem::replace(&mut heads[lowest], next) else { break };
                for (head, source) in heads.iter_mut().zip(&mut sources) {
                    if head.as_ref().is_some_and(|(other, _)| *other == key) {
                        *head = source.next().transpose()?;
                    }
                }
                if let Some(value) = value.filter(|_| key != after)
                    && !take((key, value))
                {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The rows from a key on, in each layer and then in the state at the tip.
    fn sources(
        &self,
        from: &[u8],
    ) -> Result<Vec<Box<dyn Iterator<Item = Row> + '_>>, StorageError> {
        let (store, mut sources) = (&self.chain.store, Vec::<Box<dyn Iterator<Item = Row>>>::new());
        for (base, lacking) in &self.layers {
            let rows = store.scan(Table::Retained, &base.0, &[&base.0, from].concat())?;
            sources.push(Box::new(rows.map(|row| {
                let (mut key, value) = row?;
                key.drain(..size_of::<BlockId>());
                Ok((key, decode(&value)?))
            })));
            let rows = lacking.range(from.to_vec()..);
            sources.push(Box::new(rows.map(|(key, value)| Ok((key.clone(), value.clone())))));
        }
        let rows = store.scan(Table::State, &[], from)?;
        sources.push(Box::new(rows.map(|row| row.map(|(key, value)| (key, Some(value))))));
        Ok(sources)
    }
}
