//! Writing a committed state into a staged store, a bucket at a time (protocol section 11, step 3).

use std::collections::{BTreeMap, BTreeSet};

use imbl::OrdMap;
use pulsar_consensus::{
    Bucket, BucketCheck, BucketError, BucketSummary, Manifest, StorageError, decode,
};
use rayon::prelude::*;

use crate::chain::Record;
use crate::store::{Batch, Snapshot, Store, Table};

/// A reply ends with the record that takes it past this many bytes.
pub(crate) const PAGE_BYTES: u64 = 2_000_000;
/// What the encoding of a reply adds to each record.
pub(crate) const RECORD_OVERHEAD: u64 = 8;
/// The rows of a bucket that has failed are deleted in writes of this many.
const ROWS_PER_WRITE: usize = 50_000;

/// Identifies the peer that sends a bucket.
pub(crate) type Source = u64;

/// The records of one bucket in a reply.
pub(crate) struct BucketPage {
    pub bucket: Bucket,
    /// The key after which they were asked for. Empty for the bucket's first page.
    pub after: Vec<u8>,
    pub records: Vec<Record>,
}

/// What is left to load.
#[derive(Clone, Default)]
pub(crate) struct Remaining {
    /// The buckets that are not complete.
    pub buckets: OrdMap<Bucket, BucketSummary>,
    /// Those that one peer has begun, with the last key that it has sent.
    pub begun: OrdMap<Bucket, (Source, Vec<u8>)>,
    /// The bytes of the records that have arrived, and of the whole state.
    pub loaded_bytes: u64,
    pub total_bytes: u64,
}

/// A bucket counts as loaded once the store has its sum, which is written with its last records.
pub(super) struct Loader {
    /// The height of the state.
    height: u64,
    pub remaining: Remaining,
    /// The check of each bucket that is begun, and the bytes that it has had.
    checks: BTreeMap<Bucket, (BucketCheck, u64)>,
    /// The buckets that have unproven rows in the store. A restart must delete those too.
    unproven: BTreeSet<Bucket>,
}

impl Loader {
    /// Takes up the load in a store, as far as it has come.
    pub(super) fn new(
        store: &Snapshot,
        height: u64,
        manifest: &Manifest,
    ) -> Result<Self, StorageError> {
        let mut remaining = Remaining::default();
        for (bucket, summary) in manifest.buckets().filter(|(_, summary)| summary.records > 0) {
            remaining.total_bytes = remaining.total_bytes.saturating_add(summary.bytes);
            if store.get_raw(Table::Buckets, &bucket)?.is_some() {
                remaining.loaded_bytes += summary.bytes;
            } else {
                remaining.buckets.insert(bucket, summary);
            }
        }
        let unproven = store.get(Table::Meta, "unproven_buckets")?.unwrap_or_default();
        Ok(Self { height, remaining, checks: BTreeMap::new(), unproven })
    }

    /// Checks and stores one peer's reply. Returns the first bucket that it has lied about. The
    /// other buckets are kept all the same.
    pub(super) fn add(
        &mut self,
        store: &mut Store,
        source: Source,
        pages: Vec<BucketPage>,
    ) -> Result<Option<(Bucket, BucketError)>, StorageError> {
        let mut work = Vec::new();
        for page in pages {
            let (bucket, begun) = (page.bucket, self.remaining.begun.get(&page.bucket));
            let Some(&summary) = self.remaining.buckets.get(&bucket) else { continue };
            if page.after.is_empty() {
                self.discard(store, bucket)?;
                work.push((page, BucketCheck::new(bucket, summary), 0));
            } else if begun.is_some_and(|(by, last)| *by == source && *last == page.after) {
                work.extend(self.checks.remove(&bucket).map(|(check, bytes)| (page, check, bytes)));
            }
        }
        let height = self.height;
        let checked = work
            .into_par_iter()
            .map(|(page, check, before)| (page.bucket, before, check_page(&page, check, height)));
        let (mut batch, mut lies) = (Batch::default(), Vec::new());
        for (bucket, before, result) in checked.collect::<Vec<_>>() {
            self.remaining.begun.remove(&bucket);
            match result {
                Ok(CheckedPage { rows, bytes, unfinished }) => {
                    batch.append(rows);
                    self.remaining.loaded_bytes += bytes;
                    if let Some(check) = unfinished {
                        self.remaining.begun.insert(bucket, (source, check.last_key().to_vec()));
                        self.checks.insert(bucket, (check, before + bytes));
                        self.unproven.insert(bucket);
                    } else {
                        self.remaining.buckets.remove(&bucket);
                        self.unproven.remove(&bucket);
                    }
                }
                Err(error) => {
                    self.remaining.loaded_bytes -= before;
                    lies.push((bucket, error));
                }
            }
        }
        batch.put(Table::Meta, "unproven_buckets", &self.unproven);
        store.write_in_background(batch)?;
        Ok(lies.first().copied())
    }

    /// Deletes what an earlier try has stored of a bucket.
    fn discard(&mut self, store: &mut Store, bucket: Bucket) -> Result<(), StorageError> {
        self.remaining.loaded_bytes -= self.checks.remove(&bucket).map_or(0, |(_, bytes)| bytes);
        if !self.unproven.contains(&bucket) {
            return Ok(());
        }
        let stored = store.snapshot().clone();
        for first in bucket.first_keys() {
            let rows = stored.scan(Table::State, &first[..1], &first)?;
            let is_in_bucket = |(key, _): &Record| Bucket::of(key) == bucket;
            let mut rows =
                rows.take_while(|row| row.as_ref().map_or(true, is_in_bucket)).peekable();
            while rows.peek().is_some() {
                let mut batch = Batch::default();
                for row in rows.by_ref().take(ROWS_PER_WRITE) {
                    let (key, value) = row?;
                    batch.load_record(self.height, decode(&key)?, &value, false)?;
                }
                store.write(batch)?;
            }
        }
        Ok(())
    }
}

struct CheckedPage {
    rows: Batch,
    bytes: u64,
    /// The check, if the bucket has further pages.
    unfinished: Option<BucketCheck>,
}

fn check_page(
    page: &BucketPage,
    mut check: BucketCheck,
    height: u64,
) -> Result<CheckedPage, BucketError> {
    let (mut rows, mut bytes) = (Batch::default(), 0);
    for (key, value) in &page.records {
        let decoded = check.add(key, value)?;
        rows.load_record(height, decoded, value, true).or(Err(BucketError::Malformed))?;
        bytes += (key.len() + value.len()) as u64;
    }
    // Only a full page may leave a bucket unfinished, so no peer can hold one by a trickle.
    let is_full_page = bytes + RECORD_OVERHEAD * page.records.len() as u64 > PAGE_BYTES;
    if is_full_page && !check.is_full() {
        return Ok(CheckedPage { rows, bytes, unfinished: Some(check) });
    }
    rows.put(Table::Buckets, &page.bucket, &check.finish()?);
    Ok(CheckedPage { rows, bytes, unfinished: None })
}
