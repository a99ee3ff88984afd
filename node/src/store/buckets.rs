//! The bucket sums of the state at the tip, and what the active chain has committed to.

use pulsar_consensus::{
    BlockId, Bucket, BucketSum, BucketSums, CommitmentProof, Manifest, StorageError,
};

use super::batch::Batch;
use super::snapshot::{Snapshot, missing};
use super::table::Table;

impl Snapshot {
    /// The block after which the stored sums are right. They are kept only while the network file
    /// schedules edition 2, so it can be behind the tip.
    pub(crate) fn summed_tip(&self) -> Result<Option<BlockId>, StorageError> {
        self.get(Table::Meta, "buckets")
    }

    /// Hashes the whole state.
    pub(crate) fn fresh_sums(&self) -> Result<BucketSums, StorageError> {
        let mut sums = BucketSums(Bucket::all().map(|b| (b, BucketSum::default())).collect());
        for row in self.scan(Table::State, &[], &[])? {
            let (key, value) = row?;
            sums.0.entry(Bucket::of(&key)).or_default().insert(&key, &value);
        }
        Ok(sums)
    }

    /// The commitment of the active block at a height that has one.
    pub(crate) fn commitment(&self, height: u64) -> Result<CommitmentProof, StorageError> {
        let found = self.get(Table::Commitments, &height.to_be_bytes())?;
        found.ok_or_else(|| missing(format_args!("the commitment of block {height}")))
    }

    /// The manifest of the state that the active block at a height commits to, if it is recent.
    pub(crate) fn manifest(&self, height: u64) -> Result<Option<Manifest>, StorageError> {
        self.get(Table::Manifests, &height.to_be_bytes())
    }
}

impl Batch {
    /// Adds a difference to the sums that `store` holds now.
    pub(crate) fn change_sums(
        &mut self,
        store: &Snapshot,
        mut difference: BucketSums,
        tip: BlockId,
    ) -> Result<(), StorageError> {
        for (bucket, sum) in &mut difference.0 {
            store.get(Table::Buckets, bucket)?.inspect(|stored| sum.add(stored));
        }
        self.put_sums(&difference, tip);
        Ok(())
    }

    /// Replaces the sums of these buckets.
    pub(crate) fn put_sums(&mut self, sums: &BucketSums, tip: BlockId) {
        for (bucket, sum) in &sums.0 {
            self.set(Table::Buckets, bucket, (*sum != BucketSum::default()).then_some(sum));
        }
        self.put(Table::Meta, "buckets", &tip);
    }
}
