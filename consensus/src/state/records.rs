//! The records that concern the chain as a whole.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Amount, BlockIndexEntry, Hash, PublicKey, Threshold, VrfPublicKey};

/// The last block, and the running values that the next one needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Tip {
    /// The last block.
    pub link: BlockIndexEntry,
    /// τ for the next block.
    pub threshold: Threshold,
    /// The next epoch's seed, as far as it is hashed.
    pub next_seed: Hash,
    /// Pools that are neither decommissioned nor slashed.
    pub open_pools: u64,
    /// Coins destroyed by slashing.
    pub burned: Amount,
}

/// What later blocks look up about an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Past {
    /// Its slot, for adjusting the threshold.
    pub slot: u64,
    /// The height of its Bitcoin reference, for the grace of an HTLC. Zero on a stand-alone chain.
    pub bitcoin_height: u32,
}

impl From<&BlockIndexEntry> for Past {
    fn from(entry: &BlockIndexEntry) -> Self {
        Self { slot: entry.slot, bitcoin_height: entry.bitcoin.map_or(0, |block| block.height) }
    }
}

/// The totals of the pools that lead an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Snapshot {
    /// The effective stake that may lead. Slashing lowers it.
    pub effective: Amount,
}

/// A pool as it stood when an epoch's snapshot was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leader {
    /// The key that signs its certificates.
    pub owner: PublicKey,
    /// Its key for leader election in this epoch.
    pub vrf_key: VrfPublicKey,
    /// The owner's stake.
    pub pledge: Amount,
    /// Pledge and delegations.
    pub stake: Amount,
    /// Its weight in leader election.
    pub effective: Amount,
}
