//! A manifest and a bucket's sum decode canonically, and only the true records pass for a bucket.

#![no_main]

use std::sync::LazyLock;

use pulsar_consensus::{Bucket, BucketCheck, BucketSum, BucketSummary, Manifest, encode};
use pulsar_fuzz::{COMMITTING, FORGE_2, canonical, variants};

type Records = Vec<(Vec<u8>, Vec<u8>)>;

static MANIFEST: LazyLock<&Manifest> =
    LazyLock::new(|| &COMMITTING.committed.as_ref().unwrap().manifest);

/// Bucket 0 is the fullest in a young state.
static BUCKET: LazyLock<((Bucket, BucketSummary), Records)> = LazyLock::new(|| {
    let first = MANIFEST.buckets().next().unwrap();
    let all = FORGE_2.state.0.iter().map(|(key, value)| (encode(key), value.clone().unwrap()));
    let mut records: Records = all.filter(|(key, _)| Bucket::of(key) == first.0).collect();
    records.sort();
    (first, records)
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let ((bucket, summary), valid) = &*BUCKET;
    for bytes in variants(input, valid) {
        let Some(records) = canonical::<Records>(&bytes) else { continue };
        let mut check = BucketCheck::new(*bucket, *summary);
        let taken = records.iter().all(|(key, value)| check.add(key, value).is_ok());
        assert_eq!(taken && check.finish().is_ok(), records == *valid);
    }
    canonical::<Bucket>(input);
    for bytes in variants(input, &BucketSum::default()) {
        canonical::<BucketSum>(&bytes);
    }
    // A manifest takes a hundred times as long as the rest, so most inputs skip it.
    if input.len().is_multiple_of(64) {
        for bytes in variants(input, *MANIFEST) {
            let Some(manifest) = canonical::<Manifest>(&bytes) else { continue };
            assert_eq!(manifest.root() == MANIFEST.root(), manifest == **MANIFEST);
        }
    }
});
