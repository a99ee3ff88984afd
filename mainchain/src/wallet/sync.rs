//! Bringing the wallet to Bitcoin's tip.

use super::{Wallet, WalletError};
use crate::{BlockRef, Client};

/// Bounds the time for which one call keeps the wallet, and the work that a kill can lose.
const BLOCKS_PER_CALL: u32 = 100;

impl Wallet {
    /// Reads some more of the best chain, and tells whether the wallet is now at Core's tip. It
    /// waits while Core is syncing, when a missing block does not mean a reorg.
    pub fn sync(&mut self, core: &Client) -> Result<bool, WalletError> {
        let info = core.chain_info()?;
        if info.syncing || info.tip == self.tip() {
            return Ok(!info.syncing);
        }
        let known =
            self.bdk.checkpoints().map(|at| BlockRef { height: at.height(), hash: at.hash() });
        let fork = core.fork_point(known)?.map_or(0, |fork| fork.height);
        if fork < self.tip().height {
            self.store.rewind(&mut self.bdk, fork)?;
        }
        let at_tip = self.read_blocks(core);
        self.store.save(&mut self.bdk)?;
        Ok(at_tip?)
    }

    fn read_blocks(&mut self, core: &Client) -> Result<bool, crate::Error> {
        let first = self.birthday.max(self.tip().height + 1);
        for height in first..first.saturating_add(BLOCKS_PER_CALL) {
            let Some(block) = core.block_at(height)? else { return Ok(true) };
            let tip = self.bdk.latest_checkpoint().block_id();
            let reorganised = tip.height + 1 == height && tip.hash != block.header.prev_blockhash;
            if reorganised || self.bdk.apply_block_connected_to(&block, height, tip).is_err() {
                break;
            }
        }
        Ok(false)
    }
}
