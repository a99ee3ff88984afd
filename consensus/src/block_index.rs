//! The block index entry: a summary of a header, with the trust of the chain up to it.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{BitcoinRef, BlockId, Header, Network, PoolId, Threshold, VrfOutput, block_trust};

/// What chain selection and a child's header checks need to know of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BlockIndexEntry {
    /// The block's id.
    pub id: BlockId,
    /// Zero for genesis.
    pub parent: BlockId,
    /// Its height.
    pub height: u64,
    /// Its slot.
    pub slot: u64,
    /// Its producer. Genesis has none.
    pub pool: Option<PoolId>,
    /// The leader threshold τ in its header.
    pub threshold: Threshold,
    /// Its VRF output, which decides between chains of equal trust.
    pub vrf_output: VrfOutput,
    /// Its Bitcoin reference.
    pub bitcoin: Option<BitcoinRef>,
    /// The trust of the whole chain up to and including it.
    pub trust: u128,
}

impl From<&BlockIndexEntry> for crate::Checkpoint {
    fn from(entry: &BlockIndexEntry) -> Self {
        Self { height: entry.height, block: entry.id }
    }
}

impl BlockIndexEntry {
    /// Block 0.
    pub fn genesis(network: &Network) -> Self {
        let (file, parameters) = (network.file(), network.parameters());
        let stakes = file.pools.iter().map(|p| parameters.effective_stake(p.pledge, p.pledge));
        // A checked network's pledges are part of its supply, so they cannot overflow.
        let total = crate::Amount::sum(stakes).unwrap_or_default();
        Self {
            id: network.genesis_id(),
            parent: BlockId::ZERO,
            height: 0,
            slot: file.genesis_time,
            pool: None,
            threshold: Threshold::for_stake(parameters, total),
            vrf_output: VrfOutput::ZERO,
            bitcoin: file.bitcoin.map(|mainchain| mainchain.start),
            trust: 0,
        }
    }

    /// The entry for a header that builds on this block.
    pub fn child(&self, network: &Network, header: &Header) -> Self {
        let gap = header.slot.saturating_sub(self.slot);
        Self {
            id: header.id(),
            parent: self.id,
            height: header.height,
            slot: header.slot,
            pool: Some(header.pool),
            threshold: header.threshold,
            vrf_output: header.vrf.output(),
            bitcoin: header.bitcoin,
            trust: self.trust.saturating_add(block_trust(network.parameters().alpha, gap).into()),
        }
    }

    /// The height of a block that builds on this one.
    pub fn next_height(&self) -> u64 {
        self.height.saturating_add(1)
    }

    /// Section 6: the chain with more trust wins, then the one with the lower VRF output. If both
    /// are equal neither outranks the other, so a node keeps the chain that it saw first.
    pub fn outranks(&self, other: &Self) -> bool {
        (self.trust, other.vrf_output) > (other.trust, self.vrf_output)
    }
}
