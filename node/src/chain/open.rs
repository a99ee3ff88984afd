//! Opening a chain, under a network file whose checkpoints and upgrades may have changed.

use pulsar_consensus::{
    BlockIndexEntry, Ceiling, LedgerError, Network, StateView, StorageError, genesis_state,
};

use super::bitcoin::BitcoinView;
use super::replay::STEP_BYTES;
use super::rivals::Rivals;
use super::side::SideTree;
use super::view::ChainView;
use super::{Chain, ChainUpdate};
use crate::store::{Batch, Store, Table};

impl Chain {
    /// Starts from genesis if the store is empty, and finishes a switch that a crash interrupted.
    pub(crate) fn open(store: Store, network: Network, now: u64) -> Result<Self, StorageError> {
        Self::open_with_steps(store, network, STEP_BYTES, now)
    }

    pub(super) fn open_with_steps(
        mut writable: Store,
        network: Network,
        step_bytes: usize,
        now: u64,
    ) -> Result<Self, StorageError> {
        if !writable.has_chain()? {
            write_genesis(&mut writable, &network)?;
        }
        writable.clear(Table::Overlay, &[])?;
        sum_state(&mut writable, &network)?;
        let store = writable.snapshot().clone();
        let bitcoin = BitcoinView::load(&store, &network)?;
        let view = ChainView {
            tip: (&store as &dyn StateView).tip()?.link,
            finality: store.get(Table::Meta, "marks")?.unwrap_or_default(),
            side: SideTree::load(&store, &bitcoin)?,
            bitcoin,
            rivals: Rivals::load(&store)?,
            invalid: Default::default(),
            checkpoints: Default::default(),
            cache: Default::default(),
            lost_reference: None,
            pin_conflict: false,
            history: store.history()?,
            prunes: false,
            deep_forks: store.get(Table::Meta, "deep_forks")?.unwrap_or_default(),
            header_verdict: Default::default(),
            broken_checkpoint: None,
            store,
            network,
        };
        let (protected, overlay_sums, replaced) = Default::default();
        let mut chain = Self { view, writable, step_bytes, protected, overlay_sums, replaced };
        chain.obey_hard_checkpoints(now)?;
        chain.check_upgrades()?;
        chain.index_checkpoints_above(0)?;
        chain.select(now)?;
        Ok(chain)
    }

    /// Section 6: a chain with another block at the height of a hard checkpoint never wins.
    fn obey_hard_checkpoints(&mut self, now: u64) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        let network = self.network.clone();
        for checkpoint in &network.file().checkpoints {
            if self.active_at(checkpoint.height)?.is_some_and(|entry| entry.id != checkpoint.block)
            {
                if checkpoint.height < self.history.from {
                    self.view.broken_checkpoint = Some(checkpoint.height);
                    break;
                }
                tracing::warn!(checkpoint.height, "leaving a chain that breaks a hard checkpoint");
                let last_good = self.entry_at(checkpoint.height - 1)?;
                self.move_to(&last_good, &mut batch, &mut ChainUpdate::default(), now)?;
                break;
            }
        }
        for checkpoint in &network.file().checkpoints {
            let entries = self.side.at(checkpoint.height).map(|block| block.entry);
            for entry in entries.filter(|entry| entry.id != checkpoint.block).collect::<Vec<_>>() {
                self.view.side.remove_from(&entry, &mut batch);
            }
        }
        self.commit(batch)
    }

    pub(super) fn breaks_hard_checkpoint(&self, entry: &BlockIndexEntry) -> bool {
        self.network.hard_checkpoint(entry.height).is_some_and(|id| id != entry.id)
    }

    /// The stored blocks were validated under the upgrades that the network file listed then. This
    /// fails if the file now gives them other rules.
    fn check_upgrades(&mut self) -> Result<(), StorageError> {
        // A header's version counts the upgrades, but does not show what they were.
        let before: Vec<(u64, u16, Ceiling)> =
            self.store.get(Table::Meta, "upgrades")?.unwrap_or_default();
        let (network, upgrades) = (&self.network, self.network.file().upgrades.iter());
        let rules = |height| (height, network.rules_at(height).edition, network.ceiling_at(height));
        let edges = upgrades.clone().flat_map(|upgrade| [upgrade.height - 1, upgrade.height]);
        for height in edges.chain([self.tip.height]).filter(|&height| height > 0) {
            let Some(entry) = self.active_at(height)? else { continue };
            let is_broken = self.broken_checkpoint.is_some_and(|broken| broken <= height);
            if !is_broken
                && (!self.follows_rules(&entry)?
                    || before.iter().any(|old| old.0 == height && *old != rules(height)))
            {
                return Err(StorageError(format!(
                    "block {height} does not follow the `upgrades` in network.toml; put the old \
                     file back, or add a hard checkpoint of the upgraded chain at that height"
                )));
            }
        }
        let mut batch = Batch::default();
        batch.put(
            Table::Meta,
            "upgrades",
            &Vec::from_iter(upgrades.map(|upgrade| rules(upgrade.height))),
        );
        self.commit(batch)
    }

    fn follows_rules(&self, entry: &BlockIndexEntry) -> Result<bool, StorageError> {
        let rules = self.network.rules_at(entry.height);
        let is_kept = entry.height >= self.history.from;
        Ok(self.store.header(entry)?.version == rules.header_version
            && !(is_kept && self.store.raw_block(entry)?.len() > rules.block_size))
    }
}

/// Hashes the whole state once, when edition 2 is first scheduled, so that no block has to.
fn sum_state(store: &mut Store, network: &Network) -> Result<(), StorageError> {
    let tip = (store.snapshot() as &dyn StateView).tip()?.link;
    if network.edition_2_height().is_none() || store.snapshot().summed_tip()? == Some(tip.id) {
        return Ok(());
    }
    if tip.height > 0 {
        tracing::info!("hashing the state for edition 2, once");
    }
    let mut batch = Batch::default();
    batch.put_sums(&store.snapshot().fresh_sums()?, tip.id);
    store.write(batch)
}

pub(super) fn write_genesis(store: &mut Store, network: &Network) -> Result<(), StorageError> {
    let state =
        genesis_state(network).map_err(|error: LedgerError| StorageError(error.to_string()))?;
    let mut batch = Batch::default();
    batch.change_state(store.snapshot(), state)?;
    batch.start_chain(
        BlockIndexEntry::genesis(network),
        &network.genesis_outputs().collect::<Vec<_>>(),
    );
    store.write(batch)
}
