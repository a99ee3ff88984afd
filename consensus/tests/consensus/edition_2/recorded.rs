//! A chain that keeps its blocks, so that their headers can be checked alone.

use std::ops::{Deref, DerefMut};

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;

use crate::chain::*;

/// A network on which edition 2 starts at `height`, with this `threshold_ceiling`.
pub fn definition(parameters: Parameters, height: u64, ceiling: Option<&str>) -> NetworkDefinition {
    let file = network_file(parameters, &[PLEDGE; 3], Some(REGTEST));
    let mut definition = NetworkDefinition::from(with_edition_2(file, height));
    definition.ceilings.extend(ceiling.map(|text| (height, text.parse().unwrap())));
    definition
}

#[derive(Clone)]
pub struct Recorded {
    pub chain: Chain,
    /// From block 1 on.
    pub blocks: Vec<ConnectedBlock>,
}

impl Deref for Recorded {
    type Target = Chain;

    fn deref(&self) -> &Chain {
        &self.chain
    }
}

impl DerefMut for Recorded {
    fn deref_mut(&mut self) -> &mut Chain {
        &mut self.chain
    }
}

impl Recorded {
    pub fn of(definition: NetworkDefinition) -> Self {
        Self { chain: Chain::of(definition), blocks: Vec::new() }
    }

    /// The usual chain, with edition 2 from `height` on.
    pub fn upgraded_at(height: u64) -> Self {
        Self::of(definition(parameters(), height, None))
    }

    pub fn add(&mut self, transactions: Vec<Transaction>) {
        self.blocks.push(self.chain.extend(transactions).unwrap());
    }

    pub fn add_operation(&mut self, operation: Operation, owner: &SecretKey) {
        self.add(vec![self.operation(operation, owner)]);
    }

    pub fn add_slashing(&mut self, producer: usize) {
        self.blocks.push(self.chain.slash(producer));
    }

    /// Adds an empty block of this producer.
    pub fn add_by(&mut self, producer: &Producer) {
        let block = self.block_by(producer, self.with_commitment(Body::default()));
        self.blocks.push(self.chain.connect(block).unwrap());
    }

    pub fn grow_to(&mut self, height: u64) {
        (self.tip.height..height).for_each(|_| self.add(Vec::new()));
    }

    /// Makes the next block late enough to raise τ by a whole swing.
    pub fn dawdle(&mut self) {
        self.earliest_slot = self.tip.slot + 20 * self.network.parameters().block_spacing;
    }

    pub fn dawdle_to(&mut self, height: u64) {
        while self.tip.height < height {
            self.dawdle();
            self.add(Vec::new());
        }
    }

    pub fn block(&self, height: u64) -> &ConnectedBlock {
        &self.blocks[height as usize - 1]
    }

    /// What the next block must commit to.
    pub fn due(&self) -> Committed {
        let block = self.chain.clone().extend(Vec::new()).unwrap();
        Committed::clone(&block.committed.unwrap())
    }

    /// The check of headers, taken up at `height`.
    pub fn resumed(&self, height: u64) -> HeaderChain {
        let header_at = |height| Ok(self.block(height).block.header.clone());
        let leaders_at =
            |height| Ok(self.block(height).committed.as_ref().unwrap().proof.leaders.clone());
        HeaderChain::resume(&self.network, self.block(height).link, header_at, leaders_at).unwrap()
    }

    /// The check of every header from genesis on.
    pub fn checked(&self) -> HeaderChain {
        assert_follows(HeaderChain::genesis(&self.network).unwrap().unwrap(), &self.blocks)
    }
}

pub fn headers_and_proofs(blocks: &[ConnectedBlock]) -> (Vec<Header>, Vec<CommitmentProof>) {
    let headers = blocks.iter().map(|connected| connected.block.header.clone());
    let proofs = blocks.iter().filter_map(|block| Some(block.committed.as_ref()?.proof.clone()));
    (headers.collect(), proofs.collect())
}

/// The check of headers accepts these valid blocks, and gives the ledger's index entries.
pub fn assert_follows(checked: HeaderChain, blocks: &[ConnectedBlock]) -> HeaderChain {
    let (before, (headers, proofs)) = (checked.tip(), headers_and_proofs(blocks));
    let extended = checked.extend(&headers, &proofs, &SignatureCache::default());
    let (checked, entries) = extended.unwrap_or_else(|e| panic!("after {}: {e}", before.height));
    assert_eq!(entries, Vec::from_iter(blocks.iter().map(|block| block.link)));
    assert_eq!(checked.tip(), entries.last().copied().unwrap_or(before));
    checked
}

pub fn extend(
    checked: &HeaderChain,
    headers: &[Header],
    proofs: &[CommitmentProof],
) -> Result<HeaderChain, HeaderError> {
    Ok(checked.clone().extend(headers, proofs, &SignatureCache::default())?.0)
}
