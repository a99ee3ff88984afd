//! Headers, blocks and evidence (sections 3 and 5).

use borsh::{BorshDeserialize, BorshSerialize};
use rayon::prelude::*;

use crate::{
    BitcoinRef, BlockId, Certificate, Hash, KesSignature, Network, PoolId, Threshold, Transaction,
    VrfProof, merkle_root, tagged_hash,
};

/// A block's header.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Header {
    /// 1, plus the number of upgrades in force.
    pub version: u16,
    /// The id of the previous block.
    pub parent: BlockId,
    /// One more than the parent's.
    pub height: u64,
    /// Its Unix time, strictly later than the parent's.
    pub slot: u64,
    /// The slot's leader.
    pub pool: PoolId,
    /// The leader threshold τ for this block.
    pub threshold: Threshold,
    /// Shows that the pool leads the slot.
    pub vrf: VrfProof,
    /// The Merkle root of the ids of the transactions, followed by those of the evidence.
    pub transaction_root: Hash,
    /// The Merkle root of the signatures, which those ids do not cover.
    pub witness_root: Hash,
    /// The Bitcoin block that it references. `None` on a stand-alone chain.
    pub bitcoin: Option<BitcoinRef>,
    /// Ties the KES key to the pool.
    pub certificate: Certificate,
    /// The KES key's signature over the block id.
    pub signature: KesSignature,
}

impl Header {
    /// The hash of every field but the two signatures.
    pub fn id(&self) -> BlockId {
        let place = (self.version, self.parent, self.height, self.slot);
        let leader = (self.pool, self.threshold, self.vrf);
        let contents = (self.transaction_root, self.witness_root, self.bitcoin);
        BlockId(tagged_hash("block", &(place, leader, contents, self.certificate.grant)).0)
    }

    /// What the KES key signs.
    pub fn signing_hash(&self, network: &Network) -> Hash {
        tagged_hash("block-signature", &(network.genesis_id(), self.id()))
    }
}

/// Two headers that one pool signed for one slot, in ascending order of id.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Evidence(pub [Header; 2]);

impl Evidence {
    /// Puts two headers in order.
    pub fn new(a: Header, b: Header) -> Self {
        Self(if a.id() <= b.id() { [a, b] } else { [b, a] })
    }

    /// The accused pool.
    pub fn pool(&self) -> PoolId {
        self.0[0].pool
    }

    /// The hash of the two block ids.
    pub fn id(&self) -> Hash {
        tagged_hash("evidence", &self.0.each_ref().map(Header::id))
    }
}

/// What a block holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Body {
    /// Applied in order.
    pub transactions: Vec<Transaction>,
    /// Applied in order, after the transactions.
    pub evidence: Vec<Evidence>,
}

impl Body {
    /// The leaves of the transaction root.
    pub fn item_ids(&self) -> Vec<Hash> {
        let evidence = self.evidence.iter().map(Evidence::id);
        self.hash_transactions(|tx| Hash(tx.id().0)).into_iter().chain(evidence).collect()
    }

    /// The value for a header's `witness_root`.
    pub fn witness_root(&self) -> Hash {
        let mut hashes = self.hash_transactions(Transaction::witness_hash);
        hashes
            .extend(self.evidence.iter().map(|evidence| tagged_hash("evidence-witness", evidence)));
        merkle_root(&hashes)
    }

    fn hash_transactions(&self, hash: impl Fn(&Transaction) -> Hash + Sync + Send) -> Vec<Hash> {
        self.transactions.par_iter().with_min_len(256).map(hash).collect()
    }
}

/// A block, not checked in any way.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Block {
    /// Its header.
    pub header: Header,
    /// Its contents.
    pub body: Body,
}
