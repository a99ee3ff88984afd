//! The records that concern the chain as a whole.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Amount, BlockIndexEntry, Hash, LeaderRate, PublicKey, Threshold, VrfPublicKey};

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

/// The whole record of a past block. Edition 2 appends the rate, with no tag, for the ceiling on τ.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PastRecord {
    pub past: Past,
    pub rate: Option<LeaderRate>,
}

impl BorshSerialize for PastRecord {
    fn serialize<W: std::io::Write>(&self, writer: &mut W) -> std::io::Result<()> {
        self.past.serialize(writer)?;
        self.rate.map_or(Ok(()), |rate| rate.serialize(writer))
    }
}

impl BorshDeserialize for PastRecord {
    fn deserialize_reader<R: std::io::Read>(reader: &mut R) -> std::io::Result<Self> {
        let (past, mut rest) = (Past::deserialize_reader(reader)?, Vec::new());
        reader.read_to_end(&mut rest)?;
        let rate = (!rest.is_empty()).then(|| borsh::from_slice(&rest)).transpose()?;
        Ok(Self { past, rate })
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
