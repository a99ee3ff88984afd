//! Which block the wallet reads next. It goes back for blocks that have become available, and
//! skips those that Core lacks or that lie well below the birthday.

use super::Wallet;
use super::coverage::Search;
use super::error::Result;
use crate::{ChainStatus, Client};

/// Even a pruned Core keeps this many recent blocks. They are read whatever the birthday, so that
/// the last day's fees are known.
const RECENT_BLOCKS: u32 = 288;

impl Wallet {
    /// Moves back if the birthday was lowered or Core has gained old blocks. Moves ahead if the
    /// birthday was raised or Core has pruned the next block.
    pub(super) fn choose_next_block(&mut self, core: &Client, status: &ChainStatus) -> Result<()> {
        if !self.checked_old_blocks && self.store.coverage().first_read > self.birthday {
            self.read_again(core, status, self.birthday, self.store.coverage().first_read)?;
        }
        self.checked_old_blocks = true;
        let start = self.birthday.min(status.info.tip.height.saturating_sub(RECENT_BLOCKS));
        let next = self.next_height();
        // A short range below the birthday is not skipped, as reading it is faster than a search.
        if next < status.prune_height || next + RECENT_BLOCKS < start {
            self.skip_to(first_available(core, status, start.max(next))?, status);
        }
        Ok(())
    }

    /// Reads blocks again, starting with the first one at or above `from` that Core has, provided
    /// that this one is lower than `below`.
    pub(super) fn read_again(
        &mut self,
        core: &Client,
        status: &ChainStatus,
        from: u32,
        below: u32,
    ) -> Result<()> {
        if from.max(status.prune_height) < below {
            let first = first_available(core, status, from)?;
            if first < below.min(self.next_height()) {
                let coverage = self.store.coverage_mut();
                coverage.rereading = Some(first);
                coverage.first_read = coverage.first_read.min(first);
            }
        }
        Ok(())
    }

    /// Leaves the blocks below `height` unread. Coins may have been received or spent in them, so a
    /// search becomes required and each known coin is checked again.
    pub(super) fn skip_to(&mut self, height: u32, status: &ChainStatus) {
        let coins = Vec::from_iter(self.unspent_coins().map(|coin| coin.outpoint));
        let below_tip = height <= self.tip().height;
        let coverage = self.store.coverage_mut();
        coverage.first_read = height;
        coverage.rereading = below_tip.then_some(height);
        coverage.search = Search::Required;
        coverage.unseen_coins_until = status.info.tip.height;
        coverage.unchecked.extend(coins);
    }

    pub(super) fn next_height(&self) -> u32 {
        let coverage = self.store.coverage();
        coverage.rereading.unwrap_or(coverage.first_read.max(self.tip().height + 1)).max(1)
    }
}

/// The lowest height, from `from` on, at which Core has the block. Those that it lacks lie below
/// those that it has, so a bisection finds it. It is an error if Core lacks even its tip.
pub(super) fn first_available(core: &Client, status: &ChainStatus, from: u32) -> Result<u32> {
    let has = |height| match core.block_at(height) {
        Err(error) if error.lacks_block() => Ok(false),
        answer => answer.map(|_| true),
    };
    let (mut lacking, mut present) = (from.max(status.prune_height), status.info.tip.height);
    if has(lacking)? {
        return Ok(lacking);
    }
    core.block_at(present)?;
    while lacking + 1 < present {
        let middle = lacking.midpoint(present);
        *(if has(middle)? { &mut present } else { &mut lacking }) = middle;
    }
    Ok(present)
}
