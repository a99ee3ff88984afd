//! Finding the outputs to a script, and their spends, in blocks alone.

use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::{Amount, Block, OutPoint, ScriptBuf, Transaction};

use crate::{BlockRef, Client, Error};

/// After a deeper reorg than this, the watch starts over.
const REMEMBERED_BLOCKS: usize = 12;

/// Bounds the time that one call takes, however old the first height.
const BLOCKS_PER_CALL: u32 = 400;

/// What the best chain shows of one script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScriptWatch {
    script: ScriptBuf,
    first_height: u32,
    recent: Vec<BlockRef>,
    outputs: Vec<WatchedOutput>,
}

/// A confirmed output to a watched script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchedOutput {
    /// Where it is.
    pub outpoint: OutPoint,
    /// What it holds.
    pub value: Amount,
    /// The height of its block.
    pub height: u32,
    /// The confirmed transaction that spends it, with the height of that block.
    pub spend: Option<(Arc<Transaction>, u32)>,
}

impl ScriptWatch {
    /// Watches `script` in the blocks from `first_height` on.
    pub fn new(script: ScriptBuf, first_height: u32) -> Self {
        Self { script, first_height, recent: Vec::new(), outputs: Vec::new() }
    }

    /// The outputs found, in the chain's order.
    pub fn outputs(&self) -> &[WatchedOutput] {
        &self.outputs
    }

    /// The last block read. Count confirmations from this one, not from a tip asked for separately.
    pub fn tip(&self) -> Option<BlockRef> {
        self.recent.last().copied()
    }

    /// Reads on towards Core's tip, undoing what was reorganised away, and tells whether it got
    /// there. An error keeps what was read.
    pub fn sync(&mut self, core: &Client) -> Result<bool, Error> {
        Self::sync_all(&mut [self], core)
    }

    /// The same for several watches, fetching each block once.
    pub fn sync_all(watches: &mut [&mut Self], core: &Client) -> Result<bool, Error> {
        for watch in watches.iter_mut() {
            let fork = core.fork_point(watch.recent.iter().rev().copied())?;
            watch.forget_from(fork.map_or(watch.first_height, |fork| fork.height + 1));
        }
        for _ in 0..BLOCKS_PER_CALL {
            let Some(height) = watches.iter().map(|watch| watch.next_height()).min() else {
                return Ok(true);
            };
            let Some(block) = core.block_at(height)? else { return Ok(true) };
            for watch in watches.iter_mut().filter(|watch| watch.next_height() == height) {
                if watch.tip().is_some_and(|tip| tip.hash != block.header.prev_blockhash) {
                    return Ok(false);
                }
                watch.read(&block, height);
            }
        }
        Ok(false)
    }

    fn next_height(&self) -> u32 {
        self.tip().map_or(self.first_height, |tip| tip.height + 1)
    }

    fn forget_from(&mut self, height: u32) {
        self.recent.retain(|block| block.height < height);
        self.outputs.retain(|output| output.height < height);
        for output in &mut self.outputs {
            output.spend.take_if(|(_, spent_at)| *spent_at >= height);
        }
    }

    fn read(&mut self, block: &Block, height: u32) {
        // Anyone can pay the script thousands of times, so the work stays linear in the outputs.
        let mut places: HashMap<_, _> = self.outputs.iter().map(|o| o.outpoint).zip(0..).collect();
        for transaction in &block.txdata {
            let (mut shared, mut txid) = (None, None);
            for input in &transaction.input {
                let place: Option<&usize> = places.get(&input.previous_output);
                if let Some(output) = place.and_then(|&place| self.outputs.get_mut(place)) {
                    let spend = shared.get_or_insert_with(|| Arc::new(transaction.clone()));
                    output.spend = Some((spend.clone(), height));
                }
            }
            for (vout, output) in (0..).zip(&transaction.output) {
                if output.script_pubkey == self.script {
                    let txid = *txid.get_or_insert_with(|| transaction.compute_txid());
                    let outpoint = OutPoint { txid, vout };
                    places.insert(outpoint, self.outputs.len());
                    let value = output.value;
                    self.outputs.push(WatchedOutput { outpoint, value, height, spend: None });
                }
            }
        }
        if self.recent.len() >= REMEMBERED_BLOCKS {
            self.recent.remove(0);
        }
        self.recent.push(BlockRef { height, hash: block.block_hash() });
    }
}
