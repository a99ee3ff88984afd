//! Paths in the Merkle tree of a Bitcoin block.

use std::collections::VecDeque;
use std::iter::successors;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::merkle_tree::PartialMerkleTree;
use pulsar_consensus::CheckpointProof;

type Node = [u8; 32];

/// The levels of a tree below its root, from the txids up. A block can hold thousands of
/// checkpoints, so it is hashed once for all of their paths.
pub struct Tree(Vec<Vec<Node>>);

impl Tree {
    pub fn of(block: &bitcoin::Block) -> Self {
        let txids = block.txdata.iter().map(|tx| tx.compute_txid().to_byte_array());
        let (mut levels, mut level) = (Vec::new(), Vec::from_iter(txids));
        while level.len() > 1 {
            // Bitcoin pairs an odd last node with itself.
            if !level.len().is_multiple_of(2) {
                level.extend(level.last().copied());
            }
            let parents = level.chunks(2).map(|pair| sha256d::Hash::hash(pair.as_flattened()));
            let parents = parents.map(Hash::to_byte_array).collect();
            levels.push(std::mem::replace(&mut level, parents));
        }
        Self(levels)
    }

    /// The siblings from the transaction at `index` up to the root.
    pub fn path(&self, index: u32) -> Vec<Node> {
        let levels = self.0.iter().zip(positions(index));
        levels.filter_map(|(level, at)| level.get(at as usize ^ 1).copied()).collect()
    }
}

/// The same path in the form of `gettxoutproof` (BIP 37), for a block of so many transactions.
pub fn partial_tree(proof: &CheckpointProof, transactions: u32) -> Option<PartialMerkleTree> {
    // That form lists nodes depth first, with a flag on each that says whether it is on the path.
    let mut flags = VecDeque::from([true]);
    let mut hashes = VecDeque::from([sha256d::Hash::hash(&proof.transaction).to_byte_array()]);
    let levels = positions(proof.index).zip(positions(transactions.checked_sub(1)?));
    for (&sibling, (position, last)) in proof.path.iter().zip(levels) {
        if !position.is_multiple_of(2) {
            flags.push_front(false);
            hashes.push_front(sibling);
        } else if position < last {
            flags.push_back(false);
            hashes.push_back(sibling);
        }
        flags.push_front(true);
    }
    let pack = |bits: &[bool]| bits.iter().rfold(0u8, |byte, &bit| (byte << 1) | u8::from(bit));
    let flags = Vec::from_iter(flags.make_contiguous().chunks(8).map(pack));
    let hashes = Vec::from_iter(hashes.into_iter().map(bitcoin::TxMerkleNode::from_byte_array));
    deserialize(&serialize(&(transactions, hashes, flags))).ok()
}

/// The position of a leaf, and then of each of its ancestors, within its level.
fn positions(index: u32) -> impl Iterator<Item = u32> {
    successors(Some(index), |position| Some(position / 2))
}
