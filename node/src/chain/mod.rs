//! The block tree and its best chain. It has no clock and no threads of its own: time is passed in.
//!
//! Every block first enters a side branch ([`admit`]). Then [`select`] asks consensus for the best
//! chain, and [`switch`] moves there in steps of bounded size, each of them one atomic write. A
//! branch that is too far away for one step must first prove valid in the [`background`].
//!
//! A [`Chain`] makes these changes. Everything that only reads is a method of its [`ChainView`].
//! After a [`StorageError`] memory may be ahead of the store, so the chain must be reopened.

mod admit;
mod background;
mod bitcoin;
mod branch;
mod checkpoint_index;
mod checkpoints;
mod deep_forks;
mod finality;
mod invalid;
mod open;
mod proofs;
mod prune;
mod replace;
mod replay;
mod retained;
mod rivals;
mod select;
mod side;
mod switch;
#[cfg(test)]
pub(crate) mod tests;
mod trim;
mod view;

use std::collections::HashSet;
use std::ops::Deref;

use pulsar_consensus::{BlockId, Evidence, SealedBlock, StorageError};

pub(crate) use self::admit::{Refusal, Results};
pub(crate) use self::bitcoin::{BitcoinBlock, FedBlock, Feed, ReferenceStatus, UnreadBlock};
pub(crate) use self::checkpoints::{PendingHistory, ResolvedCheckpoint};
pub(crate) use self::proofs::ProvenCheckpoint;
pub(crate) use self::retained::Record;
pub(crate) use self::view::{ChainView, HeaderVerdict};
use crate::store::{Batch, Store, Table};

/// The chain of one node, and the only way to change it.
pub(crate) struct Chain {
    /// It is consistent between two calls from outside this module, and so can be published then.
    view: ChainView,
    /// Only [`Self::update_store`] uses it, so that the view never falls behind it.
    writable: Store,
    /// How many bytes of blocks one step may read.
    step_bytes: usize,
    /// See [`Self::protect_from_eviction`].
    protected: HashSet<BlockId>,
    /// The bucket sums of each overlay that is in use.
    overlay_sums: [Option<background::OverlaySums>; rivals::OVERLAYS],
    /// See [`Self::replace_with`].
    replaced: Option<Store>,
}

/// What a call did to the chain.
#[derive(Debug, Default)]
pub(crate) struct ChainUpdate {
    /// How many blocks left the active chain. The store keeps their transactions for the mempool.
    pub disconnected: u64,
    /// The blocks that joined it in the last step, lowest first.
    pub connected: Vec<SealedBlock>,
    /// Whether more blocks joined it in earlier steps. They are not kept in memory.
    pub has_earlier_steps: bool,
    /// Pairs of headers that one pool signed for one slot.
    pub evidence: Vec<Evidence>,
}

impl Deref for Chain {
    type Target = ChainView;

    fn deref(&self) -> &ChainView {
        &self.view
    }
}

impl Chain {
    /// Lets time pass, which can make blocks firm.
    pub(crate) fn tick(&mut self, now: u64) -> Result<(), StorageError> {
        self.update_store(Store::check_writes)?;
        let before = self.finality.firm_height;
        self.advance_firmness(now)?;
        if self.finality.firm_height == before { Ok(()) } else { self.commit(Batch::default()) }
    }

    /// Changes the store, and has the view read the result from then on.
    pub(crate) fn update_store<T>(
        &mut self,
        change: impl FnOnce(&mut Store) -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        let result = change(&mut self.writable)?;
        self.view.store = self.writable.snapshot().clone();
        Ok(result)
    }

    /// See [`Store::close`].
    pub(crate) fn close(mut self) -> Result<(), StorageError> {
        let deleted = self.delete_replaced();
        self.into_store().close().and(deleted)
    }

    /// Drops everything that reads the store.
    pub(crate) fn into_store(self) -> Store {
        self.writable
    }

    fn advance_firmness(&mut self, now: u64) -> Result<(), StorageError> {
        let contested = [self.unsettled_fork(), self.header_verdict.loading_from];
        let limit = contested.into_iter().flatten().min().unwrap_or(u64::MAX);
        let ChainView { network, store, finality, rivals, .. } = &mut self.view;
        finality.advance_firmness(network.parameters(), store, rivals, limit, now)
    }

    fn commit(&mut self, batch: Batch) -> Result<(), StorageError> {
        let batch = self.complete(batch);
        self.update_store(|store| store.write(batch))
    }

    fn commit_in_background(&mut self, batch: Batch) -> Result<(), StorageError> {
        let batch = self.complete(batch);
        self.update_store(|store| store.write_in_background(batch))
    }

    /// Adds the side branches, the queue of rivals and the finality heights, which every write of
    /// the chain brings up to date.
    fn complete(&mut self, mut batch: Batch) -> Batch {
        self.view.side.save(&mut batch);
        self.rivals.save(&mut batch);
        batch.put(Table::Meta, "marks", &self.finality);
        if !self.deep_forks.is_empty() {
            batch.put(Table::Meta, "deep_forks", &self.deep_forks);
        }
        batch
    }
}
