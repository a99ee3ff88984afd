//! Opening a chain, under a network file whose checkpoints and upgrades may have changed.

use std::sync::Arc;

use pulsar_consensus::{
    BlockIndexEntry, LedgerError, Network, StateView, StorageError, encoded_len, genesis_state,
};

use super::replay::STEP_BYTES;
use super::{BitcoinView, Chain, Progress, Rivals, SideTree};
use crate::store::{Batch, Store, Table};

impl Chain {
    /// Starts from genesis if the store is empty, and finishes a switch that a crash broke off.
    pub(crate) fn open(store: Store, network: Network, now: u64) -> Result<Self, StorageError> {
        Self::open_with_steps(store, network, STEP_BYTES, now)
    }

    pub(super) fn open_with_steps(
        store: Store,
        network: Network,
        step_bytes: usize,
        now: u64,
    ) -> Result<Self, StorageError> {
        if store.get_raw(Table::Meta, "genesis")?.is_none() {
            write_genesis(&store, &network)?;
        }
        store.clear(Table::Overlay, &[])?;
        let bitcoin = BitcoinView::load(&store, &network)?;
        let mut chain = Self {
            tip: (&store as &dyn StateView).tip()?.link,
            marks: store.get(Table::Meta, "marks")?.unwrap_or_default(),
            side: SideTree::load(&store, &bitcoin)?,
            bitcoin,
            rivals: Rivals::load(&store)?,
            step_bytes,
            spared: Default::default(),
            condemned: Default::default(),
            named: Default::default(),
            cache: Default::default(),
            lost_reference: None,
            pin_conflict: false,
            store: Arc::new(store),
            network,
        };
        chain.obey_hard_checkpoints(now)?;
        chain.check_upgrades()?;
        chain.resolve_checkpoints(0)?;
        chain.select(now)?;
        Ok(chain)
    }

    /// Section 6: a chain with another block at the height of a hard checkpoint never wins.
    fn obey_hard_checkpoints(&mut self, now: u64) -> Result<(), StorageError> {
        let mut batch = Batch::default();
        let network = self.network.clone();
        for checkpoint in &network.file().checkpoints {
            if self.active_at(checkpoint.height)?.is_some_and(|link| link.id != checkpoint.block) {
                tracing::warn!(checkpoint.height, "leaving a chain that breaks a hard checkpoint");
                let last_good = self.link_at(checkpoint.height - 1)?;
                self.move_to(&last_good, &mut batch, &mut Progress::default(), now)?;
                break;
            }
        }
        for checkpoint in &network.file().checkpoints {
            let links = self.side.at(checkpoint.height).map(|block| block.link);
            for link in links.filter(|link| link.id != checkpoint.block).collect::<Vec<_>>() {
                self.side.remove_from(&link, &mut batch);
            }
        }
        self.commit(batch)
    }

    pub(super) fn breaks_hard_checkpoint(&self, link: &BlockIndexEntry) -> bool {
        self.network.hard_checkpoint(link.height).is_some_and(|id| id != link.id)
    }

    /// The stored blocks were checked under the schedule of their day, which must still be theirs.
    fn check_upgrades(&self) -> Result<(), StorageError> {
        let upgrades = self.network.file().upgrades.iter();
        let edges = upgrades.flat_map(|upgrade| [upgrade.height - 1, upgrade.height]);
        for height in edges.chain([self.tip.height]).filter(|&height| height > 0) {
            let Some(link) = self.active_at(height)? else { continue };
            let (block, rules) = (self.store.block(&link)?, self.network.rules_at(height));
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

fn write_genesis(store: &Store, network: &Network) -> Result<(), StorageError> {
    let state =
        genesis_state(network).map_err(|error: LedgerError| StorageError(error.to_string()))?;
    let mut batch = Batch::default();
    batch.change_state(store, state)?;
    batch.start_chain(
        BlockIndexEntry::genesis(network),
        &network.genesis_outputs().collect::<Vec<_>>(),
    );
    store.write(batch)
}
