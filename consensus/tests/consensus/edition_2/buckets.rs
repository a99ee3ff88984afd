//! The buckets of the state, their set hashes, and checking one that a stranger sends.

use std::collections::BTreeMap;

use pulsar_consensus::*;

use crate::vectors::sample_chain;

pub type Record = (Vec<u8>, Vec<u8>);

/// The encoded records, in ascending order of key.
pub fn records(state: &Changes) -> Vec<Record> {
    let present = state.0.iter().filter_map(|(key, value)| Some((encode(key), value.clone()?)));
    BTreeMap::from_iter(present).into_iter().collect()
}

/// Section 10, with none of the crate's arithmetic.
pub fn set_hash(records: &[Record]) -> Vec<u8> {
    let mut lanes = [0_u64; 1_024];
    for (key, value) in records {
        let (mut hasher, mut hash) = (blake3::Hasher::new(), [0; 2_048]);
        hasher.update(&[b"pulsar/record", &key[..], value].concat()).finalize_xof().fill(&mut hash);
        for (n, lane) in lanes.iter_mut().enumerate() {
            *lane += u64::from(hash[2 * n]) + 256 * u64::from(hash[2 * n + 1]);
        }
    }
    lanes.iter().flat_map(|lane| [(lane % 256) as u8, (lane / 256 % 256) as u8]).collect()
}

pub fn in_bucket(records: &[Record], bucket: Bucket) -> Vec<Record> {
    let number = |key: &[u8]| {
        let padded = [key, &[0, 0]].concat();
        8 * u16::from(padded[1]) + u16::from(padded[2]) / 32
    };
    records.iter().filter(|(key, _)| number(key) == bucket.index()).cloned().collect()
}

fn check(bucket: (Bucket, BucketSummary), records: &[Record]) -> Result<BucketSum, BucketError> {
    let mut check = BucketCheck::new(bucket.0, bucket.1);
    for (key, value) in records {
        assert_eq!(encode(&check.add(key, value)?), *key);
        assert_eq!(check.last_key(), key);
    }
    assert_eq!(check.is_full(), records.len() as u64 == bucket.1.records);
    check.finish()
}

/// Bucket 0 holds the tip, the roster, and the records of epoch 0 and of block 0.
fn first_bucket() -> ((Bucket, BucketSummary), Vec<Record>) {
    let state = &sample_chain().0.state;
    let first = Manifest::new(&BucketSums::of_memory(state)).buckets().next().unwrap();
    let records = in_bucket(&records(state), first.0);
    assert!(records.len() >= 8 && check(first, &records).is_ok());
    (first, records)
}

#[test]
fn every_bucket_of_a_state_is_as_specified_and_passes_its_check() {
    let state = &sample_chain().0.state;
    let (all, manifest) = (records(state), Manifest::new(&BucketSums::of_memory(state)));
    let (mut rebuilt, mut leaves) = (BucketSums::default(), Vec::new());
    for (bucket, summary) in manifest.buckets() {
        let records = in_bucket(&all, bucket);
        let bytes =
            records.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum::<u64>();
        let digest = *blake3::hash(&set_hash(&records)).as_bytes();
        leaves.push(tagged_hash("bucket", &(records.len() as u64, bytes, digest)));
        rebuilt.0.insert(bucket, check((bucket, summary), &records).unwrap());

        // A store finds the same records by seeking to the start of each run.
        let run = |first: Vec<u8>| {
            let from = &all[all.partition_point(|(key, _)| *key < first)..];
            from.iter().take_while(move |(key, _)| key[0] == first[0] && Bucket::of(key) == bucket)
        };
        assert_eq!(Vec::from_iter(bucket.first_keys().flat_map(run).cloned()), records);
    }
    assert_eq!((leaves.len(), merkle_root(&leaves)), (2_048, manifest.root()));
    assert_eq!(Manifest::new(&rebuilt), manifest);
}

#[test]
fn a_forged_record_is_caught() {
    let (bucket, records) = first_bucket();
    for index in 0..records.len() {
        let mut forged = records.clone();
        *forged[index].1.last_mut().unwrap() ^= 1;
        assert_eq!(check(bucket, &forged), Err(BucketError::WrongHash));
    }
    let mut renamed = records.clone();
    *renamed.last_mut().unwrap().0.last_mut().unwrap() ^= 1;
    assert_eq!(check(bucket, &renamed), Err(BucketError::WrongHash));
}

#[test]
fn a_bucket_that_is_cut_short_is_caught() {
    let (bucket, records) = first_bucket();
    for index in 0..records.len() {
        assert_eq!(check(bucket, &records[..index]), Err(BucketError::WrongHash));
        let without = [&records[..index], &records[index + 1..]].concat();
        assert_eq!(check(bucket, &without), Err(BucketError::WrongHash));
    }
}

#[test]
fn a_bucket_swollen_by_65536_copies_has_the_same_set_hash_and_is_caught() {
    let (bucket, mut records) = first_bucket();
    let invented = (encode(&Key::Past(1 << 32)), vec![0; 12]);
    let mut sum = check(bucket, &records).unwrap();
    (0..65_536).for_each(|_| sum.insert(&invented.0, &invented.1));
    let swollen = BucketSummary::from(&sum);
    assert_eq!(swollen.digest, bucket.1.digest);
    assert_eq!(
        (swollen.records - bucket.1.records, swollen.bytes - bucket.1.bytes),
        (1 << 16, 21 << 16)
    );

    // Either guard is enough: the counts, or the order of the keys.
    records.extend(vec![invented; 65_536]);
    assert_eq!(check(bucket, &records), Err(BucketError::TooLarge));
    assert_eq!(check((bucket.0, swollen), &records), Err(BucketError::NotAscending));
}

#[test]
fn a_sender_is_stopped_at_the_first_byte_or_record_too_many() {
    let (bucket, records) = first_bucket();
    let mut longer = records.clone();
    longer[0].1.push(0);
    assert_eq!(check(bucket, &longer), Err(BucketError::TooLarge));

    let mut more = records;
    more[0].1.clear();
    more.push((encode(&Key::Past(1 << 32)), Vec::new()));
    assert_eq!(check(bucket, &more), Err(BucketError::TooLarge));
}

#[test]
fn the_keys_ascend_strictly() {
    let (bucket, records) = first_bucket();
    for index in 1..records.len() {
        let (mut swapped, mut repeated) = (records.clone(), records.clone());
        swapped.swap(index - 1, index);
        repeated[index] = records[index - 1].clone();
        assert_eq!(check(bucket, &swapped), Err(BucketError::NotAscending));
        assert_eq!(check(bucket, &repeated), Err(BucketError::NotAscending));
    }
}

#[test]
fn a_key_is_well_formed_and_of_its_bucket() {
    let (bucket, records) = first_bucket();
    let with_last = |change: fn(&mut Record)| {
        let mut records = records.clone();
        change(records.last_mut().unwrap());
        check(bucket, &records)
    };
    assert_eq!(with_last(|(key, _)| *key = encode(&Key::Past(1))), Err(BucketError::WrongBucket));
    assert_eq!(with_last(|(key, _)| key[0] = 13), Err(BucketError::Malformed));
    assert_eq!(with_last(|(key, _)| key.clear()), Err(BucketError::Malformed));

    // Moving the border between key and value would leave the hash and the counts as they are.
    assert_eq!(with_last(|(key, value)| key.push(value.remove(0))), Err(BucketError::Malformed));
    let moved_back = with_last(|(key, value)| value.insert(0, key.pop().unwrap()));
    assert_eq!(moved_back, Err(BucketError::Malformed));
}

#[test]
fn unsaved_blocks_over_a_store_have_the_sums_of_the_whole_state() {
    let (chain, blocks) = sample_chain();
    let (mut base, mut unsaved) = (genesis_state(&chain.network).unwrap(), Changes::default());
    blocks[..5].iter().for_each(|block| base.extend(block.delta.changes.clone()));
    blocks[5..].iter().for_each(|block| unsaved.extend(block.delta.changes.clone()));
    let manifest = |state: &dyn StateView| Manifest::new(&state.bucket_sums().unwrap());
    assert_eq!(manifest(&unsaved.over(&base)), manifest(&chain.state));
    assert_ne!(manifest(&base), manifest(&chain.state));
}

#[test]
fn manifests_sums_and_bucket_numbers_have_one_size() {
    let sums = BucketSums::of_memory(&sample_chain().0.state);
    let (manifest, sum) = (Manifest::new(&sums), sums.0.values().next().unwrap());
    let bytes = encode(&manifest);
    assert_eq!((bytes.len(), decode(&bytes)), (2_048 * 48, Ok(manifest)));
    assert!(decode::<Manifest>(&bytes[48..]).is_err());
    assert!(decode::<Manifest>(&[&bytes[..], &bytes[..48]].concat()).is_err());
    assert_eq!(decode(&encode(sum)).as_ref(), Ok(sum));
    assert_eq!(decode::<Bucket>(&encode(&2_047_u16)).map(Bucket::index), Ok(2_047));
    assert!(decode::<Bucket>(&encode(&2_048_u16)).is_err());
}
