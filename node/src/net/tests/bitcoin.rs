//! The simulated Bitcoin, with real transactions and Merkle paths, and each node's anchor.

use std::collections::BTreeMap;

use bitcoin::absolute::LockTime;
use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::script::PushBytesBuf;
use bitcoin::transaction::Version;
use bitcoin::{Amount, ScriptBuf, Transaction, TxIn, TxOut};
use pulsar_consensus::{BitcoinHash, BitcoinRef, BlockId, Checkpoint, CheckpointProof};
use rand::Rng;

use super::world::World;
use crate::chain::{BitcoinBlock, FedBlock, Feed, UnreadBlock};
use crate::fixtures::START;

pub(super) struct MinedBlock {
    block: BitcoinBlock,
    header: UnreadBlock,
    proofs: Vec<CheckpointProof>,
}

impl MinedBlock {
    /// What an anchor makes of it.
    fn fed(&self, is_pruned: bool) -> FedBlock {
        if is_pruned {
            let block = BitcoinBlock { checkpoints: Vec::new(), ..self.block };
            FedBlock { block, proofs: Vec::new(), unread: Some(self.header) }
        } else {
            FedBlock { block: self.block.clone(), proofs: self.proofs.clone(), unread: None }
        }
    }
}

/// A Bitcoin transaction that posts a checkpoint, encoded.
pub(super) fn posting(checkpoint: &Checkpoint, genesis: BlockId) -> Vec<u8> {
    let payload = PushBytesBuf::try_from(checkpoint.payload(genesis)).unwrap();
    let output = TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return(payload) };
    serialize(&Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn::default()],
        output: vec![output],
    })
}

/// Each level of a Merkle tree, from the txids up to the root. An odd last node is repeated.
fn merkle_levels(txids: Vec<[u8; 32]>) -> Vec<Vec<[u8; 32]>> {
    let parent = |pair: &[[u8; 32]]| {
        sha256d::Hash::hash([pair[0], pair[pair.len() - 1]].as_flattened()).to_byte_array()
    };
    let above = |level: &Vec<_>| (level.len() > 1).then(|| level.chunks(2).map(parent).collect());
    std::iter::successors(Some(txids), above).collect()
}

impl World {
    /// Adds a Bitcoin block that no node has seen yet. The checkpoints follow its coinbase.
    pub(super) fn mine(&mut self, checkpoints: &[Checkpoint]) -> BitcoinRef {
        let (hash, genesis) = (BitcoinHash(self.rng.r#gen()), self.network.genesis_id());
        let transactions = Vec::from_iter(checkpoints.iter().map(|named| posting(named, genesis)));
        let txids = transactions.iter().map(|tx| sha256d::Hash::hash(tx).to_byte_array());
        let mut levels = merkle_levels([hash.0].into_iter().chain(txids).collect());
        let merkle_root = levels.pop().unwrap()[0];
        let header = UnreadBlock { merkle_root, transactions: checkpoints.len() as u32 + 1 };
        let proofs = Vec::from_iter((1..).zip(transactions).map(|(index, transaction)| {
            let sibling = |(depth, level): (usize, &Vec<_>)| {
                level[((index as usize >> depth) ^ 1).min(level.len() - 1)]
            };
            let path = levels.iter().enumerate().map(sibling).collect();
            CheckpointProof { transaction, index, path }
        }));
        let posted = |proof: &CheckpointProof| {
            proof.verify(merkle_root, header.transactions, genesis).unwrap()
        };
        let checkpoints = proofs.iter().map(posted).collect();
        let block = BitcoinBlock { hash, time: self.slot(), checkpoints };
        self.bitcoin.push(MinedBlock { block, header, proofs });
        self.bitcoin_at(self.bitcoin.len())
    }

    /// Returns the last of them.
    pub(super) fn mine_empty(&mut self, count: usize) -> BitcoinRef {
        (0..count).for_each(|_| _ = self.mine(&[]));
        self.bitcoin_at(self.bitcoin.len())
    }

    /// The block that is `count` blocks after the start block.
    pub(super) fn bitcoin_at(&self, count: usize) -> BitcoinRef {
        let hash = count.checked_sub(1).map_or(START.hash, |index| self.bitcoin[index].block.hash);
        BitcoinRef { height: START.height + count as u32, hash }
    }

    /// Has a node's Bitcoin Core prune every block so far.
    pub(super) fn prune_core(&mut self, node: usize) {
        self.nodes[node].core_from = START.height + self.bitcoin.len() as u32 + 1;
    }

    /// Gives a node the Bitcoin blocks that it lacks and that its Core has, as its anchor would.
    pub(super) fn read_bitcoin(&mut self, node: usize) {
        let (view, core_from) = (self.state(node).chain.bitcoin(), self.nodes[node].core_from);
        let fed = |height: u32| {
            self.bitcoin[(height - START.height - 1) as usize].fed(height < core_from)
        };
        let mut places = (0..=self.bitcoin.len()).rev().map(|count| self.bitcoin_at(count));
        let base = places.find(|place| view.contains(*place)).unwrap_or(START);
        let top = START.height + self.bitcoin.len() as u32;
        let blocks = Vec::from_iter((base.height + 1..=top).map(fed));
        let readable = view.unproven(base.height).take_while(|block| block.height >= core_from);
        let readable = BTreeMap::from_iter(readable.map(|block| (block.height, fed(block.height))));
        if !blocks.is_empty() || view.feed != Feed::Synced {
            self.act(node, |state, _, now| {
                state.update_bitcoin(base, &blocks, now.slot).unwrap();
                state.set_feed(Feed::Synced);
            });
        }
        if !readable.is_empty() {
            self.act(node, |state, _, now| state.revise_bitcoin(readable, now.slot).unwrap());
        }
    }
}
