//! Replaying the way from the tip to another block, and making that block the tip.

use std::sync::mpsc;

use pulsar_consensus::{
    BlockId, Changes, ConnectedBlock, LedgerError, Link, SealedBlock, StorageError, Unverified,
    connect_block, encoded_len,
};
use rayon::prelude::*;

use super::{Chain, Feed, Progress};
use crate::store::{Batch, missing};

/// A block connected within this many spacings of its slot was seen live (section 8).
const WITNESS_SPACINGS: u64 = 10;

/// Proofs are verified in batches of about this many signatures.
const BATCH_COST: usize = 1_024;

/// A fully checked way from the tip to another block. Nothing has been changed yet.
pub(super) struct Route {
    /// The last block that stays.
    fork: Link,
    connect: Vec<ConnectedBlock>,
    /// The net effect on the stored state.
    changes: Changes,
}

impl Chain {
    /// The way down the active chain to `height`.
    pub(super) fn route_back_to(&self, height: u64) -> Result<Route, StorageError> {
        let mut changes = Changes::default();
        for undone in (height + 1..=self.tip.height).rev() {
            changes.extend(self.store.undo(undone)?.state);
        }
        Ok(Route { fork: self.link_at(height)?, connect: Vec::new(), changes })
    }

    /// The last active block before `slot`, and the changes that take the state back to it.
    pub(crate) fn state_before(&self, slot: u64) -> Result<(Link, Changes), StorageError> {
        let too_late = self.first_active(|link| link.slot >= slot)?;
        let height = too_late.map_or(self.tip.height, |link| link.height.saturating_sub(1));
        self.route_back_to(height).map(|route| (route.fork, route.changes))
    }

    /// The way to a side block. If a block on it is invalid there is none, and that block is
    /// dropped with its descendants.
    pub(super) fn route_to(
        &mut self,
        id: BlockId,
        batch: &mut Batch,
        progress: &mut Progress,
    ) -> Result<Option<Route>, StorageError> {
        let path: Vec<Link> = self.side.path_to(id).into_iter().copied().collect();
        let first = path.first().ok_or_else(|| missing(format_args!("the side block {id}")))?;
        let mut route = self.route_back_to(first.height - 1)?;
        let blocks: Result<Vec<_>, _> = path.par_iter().map(|link| self.sealed(link)).collect();

        for (link, result) in path.iter().zip(self.replay(&blocks?, &mut route.changes)) {
            let violation = match result {
                Ok(connected) => {
                    self.side.mark_valid(link.id);
                    route.connect.push(connected);
                    continue;
                }
                Err(LedgerError::Storage(error)) => return Err(error),
                Err(LedgerError::Invalid(violation)) => Some(violation),
                // It was stored before the network file scheduled those rules.
                Err(LedgerError::UnknownRules(_)) => None,
            };
            let dropped = self.side.remove_from(link, batch);
            if let Some(violation) = violation {
                tracing::warn!(block = %link.id, link.height, %violation, "invalid block");
                dropped.into_iter().for_each(|id| self.condemned.insert(id, violation.clone()));
                progress.invalid.push((link.id, violation));
            }
            return Ok(None);
        }
        Ok(Some(route))
    }

    /// Applies blocks in turn on this thread, while the others verify the proofs of those before.
    /// The results after the first error mean nothing.
    fn replay(
        &self,
        blocks: &[SealedBlock],
        changes: &mut Changes,
    ) -> Vec<Result<ConnectedBlock, LedgerError>> {
        let (sender, receiver) = mpsc::channel();
        let (cache, mut batch, mut cost) = (&*self.cache, Vec::new(), 0);
        let mut last = None;
        let bodies = blocks.iter().flat_map(|block| &block.body.transactions).map(|tx| &tx.body);
        changes.0.reserve(bodies.map(|body| body.inputs.len() + body.outputs.len()).sum());
        rayon::in_place_scope(|scope| {
            // This thread verifies nothing itself, or the last batch would run alone.
            let verify = |end: usize, batch: Vec<Unverified<ConnectedBlock>>| {
                let sender = sender.clone();
                scope.spawn(move |_| {
                    // Nothing follows the last block, so it is spread over all cores.
                    let results = if end == blocks.len() && batch.len() == 1 {
                        batch.into_iter().map(|block| block.verify(cache)).collect()
                    } else {
                        Unverified::verify_together(batch, cache)
                    };
                    // The receiver outlives the scope, so the send cannot fail.
                    drop(sender.send((end, results)));
                });
            };
            for (index, block) in blocks.iter().enumerate() {
                if cost >= BATCH_COST {
                    verify(index, std::mem::take(&mut batch));
                    cost = 0;
                }
                match connect_block(&self.network, &changes.over(self.state()), block) {
                    Ok(unverified) => {
                        changes.extend(unverified.presumed_changes().clone());
                        cost += unverified.cost();
                        batch.push(unverified);
                    }
                    Err(error) => {
                        last = Some(Err(error));
                        break;
                    }
                }
            }
            verify(blocks.len(), batch);
        });
        let mut batches: Vec<_> = receiver.try_iter().collect();
        batches.sort_unstable_by_key(|(end, _)| *end);
        let results = batches.into_iter().flat_map(|(_, results)| results);
        results.map(|result| result.map_err(Into::into)).chain(last).collect()
    }

    fn sealed(&self, link: &Link) -> Result<SealedBlock, StorageError> {
        if let Some(block) = self.side.unsaved(link.id) {
            return Ok(block.clone());
        }
        SealedBlock::new(self.store.block(link)?, &self.network, &self.cache)
            .map_err(|error| StorageError(format!("block {} is damaged: {error}", link.id)))
    }

    /// Takes a route. The store follows when `batch` is written, and must not be read till then.
    pub(super) fn switch(
        &mut self,
        Route { fork, connect, changes }: Route,
        batch: &mut Batch,
        progress: &mut Progress,
        now: u64,
    ) -> Result<(), StorageError> {
        for height in fork.next_height()..=self.tip.height {
            let link = self.link_at(height)?;
            let block = self.store.block(&link)?;
            batch.disconnect(&link, &block, &self.store.payouts(height)?);
            self.side.insert_disconnected(link, encoded_len(&block));
            self.named.entry(link.id).and_modify(|active| *active = None);
            progress.disconnected.push(block);
        }

        let parameters = self.network.parameters();
        let (is_synced, store) = (self.bitcoin.feed == Feed::Synced, &*self.store);
        let rows_of = |connected: ConnectedBlock| {
            let deadline =
                connected.link.slot.saturating_add(WITNESS_SPACINGS * parameters.block_spacing);
            let mut rows = Batch::default();
            rows.connect(&connected, (is_synced && now <= deadline).then_some(now));
            (connected.link, connected.block, rows)
        };
        let (blocks, state_written): (Vec<_>, _) = rayon::join(
            || connect.into_par_iter().map(rows_of).collect(),
            || batch.change_state(store, changes),
        );
        state_written?;

        self.tip = fork;
        for (link, block, rows) in blocks {
            batch.append(rows);
            self.side.promote(&link, batch);
            self.named.entry(link.id).and_modify(|active| *active = Some(link));
            self.tip = link;
            progress.connected.push(block);
        }
        self.marks.follow(fork.height, self.tip.height, parameters.max_reorg);
        Ok(())
    }
}
