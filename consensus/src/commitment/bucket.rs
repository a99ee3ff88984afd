//! The buckets of the state, and the homomorphic set hash of each (LtHash).
//!
//! A bucket's hash is the sum of the hashes of its records. So a block updates it at a cost that
//! follows the records that it changes, and undoing the block subtracts the same amounts.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

/// The 16-bit numbers in a set hash. With 1,024, finding a collision takes about 2^200 steps.
const LANES: usize = 1_024;
/// How many variants [`Key`](crate::Key) has.
const KEY_TAGS: u8 = 13;

/// One of the 2,048 parts of the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize)]
pub struct Bucket(u16);

impl Bucket {
    /// How many there are.
    pub const COUNT: u16 = 2_048;

    /// Every bucket, in order.
    pub fn all() -> impl ExactSizeIterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    /// The bucket of an encoded key: the 11 bits after its tag, with zeros for missing bytes.
    pub fn of(key: &[u8]) -> Self {
        let byte = |index| key.get(index).copied().unwrap_or(0);
        Self(u16::from_be_bytes([byte(1), byte(2)]) >> 5)
    }

    /// Its number, from 0.
    pub fn index(self) -> u16 {
        self.0
    }

    /// In byte order, a bucket's keys form one run for each tag. This gives where each run starts.
    pub fn first_keys(self) -> impl Iterator<Item = Vec<u8>> {
        let [high, low] = (self.0 << 5).to_be_bytes();
        (0..KEY_TAGS).map(move |tag| if self.0 == 0 { vec![tag] } else { vec![tag, high, low] })
    }
}

impl BorshDeserialize for Bucket {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let index = u16::deserialize_reader(reader)?;
        let bucket = (index < Self::COUNT).then_some(Self(index));
        bucket.ok_or_else(|| std::io::Error::other("there is no such bucket"))
    }
}

/// The sum over a set of records, or the difference of two such sums. All of it wraps around.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketSum {
    /// How many records. The lanes alone cannot tell 65,536 copies of a record from none.
    pub(super) records: u64,
    /// The length of their encoded keys and values.
    pub(super) bytes: u64,
    lanes: Box<[u16; LANES]>,
}

impl Default for BucketSum {
    fn default() -> Self {
        Self { records: 0, bytes: 0, lanes: Box::new([0; LANES]) }
    }
}

impl BucketSum {
    /// Adds a record.
    pub fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.combine(key, value, u16::wrapping_add, u64::wrapping_add);
    }

    /// Subtracts a record.
    pub fn remove(&mut self, key: &[u8], value: &[u8]) {
        self.combine(key, value, u16::wrapping_sub, u64::wrapping_sub);
    }

    /// Adds a sum or a difference.
    pub fn add(&mut self, other: &Self) {
        self.records = self.records.wrapping_add(other.records);
        self.bytes = self.bytes.wrapping_add(other.bytes);
        for (lane, other) in self.lanes.iter_mut().zip(other.lanes.iter()) {
            *lane = lane.wrapping_add(*other);
        }
    }

    pub(super) fn lane_bytes(&self) -> [u8; 2 * LANES] {
        let mut bytes = [0; 2 * LANES];
        for (pair, lane) in bytes.as_chunks_mut().0.iter_mut().zip(self.lanes.iter()) {
            *pair = lane.to_le_bytes();
        }
        bytes
    }

    fn combine(
        &mut self,
        key: &[u8],
        value: &[u8],
        on_lane: impl Fn(u16, u16) -> u16,
        on_count: impl Fn(u64, u64) -> u64,
    ) {
        // A key's tag fixes its length, so no two records give the same input.
        let (mut hasher, mut hash) = (blake3::Hasher::new(), [0; 2 * LANES]);
        hasher.update(b"pulsar/record").update(key).update(value).finalize_xof().fill(&mut hash);
        for (lane, pair) in self.lanes.iter_mut().zip(hash.as_chunks().0) {
            *lane = on_lane(*lane, u16::from_le_bytes(*pair));
        }
        self.records = on_count(self.records, 1);
        self.bytes = on_count(self.bytes, key.len().saturating_add(value.len()) as u64);
    }
}

impl BorshSerialize for BucketSum {
    fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
        (self.records, self.bytes, self.lane_bytes()).serialize(writer)
    }
}

impl BorshDeserialize for BucketSum {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let (records, bytes, pairs) = <(u64, u64, [u8; 2 * LANES])>::deserialize_reader(reader)?;
        let mut sum = Self { records, bytes, ..Self::default() };
        for (lane, pair) in sum.lanes.iter_mut().zip(pairs.as_chunks().0) {
            *lane = u16::from_le_bytes(*pair);
        }
        Ok(sum)
    }
}

/// The sum of each bucket of a state, or the difference between two states. A bucket that is
/// absent is zero.
#[derive(Clone, Debug, Default)]
pub struct BucketSums(pub BTreeMap<Bucket, BucketSum>);

impl BucketSums {
    /// Adds a difference.
    pub fn plus(mut self, difference: &Self) -> Self {
        for (bucket, sum) in &difference.0 {
            self.0.entry(*bucket).or_default().add(sum);
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Key, decode};

    #[test]
    fn the_runs_of_a_bucket_cover_every_kind_of_key() {
        let decodes =
            |tag| (0..48).any(|n| decode::<Key>(&[vec![tag], vec![0; n]].concat()).is_ok());
        assert!((0..KEY_TAGS).all(decodes));
        assert!(!decodes(KEY_TAGS));
        for bucket in Bucket::all() {
            assert!(bucket.first_keys().all(|key| Bucket::of(&key) == bucket));
        }
    }
}
