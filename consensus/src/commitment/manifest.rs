//! The leaves of the state's root, and checking one bucket against its leaf.

use borsh::{BorshDeserialize, BorshSerialize};

use super::bucket::{Bucket, BucketSum, BucketSums};
use crate::{Hash, Key, decode, merkle_root, tagged_hash};

/// What the state's root commits to of one bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BucketSummary {
    /// How many records it has.
    pub records: u64,
    /// The length of their encoded keys and values.
    pub bytes: u64,
    /// The BLAKE3 hash of their set hash.
    pub digest: Hash,
}

impl From<&BucketSum> for BucketSummary {
    fn from(sum: &BucketSum) -> Self {
        let digest = Hash(blake3::hash(&sum.lane_bytes()).into());
        Self { records: sum.records, bytes: sum.bytes, digest }
    }
}

/// The summary of every bucket of a state, in order. Its encoding has no count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest(Vec<BucketSummary>);

impl Manifest {
    /// The manifest of a state with these sums.
    pub fn new(sums: &BucketSums) -> Self {
        let empty = BucketSummary::from(&BucketSum::default());
        Self(Bucket::all().map(|bucket| sums.0.get(&bucket).map_or(empty, Into::into)).collect())
    }

    /// The Merkle root that a block commits to.
    pub fn root(&self) -> Hash {
        merkle_root(&Vec::from_iter(self.0.iter().map(|summary| tagged_hash("bucket", summary))))
    }

    /// Every bucket with its summary.
    pub fn buckets(&self) -> impl Iterator<Item = (Bucket, BucketSummary)> {
        Bucket::all().zip(self.0.iter().copied())
    }
}

impl BorshSerialize for Manifest {
    fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
        self.0.iter().try_for_each(|summary| summary.serialize(writer))
    }
}

impl BorshDeserialize for Manifest {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let summaries = Bucket::all().map(|_| BucketSummary::deserialize_reader(reader));
        summaries.collect::<Result<_, _>>().map(Self)
    }
}

/// Why some records are not those of the committed bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum BucketError {
    #[error("a record is malformed")]
    Malformed,
    #[error("a record belongs to another bucket")]
    WrongBucket,
    #[error("its keys do not ascend strictly")]
    NotAscending,
    #[error("it has more records or bytes than were committed")]
    TooLarge,
    #[error("its records are not the committed ones")]
    WrongHash,
}

/// Checks a bucket as its records arrive, in constant memory, whoever sends them.
#[derive(Clone, Debug)]
pub struct BucketCheck {
    bucket: Bucket,
    committed: BucketSummary,
    sum: BucketSum,
    last_key: Vec<u8>,
}

impl BucketCheck {
    /// Starts with no record. `committed` must come from a manifest whose root was checked.
    pub fn new(bucket: Bucket, committed: BucketSummary) -> Self {
        Self { bucket, committed, sum: BucketSum::default(), last_key: Vec::new() }
    }

    /// Takes the next record, and returns its key. No record is proven before [`Self::finish`].
    pub fn add(&mut self, key: &[u8], value: &[u8]) -> Result<Key, BucketError> {
        let decoded = decode(key).or(Err(BucketError::Malformed))?;
        if Bucket::of(key) != self.bucket {
            return Err(BucketError::WrongBucket);
        }
        if *key <= *self.last_key {
            return Err(BucketError::NotAscending);
        }
        key.clone_into(&mut self.last_key);
        self.sum.insert(key, value);
        if self.sum.records > self.committed.records || self.sum.bytes > self.committed.bytes {
            return Err(BucketError::TooLarge);
        }
        Ok(decoded)
    }

    /// The encoded key of the last record, or nothing before the first.
    pub fn last_key(&self) -> &[u8] {
        &self.last_key
    }

    /// Whether it has as many records as were committed.
    pub fn is_full(&self) -> bool {
        self.sum.records == self.committed.records
    }

    /// The bucket's sum, if the records were exactly the committed ones.
    pub fn finish(self) -> Result<BucketSum, BucketError> {
        let is_committed = BucketSummary::from(&self.sum) == self.committed;
        is_committed.then_some(self.sum).ok_or(BucketError::WrongHash)
    }
}
