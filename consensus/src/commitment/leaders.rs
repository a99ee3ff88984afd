//! The leaders that an epoch's first block commits to, which let headers be checked alone.

use borsh::{BorshDeserialize, BorshSerialize};

use super::transaction::Commitment;
use crate::{
    Amount, Hash, Header, Key, MerklePath, OutOfRange, Pool, PoolId, PublicKey, Sibling, StateView,
    StorageError, VrfPublicKey, merkle_root, tagged_hash,
};

/// What it takes to check the headers of one pool in one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CommittedLeader {
    /// The pool.
    pub pool: PoolId,
    /// The key that signs its certificates.
    pub owner: PublicKey,
    /// Its key for leader election in that epoch.
    pub vrf_key: VrfPublicKey,
    /// Its weight in leader election in that epoch.
    pub effective: Amount,
    /// Its lowest certificate counter that may sign, when the commitment was made.
    pub counter: u32,
    /// Whether it had been slashed by then.
    pub slashed: bool,
}

impl CommittedLeader {
    /// The snapshot of the present epoch or the next, in ascending order of pool. A pool stays on
    /// the roster until its pledge has cooled down, which is after the last epoch that it leads.
    pub(crate) fn snapshot(state: &dyn StateView, epoch: u64) -> Result<Vec<Self>, StorageError> {
        let mut snapshot = Vec::new();
        for pool in state.required::<Vec<PoolId>>(Key::Roster)? {
            let Some(leader) = state.leader(epoch, pool)? else { continue };
            let Pool { counter, slashed, .. } = state.required(Key::Pool(pool))?;
            let crate::Leader { owner, vrf_key, effective, .. } = leader;
            snapshot.push(Self { pool, owner, vrf_key, effective, counter, slashed });
        }
        Ok(snapshot)
    }

    /// T in edition 2: the effective stake of a snapshot, slashed pools included.
    pub fn total(snapshot: &[Self]) -> Result<Amount, OutOfRange> {
        Amount::sum(snapshot.iter().map(|leader| leader.effective))
    }
}

/// Who may lead an epoch and the next, as the state stood before the epoch's first block.
///
/// Only `next` is news to someone who has checked the headers so far, and it takes effect a whole
/// epoch later. The rest is compared with what they have worked out. It is committed so that a
/// check of headers can start at any epoch of a chain that is known to be valid.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leaders {
    /// The epoch's seed.
    pub seed: Hash,
    /// T of the epoch before, or 0 if that had no block of edition 2.
    pub earlier_stake: Amount,
    /// The epoch's snapshot, in ascending order of pool.
    pub current: Vec<CommittedLeader>,
    /// The newest snapshot, which is the next epoch's.
    pub next: Vec<CommittedLeader>,
}

impl Leaders {
    /// Reads them from the state after the last block before `epoch`.
    pub(crate) fn of(state: &dyn StateView, epoch: u64) -> Result<Self, StorageError> {
        let parent = state.past(state.tip()?.link.height)?;
        Ok(Self {
            seed: state.required(Key::Seed(epoch))?,
            earlier_stake: parent.rate.map_or(Amount::ZERO, |rate| rate.stake),
            current: CommittedLeader::snapshot(state, epoch)?,
            next: CommittedLeader::snapshot(state, epoch.saturating_add(1))?,
        })
    }

    /// The Merkle root that the block commits to.
    pub fn root(&self) -> Hash {
        let root = |snapshot: &[CommittedLeader]| {
            merkle_root(&Vec::from_iter(snapshot.iter().map(|entry| tagged_hash("leader", entry))))
        };
        let epoch = tagged_hash("epoch", &(self.seed, self.earlier_stake));
        merkle_root(&[epoch, root(&self.current), root(&self.next)])
    }
}

/// Shows what a header commits to, without the block's body.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CommitmentProof {
    /// The leaders in full.
    pub leaders: Leaders,
    /// The root of the state.
    pub state: Hash,
    /// From the commitment's txid to the header's `transaction_root`.
    pub path: MerklePath,
}

impl CommitmentProof {
    /// Whether the block's first transaction is this commitment. That does not make it true.
    pub fn is_in(&self, header: &Header) -> bool {
        let txid =
            Commitment { leaders: self.leaders.root(), state: self.state }.transaction().id();
        let is_first = self.path.0.iter().all(|sibling| matches!(sibling, Sibling::Right(_)));
        is_first && self.path.root(&Hash(txid.0)) == header.transaction_root
    }
}
