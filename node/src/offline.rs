//! A node's directory, used with no peers, anchor or API.

use std::path::Path;

use pulsar_consensus::{Block, BlockIndexEntry, Network, SealedBlock, SignatureCache, Transaction};
use pulsar_host::DirectoryLock;
use rayon::prelude::*;

use crate::chain::Feed;
use crate::state::NodeState;
use crate::{NodeConfig, NodeError, directory};

/// The chain and mempool of a node that is not running. It makes every check that a running
/// node makes, except of Bitcoin references beyond its view, which are checked once its anchor
/// runs.
pub struct OfflineNode {
    state: NodeState,
    _lock: DirectoryLock,
}

impl OfflineNode {
    /// Opens a node's directory, or starts one at genesis.
    pub fn open(dir: &Path, network: &Network, now: u64) -> Result<Self, NodeError> {
        Self::open_with(dir, network, &NodeConfig::default(), now)
    }

    /// Like [`Self::open`], with the mempool's size and the pruning that `config` sets.
    pub fn open_with(
        dir: &Path,
        network: &Network,
        config: &NodeConfig,
        now: u64,
    ) -> Result<Self, NodeError> {
        let (lock, store) = directory::open(dir, network)?;
        let mut state = NodeState::open(store, network.clone(), config.mempool_bytes(), now)?;
        state.chain.set_pruning(config.prune)?;
        state.set_feed(Feed::Offline);
        // An import that was killed may have left a better chain, whose references are beyond the
        // view. It becomes selectable only now that the feed is offline.
        state.select(now)?;
        let mut node = Self { state, _lock: lock };
        node.validate_rivals(now)?;
        Ok(node)
    }

    /// The last block of the best chain.
    pub fn tip(&self) -> BlockIndexEntry {
        self.state.chain.tip()
    }

    /// Adds blocks, each after its parent. Those before the first that is refused are kept.
    pub fn add_blocks(&mut self, blocks: Vec<Block>, now: u64) -> Result<(), NodeError> {
        let chain = &self.state.chain;
        let (sealed, fault) = seal(blocks, chain.network(), chain.signature_cache());
        let added = self.add_sealed(sealed, now);
        self.wait_for_disk().and(added).and(fault)
    }

    pub(crate) fn wait_for_disk(&self) -> Result<(), NodeError> {
        Ok(self.state.chain.store().wait_for_disk()?)
    }

    pub(crate) fn add_sealed(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(), NodeError> {
        let places: Vec<_> = blocks.iter().map(|block| (block.header.height, block.id())).collect();
        let (results, _) = self.state.add_blocks(blocks, now)?;
        let had_rivals = self.state.chain.has_rivals();
        self.validate_rivals(now)?;
        for ((height, id), mut result) in places.into_iter().zip(results) {
            if had_rivals && result.is_ok() {
                result = self.state.chain.outcome_of(id)?;
            }
            result.map_err(|refusal| NodeError::Refused(format!("block {height}: {refusal}")))?;
        }
        while self.state.chain.can_prune()? {
            self.state.chain.prune()?;
        }
        Ok(())
    }

    /// Does at once what a running node does in the background.
    fn validate_rivals(&mut self, now: u64) -> Result<(), NodeError> {
        while self.state.chain.has_rivals() {
            self.state.validate_rivals(now)?;
        }
        Ok(())
    }

    /// Adds transactions to the mempool, and reports the first that is refused.
    pub fn submit(&mut self, transactions: Vec<Transaction>) -> Result<(), NodeError> {
        let refusal = self.state.submit(transactions)?.into_iter().find_map(Result::err);
        refusal
            .map_or(Ok(()), |refusal| Err(NodeError::Refused(format!("a transaction: {refusal}"))))
    }
}

/// Checks seals on all cores. Returns the blocks before the first fault, and that fault.
pub(crate) fn seal(
    blocks: Vec<Block>,
    network: &Network,
    cache: &SignatureCache,
) -> (Vec<SealedBlock>, Result<(), NodeError>) {
    let seal = |block: Block| {
        let height = block.header.height;
        SealedBlock::new(block, network, cache)
            .map_err(|error| NodeError::Refused(format!("block {height}: {error}")))
    };
    let results: Vec<_> = blocks.into_par_iter().map(seal).collect();
    let mut sealed = Vec::with_capacity(results.len());
    let fault = results.into_iter().try_for_each(|result| result.map(|block| sealed.push(block)));
    (sealed, fault)
}
