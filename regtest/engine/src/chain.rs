//! The block index, the best chain, and that chain's UTXO set.

use std::collections::HashMap;
use std::iter::successors;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use bitcoin::constants::genesis_block;
use bitcoin::{Block, BlockHash, Network, OutPoint, TxOut};

use crate::journal::Record;
use crate::kernel::Kernel;

const MEDIAN_TIME_SPAN: usize = 11;

pub struct Entry {
    pub block: Block,
    pub hash: BlockHash,
    pub height: usize,
    parent: Option<usize>,
    invalid: bool,
}

#[derive(Clone)]
pub struct Coin {
    pub output: TxOut,
    pub height: usize,
    pub coinbase: bool,
}

pub struct Chain {
    /// In order of arrival, so parents come first. The other fields index into it.
    entries: Vec<Entry>,
    by_hash: HashMap<BlockHash, usize>,
    best: Vec<usize>,
    coins: HashMap<OutPoint, Coin>,
    /// The height of the last block that is pruned.
    pruned: Option<usize>,
    kernel_dir: PathBuf,
    /// The kernel that validated the best chain. It is `None` during a reorg, or if one failed.
    kernel: Option<Kernel>,
}

impl Chain {
    pub fn restore(kernel_dir: PathBuf, records: Vec<Record>) -> Result<Self> {
        let block = genesis_block(Network::Regtest);
        let hash = block.block_hash();
        let mut chain = Self {
            entries: vec![Entry { block, hash, height: 0, parent: None, invalid: false }],
            by_hash: HashMap::from([(hash, 0)]),
            best: vec![0],
            coins: HashMap::new(),
            pruned: None,
            kernel_dir,
            kernel: None,
        };
        records.into_iter().try_for_each(|record| chain.update_index(record))?;
        chain.activate_best_chain()?;
        Ok(chain)
    }

    pub fn height(&self) -> usize {
        self.best.len() - 1
    }

    pub fn tip(&self) -> &Entry {
        &self.entries[self.best[self.height()]]
    }

    pub fn at(&self, height: usize) -> Option<&Entry> {
        self.best.get(height).map(|&index| &self.entries[index])
    }

    /// Finds a block on any branch.
    pub fn find(&self, hash: BlockHash) -> Option<&Entry> {
        self.by_hash.get(&hash).map(|&index| &self.entries[index])
    }

    pub fn is_on_best(&self, entry: &Entry) -> bool {
        self.at(entry.height).is_some_and(|best| best.hash == entry.hash)
    }

    pub fn coin(&self, outpoint: OutPoint) -> Option<&Coin> {
        self.coins.get(&outpoint)
    }

    pub fn coins(&self) -> impl Iterator<Item = (&OutPoint, &Coin)> {
        self.coins.iter()
    }

    pub fn last_pruned(&self) -> Option<usize> {
        self.pruned
    }

    pub fn is_pruned(&self, entry: &Entry) -> bool {
        Some(entry.height) <= self.pruned
    }

    pub fn prune(&mut self, height: usize) {
        self.pruned = self.pruned.max(Some(height));
    }

    /// The median time past of `entry` (BIP 113), with which time locks are compared.
    pub fn median_time(&self, entry: &Entry) -> u32 {
        let lineage = successors(Some(entry), |child| Some(&self.entries[child.parent?]));
        let mut times: Vec<u32> =
            lineage.take(MEDIAN_TIME_SPAN).map(|entry| entry.block.header.time).collect();
        times.sort_unstable();
        times[times.len() / 2]
    }

    /// Validates a child of the tip and connects it.
    pub fn extend(&mut self, block: Block) -> Result<()> {
        ensure!(self.find(block.block_hash()).is_none(), "this very block was invalidated");
        self.kernel.as_ref().context("the kernel has failed; restart")?.connect(&block)?;
        self.update_index(Record::Block(block))?;
        self.connect_tip(self.entries.len() - 1);
        Ok(())
    }

    /// Applies a record and returns the blocks that left the best branch, oldest first.
    pub fn apply(&mut self, record: Record) -> Result<Vec<Block>> {
        let before = self.best.clone();
        self.update_index(record)?;
        self.activate_best_chain()?;
        let left = before.into_iter().map(|index| &self.entries[index]);
        Ok(left.filter(|entry| !self.is_on_best(entry)).map(|entry| entry.block.clone()).collect())
    }

    /// Applies a record to the block index, without choosing the best chain again.
    fn update_index(&mut self, record: Record) -> Result<()> {
        match record {
            Record::Block(block) => {
                let parent = self.index_of(block.header.prev_blockhash)?;
                let (hash, height) = (block.block_hash(), self.entries[parent].height + 1);
                self.by_hash.insert(hash, self.entries.len());
                let parent = Some(parent);
                self.entries.push(Entry { block, hash, height, parent, invalid: false });
            }
            // Core ignores a request to invalidate the genesis block, and reports no error.
            Record::Invalidate(hash) if hash == self.entries[0].hash => {}
            Record::Invalidate(hash) => self.mark_subtree(self.index_of(hash)?, true),
            Record::Reconsider(hash) => {
                let index = self.index_of(hash)?;
                self.mark_subtree(index, false);
                for ancestor in self.branch(index) {
                    self.entries[ancestor].invalid = false;
                }
            }
            Record::Prune(height) => self.prune(height),
        }
        Ok(())
    }

    fn index_of(&self, hash: BlockHash) -> Result<usize> {
        self.by_hash.get(&hash).copied().with_context(|| format!("block {hash} is unknown"))
    }

    fn mark_subtree(&mut self, root: usize, invalid: bool) {
        let mut inside = vec![false; self.entries.len()];
        for (index, entry) in self.entries.iter_mut().enumerate().skip(root) {
            if index == root || entry.parent.is_some_and(|parent| inside[parent]) {
                inside[index] = true;
                entry.invalid = invalid;
            }
        }
    }

    /// The indexes of the blocks from genesis to `tip`.
    fn branch(&self, tip: usize) -> Vec<usize> {
        let mut branch: Vec<_> = successors(Some(tip), |&at| self.entries[at].parent).collect();
        branch.reverse();
        branch
    }

    /// Replays the longest valid branch into a new kernel. Every regtest block has the same work,
    /// and a tie goes to the first seen.
    fn activate_best_chain(&mut self) -> Result<()> {
        let valid = self.entries.iter().enumerate().filter(|(_, entry)| !entry.invalid);
        let tip = valid.rev().max_by_key(|(_, entry)| entry.height).map_or(0, |(index, _)| index);
        self.kernel = None;
        let kernel = Kernel::new(&self.kernel_dir)?;
        self.best.truncate(1);
        self.coins.clear();
        for index in self.branch(tip).into_iter().skip(1) {
            kernel.connect(&self.entries[index].block)?;
            self.connect_tip(index);
        }
        self.kernel = Some(kernel);
        Ok(())
    }

    fn connect_tip(&mut self, index: usize) {
        let Entry { block, height, .. } = &self.entries[index];
        for transaction in &block.txdata {
            for input in &transaction.input {
                self.coins.remove(&input.previous_output);
            }
            let (txid, coinbase) = (transaction.compute_txid(), transaction.is_coinbase());
            for (output, vout) in transaction.output.iter().zip(0..) {
                if !output.script_pubkey.is_op_return() {
                    let coin = Coin { output: output.clone(), height: *height, coinbase };
                    self.coins.insert(OutPoint { txid, vout }, coin);
                }
            }
        }
        self.best.push(index);
    }
}
