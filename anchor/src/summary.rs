//! What the node is told of one Bitcoin block.

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::{Block, Transaction, Txid, Witness};
use pulsar_consensus::{BlockId, Checkpoint, CheckpointProof};
use pulsar_mainchain::PrunedBlock;
use pulsar_proto::v1::{self, FedBlock, FedCheckpoint, ProvenBlock};

use crate::encoding::checkpoint_in;
use crate::merkle::Tree;

pub struct Summary {
    pub height: u32,
    pub header: Header,
    pub transactions: u32,
    /// `None` if Core has pruned the block, so that its checkpoints are unknown.
    checkpoints: Option<Vec<Found>>,
}

pub struct Found {
    pub txid: Txid,
    pub checkpoint: Checkpoint,
    pub proof: CheckpointProof,
}

impl Summary {
    pub fn read(height: u32, block: &Block, genesis: BlockId) -> Self {
        let mut tree = None;
        let checkpoints = (0..).zip(&block.txdata).filter_map(|(index, transaction)| {
            let checkpoint = checkpoint_in(transaction, genesis)?;
            let path = tree.get_or_insert_with(|| Tree::of(block)).path(index);
            let proof =
                CheckpointProof { transaction: without_witnesses(transaction), index, path };
            Some(Found { txid: transaction.compute_txid(), checkpoint, proof })
        });
        Self {
            height,
            header: block.header,
            transactions: block.txdata.len() as u32,
            checkpoints: Some(checkpoints.collect()),
        }
    }

    pub fn unread(block: PrunedBlock) -> Self {
        let PrunedBlock { height, header, transactions, .. } = block;
        Self { height, header, transactions, checkpoints: None }
    }

    pub fn checkpoints(&self) -> &[Found] {
        self.checkpoints.as_deref().unwrap_or_default()
    }

    pub fn into_proven(self) -> ProvenBlock {
        let proof = |Found { proof, .. }| v1::CheckpointProof {
            transaction: proof.transaction,
            index: proof.index,
            path: proof.path.into_iter().map(Vec::from).collect(),
        };
        ProvenBlock {
            height: self.height,
            header: serialize(&self.header),
            transactions: self.transactions,
            read: self.checkpoints.is_some(),
            checkpoints: self.checkpoints.into_iter().flatten().map(proof).collect(),
        }
    }

    /// The form for a node that takes no proofs. An unread block has none, since it would pass for
    /// a block without checkpoints.
    pub fn into_fed(self) -> Option<FedBlock> {
        let fed = |Found { txid, checkpoint: Checkpoint { height, block }, .. }| FedCheckpoint {
            txid: txid.to_string(),
            height,
            block: block.to_string(),
        };
        Some(FedBlock {
            hash: self.header.block_hash().to_string(),
            time: self.header.time.into(),
            checkpoints: self.checkpoints?.into_iter().map(fed).collect(),
        })
    }
}

fn without_witnesses(transaction: &Transaction) -> Vec<u8> {
    let mut transaction = transaction.clone();
    transaction.input.iter_mut().for_each(|input| input.witness = Witness::new());
    serialize(&transaction)
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;
    use bitcoin::{MerkleBlock, Network};

    use super::*;
    use crate::encoding::tests::transaction;
    use crate::encoding::{checkpoint_output, to_display_order};
    use crate::merkle::partial_tree;

    const GENESIS: BlockId = BlockId([0xab; 32]);

    /// Every transaction has a witness, and all but the second post a checkpoint of their index.
    fn block(transactions: u64) -> Block {
        let mut block = bitcoin::constants::genesis_block(Network::Regtest);
        block.txdata = Vec::from_iter((0..transactions).map(|height| {
            let genesis = if height == 1 { BlockId::ZERO } else { GENESIS };
            let named = Checkpoint { height, block: BlockId::ZERO };
            let mut transaction = transaction(vec![checkpoint_output(named, genesis)]);
            transaction.input[0].witness.push([7]);
            transaction
        }));
        block.header.merkle_root = block.compute_merkle_root().unwrap();
        block
    }

    #[test]
    fn every_checkpoint_is_proven_in_both_forms_whatever_the_shape_of_the_tree() {
        for size in 1..=33 {
            let block = block(size);
            let summary = Summary::read(7, &block, GENESIS);
            let named = summary.checkpoints().iter().map(|found| found.checkpoint.height);
            assert!(named.eq((0..size).filter(|&index| index != 1)));

            for Found { txid, checkpoint, proof } in summary.checkpoints() {
                let root = block.header.merkle_root.to_byte_array();
                let proven = proof.verify(root, summary.transactions, GENESIS);
                assert_eq!(proven, Ok((to_display_order(*txid), *checkpoint)));

                let expected = MerkleBlock::from_block_with_predicate(&block, |id| id == txid).txn;
                let tree = partial_tree(proof, summary.transactions).unwrap();
                assert_eq!(serialize(&tree), serialize(&expected));
            }
        }
    }

    #[test]
    fn an_unread_block_never_passes_for_one_without_checkpoints() {
        let empty = || Summary::read(7, &block(1), BlockId::ZERO);
        let unread = || Summary { checkpoints: None, ..empty() };
        assert!(empty().into_proven().read && !unread().into_proven().read);
        assert!(empty().into_fed().is_some() && unread().into_fed().is_none());
    }
}
