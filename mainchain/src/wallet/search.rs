//! When the wallet searches Core's UTXO set for coins in blocks that it has not read, and what it
//! does with the results.

use std::thread;
use std::time::Duration;

use bitcoin::TxOut;

use super::Wallet;
use super::coverage::{Coverage, Found, Search};
use super::error::Result;
use super::searcher::{Findings, LAST_INDEX, Range, TRIES};
use crate::{BlockRef, ChainStatus, Client, Error};

/// How many addresses beyond the last known one a search covers: `MIN_WIDTH` plus Bitcoin's height.
/// The UTXO set shows only the last change output of a series of payments, and each payment moved
/// that to a new address, so the range must allow for a year of hourly payments and one more for
/// each block. `MAX_WIDTH` caps it, since Core holds every script in memory.
const MIN_WIDTH: u32 = 10_000;
const MAX_WIDTH: u32 = 100_000;

/// About a week.
const BLOCKS_BETWEEN_SEARCHES: u32 = 1_008;

/// Keeps a caller that loops on `sync` from spinning.
const WAIT_PER_CALL: Duration = Duration::from_millis(50);

impl Wallet {
    /// Starts or polls a search if one is due, and returns whether the wallet may read blocks
    /// meanwhile. Searching first is best, since it shows which addresses to look for in the
    /// blocks.
    pub(super) fn search(&mut self, core: &Client, status: &ChainStatus) -> Result<bool> {
        if !self.wants_search(status.info.tip.height) {
            return Ok(true);
        }
        if self.searcher.is_ready() {
            let width = MIN_WIDTH.saturating_add(status.info.tip.height).min(MAX_WIDTH);
            let ranges = self.bdk.keychains().map(|(keychain, descriptor)| Range {
                descriptor: descriptor.clone(),
                last: self.next_index(keychain).saturating_add(width).min(LAST_INDEX),
            });
            self.searcher.start(core.clone(), ranges.collect(), width);
        }
        // A search as of a block before the last unread one may have missed coins, so it is
        // discarded.
        let first_read = self.store.coverage().first_read;
        if let Some(findings) = self.searcher.poll().filter(|f| f.scan.height + 1 >= first_read) {
            self.apply_findings(core, status, findings)?;
        }
        if self.store.coverage().search != Search::Required || self.searcher.failures >= TRIES {
            return Ok(true);
        }
        thread::sleep(WAIT_PER_CALL);
        if self.searcher.queued { Err(Error::scan_in_progress().into()) } else { Ok(false) }
    }

    /// Whether a search is due. A wallet that lacks part of its history may once have given out
    /// addresses beyond those that it watches, so it searches again at each start and once a week.
    fn wants_search(&mut self, height: u32) -> bool {
        let Coverage { search, rereading, .. } = *self.store.coverage();
        let Search::Done(_) = search else { return search != Search::Needless };
        let is_time =
            self.searcher.decided_at.is_none_or(|at| at + BLOCKS_BETWEEN_SEARCHES <= height);
        if is_time && rereading.is_none() {
            self.searcher.repeat = !self.has_whole_history();
            self.searcher.decided_at = Some(height);
        }
        self.searcher.repeat
    }

    /// The problems that need the operator, each with its remedy. A warning's text stays the same
    /// for as long as its cause does.
    pub fn warnings(&self) -> Vec<String> {
        self.store.warning().into_iter().chain(self.search_warning()).collect()
    }

    fn search_warning(&self) -> Option<String> {
        let Coverage { first_read, search, .. } = *self.store.coverage();
        let pruned = first_read > self.birthday;
        let other_way = if pruned {
            "restart beside a Bitcoin Core that has the blocks"
        } else {
            "set wallet_birthday below the first of them and restart"
        };
        // `pulsar doctor` fails on these words. They are left out if only blocks below the birthday
        // are unread, since coins there are unlikely.
        let prefix =
            if pruned && search == Search::Required { "the restore is incomplete: " } else { "" };
        let is_outstanding = matches!(search, Search::Required | Search::Advised);
        (is_outstanding && self.searcher.failures >= TRIES && first_read > 1).then(|| {
            format!(
                "{prefix}the BTC wallet could not read Bitcoin's blocks below height {first_read}, \
                 and may lack coins paid in them; to find those, {other_way}, or let its search of \
                 the UTXO set succeed: {}",
                self.searcher.cause
            )
        })
    }

    /// Adds the coins that a search found in blocks that the wallet has already passed. It will
    /// find the later ones by reading their blocks.
    fn apply_findings(
        &mut self,
        core: &Client,
        status: &ChainStatus,
        Findings { scan, highest_index }: Findings,
    ) -> Result<()> {
        let Coverage { first_read, search, .. } = *self.store.coverage();
        let unsearched = match search {
            Search::Done(earlier) => first_read.max(earlier.height + 1),
            _ => first_read,
        };
        let next = self.next_height();
        let unknown = scan.unspents.iter().filter(|output| self.coin(output.outpoint()).is_none());
        let (missed, ahead): (Vec<_>, Vec<_>) = unknown.partition(|output| output.height < next);
        for output in &missed {
            let (outpoint, script_pubkey) = (output.outpoint(), output.script.clone());
            self.bdk.insert_txout(outpoint, TxOut { value: output.amount, script_pubkey });
            let coverage = self.store.coverage_mut();
            let found = Found { height: output.height, coinbase: output.coinbase };
            coverage.found.insert(outpoint, found);
            coverage.unchecked.insert(outpoint);
        }
        let coverage = self.store.coverage_mut();
        coverage.search = Search::Done(BlockRef { height: scan.height, hash: scan.bestblock });
        if search == Search::Required && coverage.unseen_coins_until > 0 || !missed.is_empty() {
            coverage.unseen_coins_until = coverage.unseen_coins_until.max(scan.height);
        }
        if !(missed.is_empty() && ahead.is_empty()) {
            self.store.reveal(&mut self.bdk, highest_index)?;
        }
        // Those blocks were read for too few addresses, so their history is incomplete too.
        if missed.iter().any(|output| output.height >= unsearched) {
            self.read_again(core, status, unsearched, next)?;
        }
        Ok(())
    }
}
