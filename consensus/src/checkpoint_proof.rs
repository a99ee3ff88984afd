//! Proving a checkpoint to a node whose Bitcoin Core has only the block's header (section 8).

use bitcoin::consensus::deserialize;
use bitcoin::hashes::{Hash, sha256d};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::{BitcoinHash, BlockId, Checkpoint};

/// What Pulsar reads of a Bitcoin block's header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BitcoinHeader {
    /// The block's hash.
    pub hash: BitcoinHash,
    /// Its parent's.
    pub parent: BitcoinHash,
    /// Its time.
    pub time: u64,
    /// The root of its txids, in the byte order that is hashed.
    pub merkle_root: [u8; 32],
}

impl BitcoinHeader {
    /// Reads exactly 80 bytes. The proof of work is not checked: that is Bitcoin Core's job.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let header: bitcoin::block::Header = deserialize(bytes).ok()?;
        Some(Self {
            hash: displayed(header.block_hash()),
            parent: displayed(header.prev_blockhash),
            time: header.time.into(),
            merkle_root: header.merkle_root.to_byte_array(),
        })
    }
}

/// A Bitcoin transaction that posts a checkpoint, and its place in a block.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CheckpointProof {
    /// The transaction, without its witnesses.
    pub transaction: Vec<u8>,
    /// Its position in the block, from 0.
    pub index: u32,
    /// The siblings from its txid up to the Merkle root, in the byte order that is hashed.
    pub path: Vec<[u8; 32]>,
}

/// Why a [`CheckpointProof`] proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum ProofError {
    #[error("its index or its depth does not fit the block's number of transactions")]
    WrongShape,
    #[error("it holds no Bitcoin transaction without witnesses")]
    Malformed,
    #[error("its transaction posts no checkpoint of this network")]
    NoCheckpoint,
    #[error("its path does not lead to the block's Merkle root")]
    NotInBlock,
}

impl CheckpointProof {
    /// Returns the txid and the checkpoint, if the transaction is at `index` in the block with this
    /// root. `transactions` must come from the verifier's own Bitcoin Core.
    pub fn verify(
        &self,
        merkle_root: [u8; 32],
        transactions: u32,
        genesis: BlockId,
    ) -> Result<(BitcoinHash, Checkpoint), ProofError> {
        // Bitcoin hashes leaves and inner nodes alike, and repeats an odd last one. So a longer
        // path could lead into a transaction of 64 bytes, and a larger index to such a repeat.
        let depth = u64::from(transactions).next_power_of_two().ilog2();
        if self.index >= transactions || self.path.len() != depth as usize {
            return Err(ProofError::WrongShape);
        }
        let tx: bitcoin::Transaction =
            deserialize(&self.transaction).or(Err(ProofError::Malformed))?;
        // The txid does not cover witnesses, so a peer could use them to pad what we store.
        let txid = sha256d::Hash::hash(&self.transaction);
        if txid != tx.compute_txid().to_raw_hash() {
            return Err(ProofError::Malformed);
        }
        let mut scripts = tx.output.iter().map(|output| output.script_pubkey.as_bytes());
        let checkpoint = scripts.find_map(|script| Checkpoint::from_script(script, genesis));

        let (mut node, mut position) = (txid.to_byte_array(), self.index);
        for &sibling in &self.path {
            let pair = if position.is_multiple_of(2) { [node, sibling] } else { [sibling, node] };
            (node, position) =
                (sha256d::Hash::hash(pair.as_flattened()).to_byte_array(), position / 2);
        }
        if node != merkle_root {
            return Err(ProofError::NotInBlock);
        }
        Ok((displayed(txid), checkpoint.ok_or(ProofError::NoCheckpoint)?))
    }
}

fn displayed(hash: impl Into<sha256d::Hash>) -> BitcoinHash {
    let mut bytes = hash.into().to_byte_array();
    bytes.reverse();
    BitcoinHash(bytes)
}
