//! Opening a chain, under a network file whose checkpoints and upgrades may have changed.

use pulsar_consensus::{
    BlockIndexEntry, LedgerError, Network, StateView, StorageError, encoded_len, genesis_state,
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
        if writable.snapshot().get_raw(Table::Meta, "genesis")?.is_none() {
            write_genesis(&mut writable, &network)?;
        }
        writable.clear(Table::Overlay, &[])?;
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
            store,
            network,
        };
        let mut chain = Self { view, writable, step_bytes, protected: Default::default() };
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
    fn check_upgrades(&self) -> Result<(), StorageError> {
        let upgrades = self.network.file().upgrades.iter();
        let edges = upgrades.flat_map(|upgrade| [upgrade.height - 1, upgrade.height]);
        for height in edges.chain([self.tip.height]).filter(|&height| height > 0) {
            let Some(entry) = self.active_at(height)? else { continue };
            let (block, rules) = (self.store.block(&entry)?, self.network.rules_at(height));
            if block.header.version != rules.header_version
                || encoded_len(&block) > rules.block_size
            {
                return Err(StorageError(format!(
                    "block {height} does not follow the `upgrades` in network.toml; put the old \
                     file back, or add a hard checkpoint of the upgraded chain at that height"
                )));
            }
        }
        Ok(())
    }
}

fn write_genesis(store: &mut Store, network: &Network) -> Result<(), StorageError> {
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
