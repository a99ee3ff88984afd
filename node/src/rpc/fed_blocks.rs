//! Reading the Bitcoin blocks that an anchor sends.

use pulsar_consensus::{
    BitcoinHash, BitcoinHeader, BitcoinRef, BlockId, Checkpoint, CheckpointProof,
};
use pulsar_proto::{parse_field, v1};
use tonic::Status;

use crate::chain::{BitcoinBlock, FedBlock, UnreadBlock};

/// A block without proofs, as the first release's anchor sends it.
pub(super) fn plain_block(block: &v1::FedBlock) -> Result<FedBlock, Status> {
    let checkpoint = |fed: &v1::FedCheckpoint| {
        let checkpoint =
            Checkpoint { height: fed.height, block: parse_field("block", &fed.block)? };
        Ok((parse_field("txid", &fed.txid)?, checkpoint))
    };
    Ok(FedBlock::from(BitcoinBlock {
        hash: parse_field("hash", &block.hash)?,
        time: block.time,
        checkpoints: block.checkpoints.iter().map(checkpoint).collect::<Result<_, Status>>()?,
    }))
}

/// Blocks with proofs, each the child of the one before.
pub(super) fn proven_chain(
    mut last: BitcoinRef,
    blocks: Vec<v1::ProvenBlock>,
    genesis: BlockId,
) -> Result<Vec<FedBlock>, Status> {
    let next = |block: v1::ProvenBlock| {
        let height = block.height;
        let (parent, fed) = proven_block(block, genesis)?;
        if parent != last.hash || last.height.checked_add(1) != Some(height) {
            return Err(refusal(height, "it does not follow the block before it"));
        }
        last = BitcoinRef { height, hash: fed.block.hash };
        Ok(fed)
    };
    blocks.into_iter().map(next).collect()
}

/// A block with proofs, and its parent's hash. The proofs are checked although the anchor is
/// trusted, since peers would ban the node for serving a false one.
pub(super) fn proven_block(
    block: v1::ProvenBlock,
    genesis: BlockId,
) -> Result<(BitcoinHash, FedBlock), Status> {
    let v1::ProvenBlock { height, header, transactions, read, checkpoints } = block;
    let header = BitcoinHeader::decode(&header)
        .ok_or_else(|| refusal(height, "its header is not 80 bytes"))?;
    if transactions == 0 {
        return Err(refusal(
            height,
            "its number of transactions is 0, so no proof could be checked",
        ));
    }
    let (mut posted, mut proofs) = (Vec::new(), Vec::new());
    for v1::CheckpointProof { transaction, index, path } in checkpoints {
        let path = path.into_iter().map(TryInto::try_into).collect::<Result<_, _>>();
        let path = path.map_err(|_| refusal(height, "a path has a hash that is not 32 bytes"))?;
        let proof = CheckpointProof { transaction, index, path };
        let checked = proof.verify(header.merkle_root, transactions, genesis);
        posted
            .push(checked.map_err(|error| refusal(height, format!("a proof is false: {error}")))?);
        proofs.push(proof);
    }
    if !proofs.is_sorted_by(|a, b| a.index < b.index) {
        return Err(refusal(height, "its checkpoints are not in the order of its transactions"));
    }
    let block = BitcoinBlock { hash: header.hash, time: header.time, checkpoints: posted };
    let unread = (!read).then_some(UnreadBlock { merkle_root: header.merkle_root, transactions });
    Ok((header.parent, FedBlock { block, proofs, unread }))
}

fn refusal(height: u32, cause: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("Bitcoin block {height}: {cause}"))
}
