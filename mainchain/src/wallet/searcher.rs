//! Scans Core's UTXO set for the wallet's descriptors, on a thread of its own.

use std::collections::{BTreeMap, HashSet};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use bdk_wallet::chain::{DescriptorExt, DescriptorId, SpkIterator};
use bdk_wallet::descriptor::ExtendedDescriptor;
use serde_json::json;

use crate::scan::Scan;
use crate::{Client, Error};

/// The highest index that Core allows in a descriptor's range.
pub(super) const LAST_INDEX: u32 = 999_999;

/// After this many failures in a row, the wallet goes on without the search. One failure may be
/// only a restart of Core.
pub(super) const TRIES: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);

/// Runs one search at a time, and backs off after a failure.
#[derive(Default)]
pub(super) struct Searcher {
    running: Option<JoinHandle<Result<Findings, Error>>>,
    not_before: Option<Instant>,
    /// Whether Core was busy with another scan at the last try.
    pub queued: bool,
    /// The failures in a row, and the last one's cause.
    pub failures: u32,
    pub cause: String,
    /// Whether a search that is done is to be repeated, and the height at which that was decided.
    pub repeat: bool,
    pub decided_at: Option<u32>,
}

pub(super) struct Findings {
    pub scan: Scan,
    /// The highest index with a coin, for each keychain that has one.
    pub highest_index: BTreeMap<DescriptorId, u32>,
}

/// One keychain, and the last index to search.
pub(super) struct Range {
    pub descriptor: ExtendedDescriptor,
    pub last: u32,
}

impl Searcher {
    pub fn is_ready(&self) -> bool {
        self.running.is_none() && self.not_before.is_none_or(|time| Instant::now() >= time)
    }

    pub fn start(&mut self, core: Client, ranges: Vec<Range>, width: u32) {
        let search = move || find_coins(&core, ranges, width);
        match thread::Builder::new().name("coin search".into()).spawn(search) {
            Ok(thread) => self.running = Some(thread),
            Err(error) => self.fail(format!("cannot start a thread: {error}")),
        }
    }

    pub fn poll(&mut self) -> Option<Findings> {
        let thread = self.running.take_if(|thread| thread.is_finished())?;
        match thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)) {
            Ok(findings) => {
                *self = Self { decided_at: Some(findings.scan.height), ..Self::default() };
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

/// Scans the ranges, and scans again with wider ones for as long as a coin lies near the end of
/// one.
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

/// Finds the index of every script in the scan, by deriving the keychains side by side until all
/// have turned up.
fn highest_indexes(scan: &Scan, ranges: &[Range]) -> Result<BTreeMap<DescriptorId, u32>, Error> {
    let mut wanted: HashSet<_> = scan.unspents.iter().map(|output| &output.script).collect();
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
