//! A node's directory, used with no peers, anchor or API.

use std::path::Path;

use pulsar_consensus::{Block, BlockIndexEntry, Network, SealedBlock, SignatureCache, Transaction};
use pulsar_host::DirectoryLock;
use rayon::prelude::*;

use crate::chain::Feed;
use crate::core::Core;
use crate::{Config, NodeError, directory};

/// The chain and mempool of a node that is not running. It checks all that a running node checks,
/// but for Bitcoin references that its view cannot judge yet: those wait until its anchor runs.
pub struct OfflineNode {
    core: Core,
    _lock: DirectoryLock,
}

impl OfflineNode {
    /// Opens a node's directory, or starts one at genesis.
    pub fn open(dir: &Path, network: &Network, now: u64) -> Result<Self, NodeError> {
        let (lock, store) = directory::open(dir, network)?;
        let mut core = Core::open(store, network.clone(), Config::default().mempool_bytes(), now)?;
        core.set_feed(Feed::Offline);
        // An import that was killed may have left a better chain that only this feed lets in.
        core.select(now)?;
        let mut node = Self { core, _lock: lock };
        node.validate_rivals(now)?;
        Ok(node)
    }

    /// The last block of the best chain.
    pub fn tip(&self) -> BlockIndexEntry {
        self.core.chain.tip()
    }

    /// Adds blocks, each after its parent. Those before the first that is refused are kept.
    pub fn add_blocks(&mut self, blocks: Vec<Block>, now: u64) -> Result<(), NodeError> {
        let chain = &self.core.chain;
        let (sealed, fault) = seal(blocks, chain.network(), chain.signature_cache());
        let added = self.add_sealed(sealed, now);
        self.wait_for_disk().and(added).and(fault)
    }

    pub(crate) fn wait_for_disk(&self) -> Result<(), NodeError> {
        Ok(self.core.chain.store().wait_for_disk()?)
    }

    pub(crate) fn add_sealed(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(), NodeError> {
        let places: Vec<_> = blocks.iter().map(|block| (block.header.height, block.id())).collect();
        let (results, _) = self.core.add_blocks(blocks, now)?;
        let had_rivals = self.core.chain.has_rivals();
        self.validate_rivals(now)?;
        for ((height, id), mut result) in places.into_iter().zip(results) {
            if had_rivals && result.is_ok() {
                result = self.core.chain.fate(id)?;
            }
            result.map_err(|refusal| NodeError::Refused(format!("block {height}: {refusal}")))?;
        }
        Ok(())
    }

    /// Does at once what a running node does in the background.
    fn validate_rivals(&mut self, now: u64) -> Result<(), NodeError> {
        while self.core.chain.has_rivals() {
            self.core.validate_rivals(now)?;
        }
        Ok(())
    }

    /// Adds transactions to the mempool, and reports the first that is refused.
    pub fn submit(&mut self, transactions: Vec<Transaction>) -> Result<(), NodeError> {
        let refusal = self.core.submit(transactions)?.into_iter().find_map(Result::err);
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
