//! Bringing the wallet to Bitcoin's tip, past any blocks that cannot be read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bdk_wallet::Update;
use bdk_wallet::chain::{BlockId, ConfirmationBlockTime};
use bitcoin::{Block, OutPoint, Transaction};

use super::Wallet;
use super::coverage::Search;
use super::cursor::first_available;
use super::error::{Result, invalid};
use crate::{BlockRef, ChainStatus, Client};

/// These bound how long one call blocks its caller, and how much work a crash can lose.
const TIME_PER_CALL: Duration = Duration::from_secs(2);
const BYTES_PER_CALL: usize = 20_000_000;

impl Wallet {
    /// Reads some more of the best chain, and returns whether the wallet is now up to date. It does
    /// nothing while Core is syncing, because a missing block then does not mean a reorg. Call it
    /// at every poll, since there can be work to do even at an unchanged tip.
    pub fn sync(&mut self, core: &Client) -> Result<bool> {
        self.store.check()?;
        self.sync_to(core, &core.chain_status()?)
    }

    /// Like [`Self::sync`], for a caller that has just fetched Core's status itself.
    pub fn sync_to(&mut self, core: &Client, status: &ChainStatus) -> Result<bool> {
        self.store.check()?;
        if status.info.syncing {
            return Ok(false);
        }
        let synced = self.catch_up(core, status);
        self.store.save(&mut self.bdk)?;
        synced
    }

    fn catch_up(&mut self, core: &Client, status: &ChainStatus) -> Result<bool> {
        if status.info.tip != self.tip() {
            self.undo_reorg(core, status)?;
        }
        self.choose_next_block(core, status)?;
        let until = Instant::now() + TIME_PER_CALL;
        let synced = self.search(core, status)?
            && self.read_blocks(core, status, until)?
            && self.check_coins(core, until)?;
        // A coin that seems gone may be in the blocks that Core has yet to connect.
        if synced && !status.info.expects_blocks {
            self.review_payments(core);
        }
        Ok(synced)
    }

    fn undo_reorg(&mut self, core: &Client, status: &ChainStatus) -> Result<()> {
        if let Search::Done(block) = self.store.coverage().search
            && core.block_hash(block.height)? != Some(block.hash)
        {
            self.store.coverage_mut().search = Search::Advised;
        }
        let known =
            self.bdk.checkpoints().map(|at| BlockRef { height: at.height(), hash: at.hash() });
        let fork = core.fork_point(known)?.map_or(0, |fork| fork.height);
        if fork < self.tip().height {
            self.store.rewind(&mut self.bdk, fork)?;
            self.review_payments(core);
            let first_read = self.store.coverage().first_read;
            if fork + 1 < first_read {
                self.skip_to(first_read.min(status.info.tip.height).max(fork + 1), status);
            }
        }
        Ok(())
    }

    fn read_blocks(&mut self, core: &Client, status: &ChainStatus, until: Instant) -> Result<bool> {
        let mut bytes = 0;
        while self.next_height() <= status.info.tip.height {
            let height = self.next_height();
            let block = match core.block_at(height) {
                Err(error) if error.lacks_block() => {
                    self.skip_to(first_available(core, status, height)?, status);
                    return Ok(false);
                }
                answer => answer?,
            };
            let Some(block) = block.filter(|block| self.fits(block, height)) else {
                // Bitcoin has just reorganised, which the next call sees.
                return Ok(false);
            };
            self.apply_block(&block, height)?;
            if self.store.coverage().rereading.is_some() {
                self.store.coverage_mut().rereading =
                    (height < self.tip().height).then_some(height + 1);
            }
            bytes += block.total_size();
            if bytes > BYTES_PER_CALL || Instant::now() > until {
                break;
            }
        }
        Ok(self.next_height() > status.info.tip.height)
    }

    /// Whether a block and its parent agree with the hashes that we have for their heights.
    fn fits(&self, block: &Block, height: u32) -> bool {
        let agrees = |height, hash| {
            self.bdk.local_chain().get(height).is_none_or(|known| known.hash() == hash)
        };
        agrees(height, block.block_hash()) && agrees(height - 1, block.header.prev_blockhash)
    }

    fn apply_block(&mut self, block: &Block, height: u32) -> Result<()> {
        let id = BlockId { height, hash: block.block_hash() };
        self.bdk.apply_update(self.update_with(id)).map_err(invalid)?;
        // Each address that is found extends the lookahead, and the same block may pay the new
        // ones.
        loop {
            let revealed = self.bdk.spk_index().last_revealed_indices();
            self.bdk.apply_block_connected_to(block, height, id).map_err(invalid)?;
            if self.bdk.spk_index().last_revealed_indices() == revealed {
                return Ok(());
            }
        }
    }

    /// Adds a block of the best chain, at any height, to those that BDK knows.
    fn update_with(&self, block: BlockId) -> Update {
        Update { chain: Some(self.bdk.latest_checkpoint().insert(block)), ..Update::default() }
    }

    /// Asks Core about the coins that unread blocks may have spent, and tells whether all are done.
    fn check_coins(&mut self, core: &Client, until: Instant) -> Result<bool> {
        while let Some(&coin) = self.store.coverage().unchecked.first() {
            if self.unspent_coin(coin).is_some() && core.unspent(coin, false)?.is_none() {
                let payment = self.confirmed_payment_of(core, coin)?;
                // If Core's tip has moved, the spend may be in a block that we have yet to read.
                if core.chain_info()?.tip != self.tip() {
                    return Ok(false);
                }
                match payment {
                    Some((transaction, block)) => self.add_confirmed(transaction, block)?,
                    None => {
                        let height = self.tip().height;
                        self.store.coverage_mut().spent_unseen.insert(coin, height);
                    }
                }
            }
            self.store.coverage_mut().unchecked.remove(&coin);
            if Instant::now() > until {
                break;
            }
        }
        Ok(self.store.coverage().unchecked.is_empty())
    }

    /// Finds our own attempt that has spent `coin`, and its block. That works only while the
    /// attempt still has an unspent output.
    fn confirmed_payment_of(
        &self,
        core: &Client,
        coin: OutPoint,
    ) -> Result<Option<(Transaction, ConfirmationBlockTime)>> {
        let attempts = self.store.payments().values().flatten();
        for attempt in attempts.filter(|attempt| attempt.inputs().any(|input| input == coin)) {
            for output in outpoints_of(&attempt.transaction) {
                let Some(unspent) = core.unspent(output, false)? else { continue };
                let height = (self.tip().height + 1).saturating_sub(unspent.confirmations).max(1);
                let Some(hash) = core.block_hash(height)? else { continue };
                let time = core.block_time(hash)?;
                let block_id = BlockId { height, hash };
                let block = ConfirmationBlockTime { block_id, confirmation_time: time };
                return Ok(Some((attempt.transaction.clone(), block)));
            }
        }
        Ok(None)
    }

    fn add_confirmed(
        &mut self,
        transaction: Transaction,
        block: ConfirmationBlockTime,
    ) -> Result<()> {
        self.store.coverage_mut().unchecked.extend(outpoints_of(&transaction));
        let mut update = self.update_with(block.block_id);
        update.tx_update.anchors.insert((block, transaction.compute_txid()));
        update.tx_update.txs.push(Arc::new(transaction));
        self.bdk.apply_update(update).map_err(invalid)
    }
}

fn outpoints_of(transaction: &Transaction) -> impl Iterator<Item = OutPoint> {
    let txid = transaction.compute_txid();
    (0..).zip(&transaction.output).map(move |(vout, _)| OutPoint { txid, vout })
}
