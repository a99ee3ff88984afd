//! The ledger's state: a map of small records, so that no block reads more than it touches.
//!
//! A store only has to answer [`StateView::read`] and write a [`Changes`]. The same type serves as
//! a block's effect, as its undo, and as a layer of unsaved blocks over a store.

pub(crate) mod overlay;
pub(crate) mod pool;
pub(crate) mod records;
mod sums;
mod valuation;

use std::collections::HashMap;

use borsh::{BorshDeserialize, BorshSerialize};

use self::pool::{Delegation, Payout, Pool, Price};
use self::records::{Leader, PastRecord, Snapshot, Tip};
use crate::{BucketSums, DelegationId, Hash, OutPoint, Output, PoolId, StorageError, decode};

/// Names a record. Each variant says what it holds.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub enum Key {
    /// The [`Tip`].
    Tip,
    /// An unspent [`Output`].
    Output(OutPoint),
    /// A [`Pool`].
    Pool(PoolId),
    /// A [`Delegation`].
    Delegation(DelegationId),
    /// The pools that are processed at the end of an epoch, in ascending order.
    Roster,
    /// An epoch's [`Snapshot`].
    Snapshot(u64),
    /// A pool's [`Leader`] entry in an epoch's snapshot.
    Leader(u64, PoolId),
    /// An epoch's seed.
    Seed(u64),
    /// The [`Price`] at which a pool converted the requests made in an epoch.
    Price(PoolId, u64),
    /// How many payouts fall due at a height.
    PayoutCount(u64),
    /// A [`Payout`], by height and index.
    Payout(u64, u32),
    /// The nth raise of a pool's certificate counter: its slot and the new counter.
    Raise(PoolId, u64),
    /// The [`Past`](crate::Past) block at a height. In edition 2 its
    /// [`LeaderRate`](crate::LeaderRate) follows.
    Past(u64),
}

/// Read access to the state after some block.
pub trait StateView {
    /// The encoded record under `key`.
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError>;

    /// The sum of each bucket. Edition 2 asks for them once an epoch, so a store that is to
    /// validate it keeps them up to date with [`BucketSums::apply`].
    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        Err(StorageError("it keeps no bucket sums, which edition 2 needs".into()))
    }
}

impl dyn StateView + '_ {
    pub(crate) fn get<T: BorshDeserialize>(&self, key: Key) -> Result<Option<T>, StorageError> {
        Ok(self.read(&key)?.map(|bytes| decode(&bytes)).transpose()?)
    }

    /// A record that must exist in a consistent state. If it is missing, the store is damaged.
    pub(crate) fn required<T: BorshDeserialize>(&self, key: Key) -> Result<T, StorageError> {
        self.get(key)?.ok_or_else(|| StorageError(format!("the record {key:?} is missing")))
    }

    /// The last block, and what follows from it.
    pub fn tip(&self) -> Result<Tip, StorageError> {
        self.required(Key::Tip)
    }

    /// An output, if it is unspent.
    pub fn output(&self, outpoint: OutPoint) -> Result<Option<Output>, StorageError> {
        self.get(Key::Output(outpoint))
    }

    /// A pool, open or not.
    pub fn pool(&self, id: PoolId) -> Result<Option<Pool>, StorageError> {
        self.get(Key::Pool(id))
    }

    /// A delegation.
    pub fn delegation(&self, id: DelegationId) -> Result<Option<Delegation>, StorageError> {
        self.get(Key::Delegation(id))
    }

    /// An epoch's totals, once its snapshot is taken.
    pub fn snapshot(&self, epoch: u64) -> Result<Option<Snapshot>, StorageError> {
        self.get(Key::Snapshot(epoch))
    }

    /// A pool's entry in an epoch's snapshot. It stays when the pool is slashed.
    pub fn leader(&self, epoch: u64, pool: PoolId) -> Result<Option<Leader>, StorageError> {
        self.get(Key::Leader(epoch, pool))
    }

    /// An epoch's seed, once it is fixed.
    pub fn seed(&self, epoch: u64) -> Result<Option<Hash>, StorageError> {
        self.get(Key::Seed(epoch))
    }

    /// Stake that is cooling down until the end of the block at `height`.
    pub fn payout(&self, height: u64, index: u32) -> Result<Option<Payout>, StorageError> {
        self.get(Key::Payout(height, index))
    }

    pub(crate) fn price(&self, pool: PoolId, epoch: u64) -> Result<Option<Price>, StorageError> {
        self.get(Key::Price(pool, epoch))
    }

    pub(crate) fn past(&self, height: u64) -> Result<PastRecord, StorageError> {
        self.required(Key::Past(height))
    }
}

/// Records to write, or to delete where the value is `None`.
///
/// On its own it is a view of a whole state that is held in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Changes(pub HashMap<Key, Option<Vec<u8>>>);

impl Changes {
    /// Adds changes that come after these.
    pub fn extend(&mut self, later: Self) {
        self.0.extend(later.0);
    }

    /// A view of `base` with these changes made.
    pub fn over<'a>(&'a self, base: &'a dyn StateView) -> Layered<'a> {
        Layered { changes: self, base }
    }
}

impl StateView for Changes {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        Ok(self.0.get(key).cloned().flatten())
    }

    /// Hashes every record anew.
    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        Ok(BucketSums::of_memory(self))
    }
}

/// See [`Changes::over`].
#[derive(Clone, Copy)]
pub struct Layered<'a> {
    changes: &'a Changes,
    base: &'a dyn StateView,
}

impl StateView for Layered<'_> {
    fn read(&self, key: &Key) -> Result<Option<Vec<u8>>, StorageError> {
        self.changes.0.get(key).map_or_else(|| self.base.read(key), |value| Ok(value.clone()))
    }

    fn bucket_sums(&self) -> Result<BucketSums, StorageError> {
        Ok(self.base.bucket_sums()?.plus(&BucketSums::of_changes(self.changes, self.base)?))
    }
}

/// A change of state, with its undo data.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Delta {
    /// The new values.
    pub changes: Changes,
    /// The old values of the same keys.
    pub undo: Changes,
}
