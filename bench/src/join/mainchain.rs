//! Made-up Bitcoin blocks with checkpoints, and an anchor's part in giving them to a node.
//!
//! The headers, transactions and Merkle paths are real, since a node checks them. There is no proof
//! of work, which only Bitcoin Core checks.

use std::time::Duration;

use anyhow::{Context, Result};
use bitcoin::block::{Header, Version};
use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::script::PushBytesBuf;
use bitcoin::{Amount, BlockHash, CompactTarget, ScriptBuf, Transaction, TxIn, TxOut};
use pulsar_consensus::{BitcoinHash, BitcoinRef, tagged_hash};
use pulsar_proto::v1;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::IntervalStream;

use super::process::NodeProcess;

/// The block before the first.
pub(super) const START: BitcoinRef = BitcoinRef { height: 0, hash: BitcoinHash([0; 32]) };

/// The transactions of a full Bitcoin block, which set the length of a Merkle path.
const TRANSACTIONS: u32 = 4_096;
/// The most recent blocks, which a pruned Core always has.
const NEVER_PRUNED: usize = 288;
/// As many as an anchor sends at once.
const BLOCKS_PER_CALL: usize = 1_000;
const HEARTBEAT: Duration = Duration::from_secs(5);

/// Which blocks a node's Bitcoin Core has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Core {
    Full,
    /// Only the last few. The node gets the checkpoints of the others from its peer.
    Pruned,
}

#[derive(Default)]
pub(super) struct Mainchain {
    blocks: Vec<v1::ProvenBlock>,
    hashes: Vec<BlockHash>,
}

impl Mainchain {
    pub(super) fn height(&self) -> u32 {
        self.blocks.len() as u32
    }

    pub(super) fn checkpoints(&self) -> usize {
        self.blocks.iter().map(|block| block.checkpoints.len()).sum()
    }

    /// The highest block with this many confirmations.
    pub(super) fn confirmed(&self, confirmations: u32) -> BitcoinRef {
        let height = (self.height() + 1).saturating_sub(confirmations);
        let hash = height.checked_sub(1).and_then(|index| self.hashes.get(index as usize));
        hash.map_or(START, |hash| {
            let mut displayed = hash.to_byte_array();
            displayed.reverse();
            BitcoinRef { height, hash: BitcoinHash(displayed) }
        })
    }

    /// Adds a block, with the payload of a checkpoint if there is one.
    pub(super) fn mine(&mut self, time: u64, checkpoint: Option<Vec<u8>>) -> Result<()> {
        let height = self.height() + 1;
        let proof = checkpoint.map(|payload| last_in_block(height, payload)).transpose()?;
        let root = proof.as_ref().map_or(Hash::all_zeros(), |proof| {
            let parent =
                |node: sha256d::Hash, left: &Vec<u8>| Hash::hash(&[left, &node[..]].concat());
            proof.path.iter().fold(Hash::hash(&proof.transaction), parent)
        });
        let header = Header {
            version: Version::TWO,
            prev_blockhash: self.hashes.last().copied().unwrap_or(BlockHash::all_zeros()),
            merkle_root: root.into(),
            time: time.try_into()?,
            bits: CompactTarget::default(),
            nonce: 0,
        };
        self.hashes.push(header.block_hash());
        self.blocks.push(v1::ProvenBlock {
            height,
            header: serialize(&header),
            transactions: TRANSACTIONS,
            read: true,
            checkpoints: Vec::from_iter(proof),
        });
        Ok(())
    }

    /// Gives a node the blocks that it lacks, and then sends heartbeats for as long as it runs.
    pub(super) async fn feed(&self, node: &mut NodeProcess, core: Core) -> Result<()> {
        let mut client = BitcoinFeedClient::new(node.target.connect()?);
        let mut tip = node.status().await?.bitcoin.context("the node does not follow Bitcoin")?;
        let lacking = self.blocks.get(tip.height as usize..).unwrap_or_default();
        for blocks in lacking.chunks(BLOCKS_PER_CALL) {
            let mut blocks = blocks.to_vec();
            for block in &mut blocks {
                if core == Core::Pruned && block.height as usize + NEVER_PRUNED <= self.blocks.len()
                {
                    (block.read, block.checkpoints) = (false, Vec::new());
                }
            }
            let core = v1::CoreState::CatchingUp.into();
            let update = v1::ProvenUpdate { base: Some(tip), blocks, core };
            tip = client.feed_proven(update).await?.into_inner();
        }
        let heartbeats = IntervalStream::new(tokio::time::interval(HEARTBEAT)).map(|_| {
            v1::BitcoinUpdate { core: v1::CoreState::Synced.into(), ..Default::default() }
        });
        let mut answers = client.feed(heartbeats).await?.into_inner();
        answers.message().await?;
        tokio::spawn(async move { while let Ok(Some(_)) = answers.message().await {} });
        Ok(())
    }
}

/// The proof of a transaction with this `OP_RETURN` as the last of its block, where every sibling is
/// on the left.
fn last_in_block(height: u32, payload: Vec<u8>) -> Result<v1::CheckpointProof> {
    let script_pubkey = ScriptBuf::new_op_return(PushBytesBuf::try_from(payload)?);
    let transaction = serialize(&Transaction {
        version: bitcoin::transaction::Version::TWO,
        lock_time: bitcoin::absolute::LockTime::ZERO,
        input: vec![TxIn::default()],
        output: vec![TxOut { value: Amount::ZERO, script_pubkey }],
    });
    let sibling = |depth| tagged_hash("bench", &(height, depth)).0.to_vec();
    let path = (0..TRANSACTIONS.ilog2()).map(sibling).collect();
    Ok(v1::CheckpointProof { transaction, index: TRANSACTIONS - 1, path })
}
