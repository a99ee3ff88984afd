//! Finding the wallet's coins in Core's UTXO set, on a thread of its own.

use std::collections::{BTreeMap, HashSet};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bdk_wallet::chain::{DescriptorExt, DescriptorId, SpkIterator};
use bdk_wallet::descriptor::ExtendedDescriptor;
use bitcoin::TxOut;
use serde_json::json;

use super::coverage::{Coverage, Found, Search};
use super::{Wallet, WalletError};
use crate::scan::Scan;
use crate::{ChainStatus, Client, Error};

/// Only unspent outputs show, so the one coin of a chain of payments lies as many addresses out as
/// the chain is long. A search covers a year of hourly payments and one more for each block that
/// Bitcoin has, up to a limit, since Core holds every script in memory.
const MIN_WIDTH: u32 = 10_000;
const MAX_WIDTH: u32 = 100_000;
/// Core takes no longer range.
const LAST_INDEX: u32 = 999_999;

/// About a week.
const BLOCKS_BETWEEN_SEARCHES: u32 = 1_008;

/// A failure may be Core's restart, so the wallet waits for this many before it goes on without.
const TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// Keeps a caller that loops on `sync` from spinning.
const WAIT_PER_CALL: Duration = Duration::from_millis(50);

/// Runs searches, and paces them after a failure.
#[derive(Default)]
pub(super) struct Searcher {
    running: Option<JoinHandle<Result<Findings, Error>>>,
    not_before: Option<Instant>,
    /// Whether Core was busy with another scan at the last try.
    queued: bool,
    /// The failures in a row, and the last one's cause.
    failures: u32,
    cause: String,
    /// Whether a search that is done is to be repeated, and the height at which that was decided.
    repeat: bool,
    decided_at: Option<u32>,
}

struct Findings {
    scan: Scan,
    /// For each keychain that has a coin.
    highest_index: BTreeMap<DescriptorId, u32>,
}

/// One keychain, and the last index to search.
struct Range {
    descriptor: ExtendedDescriptor,
    last: u32,
}

impl Wallet {
    /// Moves a search on if one is due, and tells whether the wallet may read blocks meanwhile. It
    /// is best done first, since it shows which addresses to look for in them.
    pub(super) fn search(
        &mut self,
        core: &Client,
        status: &ChainStatus,
    ) -> Result<bool, WalletError> {
        if !self.wants_search(status.info.tip.height) {
            return Ok(true);
        }
        if self.searcher.is_ready() {
            let width = MIN_WIDTH.saturating_add(status.info.tip.height).min(MAX_WIDTH);
            let ranges = self.bdk.keychains().map(|(keychain, descriptor)| Range {
                descriptor: descriptor.clone(),
                last: self.next_index(keychain).saturating_add(width).min(LAST_INDEX),
            });
            let (core, ranges) = (core.clone(), ranges.collect());
            self.searcher.start(move || find_coins(&core, ranges, width));
        }
        // A search that began before the last unread block cannot stand in for it.
        let first_read = self.store.coverage().first_read;
        if let Some(findings) = self.searcher.poll().filter(|f| f.scan.tip.height + 1 >= first_read)
        {
            self.adopt(core, status, findings)?;
        }
        if self.store.coverage().search != Search::Required || self.searcher.failures >= TRIES {
            return Ok(true);
        }
        thread::sleep(WAIT_PER_CALL);
        if self.searcher.queued { Err(Error::scan_in_progress().into()) } else { Ok(false) }
    }

    /// Without its whole history, the wallet may once have given out addresses beyond those that it
    /// watches. So it repeats the search at each start and once a week.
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

    pub(super) fn search_warning(&self) -> Option<String> {
        let Coverage { first_read, search, .. } = *self.store.coverage();
        let pruned = first_read > self.birthday;
        let other_way = if pruned {
            "restart beside a Bitcoin Core that has the blocks"
        } else {
            "set wallet_birthday below the first of them and restart"
        };
        // `pulsar doctor` fails on these words. Below the birthday, coins are merely possible.
        let verdict =
            if pruned && search == Search::Required { "the restore is incomplete: " } else { "" };
        let is_owed = matches!(search, Search::Required | Search::Advised);
        (is_owed && self.searcher.failures >= TRIES && first_read > 1).then(|| {
            format!(
                "{verdict}the BTC wallet could not read Bitcoin's blocks below height {first_read}, \
                 and may lack coins paid in them; to find those, {other_way}, or let its search of \
                 the UTXO set succeed: {}",
                self.searcher.cause
            )
        })
    }

    /// Takes in the coins that the blocks still to be read will not show.
    fn adopt(
        &mut self,
        core: &Client,
        status: &ChainStatus,
        Findings { scan, highest_index }: Findings,
    ) -> Result<(), WalletError> {
        let Coverage { first_read, search, .. } = *self.store.coverage();
        let unsearched = match search {
            Search::Done(earlier) => first_read.max(earlier.height + 1),
            _ => first_read,
        };
        let next = self.next_height();
        let unknown = scan.outputs.iter().filter(|output| self.coin(output.outpoint()).is_none());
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
        coverage.search = Search::Done(scan.tip);
        if search == Search::Required && coverage.blind_until > 0 || !missed.is_empty() {
            coverage.blind_until = coverage.blind_until.max(scan.tip.height);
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

impl Searcher {
    fn is_ready(&self) -> bool {
        self.running.is_none() && self.not_before.is_none_or(|time| Instant::now() >= time)
    }

    fn start(&mut self, search: impl FnOnce() -> Result<Findings, Error> + Send + 'static) {
        match thread::Builder::new().name("coin search".into()).spawn(search) {
            Ok(thread) => self.running = Some(thread),
            Err(error) => self.fail(format!("cannot start a thread: {error}")),
        }
    }

    fn poll(&mut self) -> Option<Findings> {
        let thread = self.running.take_if(|thread| thread.is_finished())?;
        match thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(findings) => {
                *self = Self { decided_at: Some(findings.scan.tip.height), ..Self::default() };
                return Some(findings);
            }
            Err(error) if error.is_scan_in_progress() => {
                self.queued = true;
                self.not_before = Some(Instant::now() + FIRST_PAUSE);
            }
            Err(error) => {
                self.fail(error.to_string());
                if error.forbidden_call().is_some() {
                    self.failures = self.failures.max(TRIES);
                }
            }
        }
        None
    }

    fn fail(&mut self, cause: String) {
        let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.failures));
        self.not_before = Some(Instant::now() + pause.min(LONGEST_PAUSE));
        (self.queued, self.failures, self.cause) = (false, self.failures.saturating_add(1), cause);
    }
}

/// Scans, and scans wider for as long as a coin lies near the end of a range.
fn find_coins(core: &Client, mut ranges: Vec<Range>, width: u32) -> Result<Findings, Error> {
    loop {
        let object =
            |range: &Range| json!({"desc": range.descriptor.to_string(), "range": [0, range.last]});
        let scan = core.scan(&Vec::from_iter(ranges.iter().map(object)))?;
        let highest_index = highest_indexes(&scan, &ranges)?;
        let mut widened = false;
        for range in ranges.iter_mut().filter(|range| range.last < LAST_INDEX) {
            let highest = highest_index.get(&range.descriptor.descriptor_id());
            if let Some(highest) = highest.filter(|&highest| highest + width / 10 > range.last) {
                range.last = (highest + width).min(LAST_INDEX);
                widened = true;
            }
        }
        if !widened {
            return Ok(Findings { scan, highest_index });
        }
    }
}

/// Derives the keychains side by side, until every script that was found has turned up.
fn highest_indexes(scan: &Scan, ranges: &[Range]) -> Result<BTreeMap<DescriptorId, u32>, Error> {
    let mut wanted: HashSet<_> = scan.outputs.iter().map(|output| &output.script).collect();
    let mut keychains = Vec::from_iter(ranges.iter().map(|Range { descriptor, last }| {
        (descriptor.descriptor_id(), SpkIterator::new_with_range(descriptor, 0..=*last))
    }));
    let mut highest = BTreeMap::new();
    while !wanted.is_empty() && !keychains.is_empty() {
        keychains.retain_mut(|(id, scripts)| {
            let Some((index, script)) = scripts.next() else { return false };
            if wanted.remove(&script) {
                highest.insert(*id, index);
            }
            true
        });
    }
    if !wanted.is_empty() {
        return Err(Error::malformed("scantxoutset", "it lists an output that is not ours"));
    }
    Ok(highest)
}
