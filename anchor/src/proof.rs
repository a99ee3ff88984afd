//! Proofs that a Pulsar transaction existed by the time of a Bitcoin block.
//!
//! A proof is a chain of hashes. None of those hashes covers a signature, so signatures are
//! blanked.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{BlockHash, MerkleBlock, Transaction, Txid};
use pulsar_consensus::{
    Block, BlockId, Checkpoint, Hash, Header, KesSignature, MerklePath, Signature, TxId, decode,
    encode,
};
use pulsar_mainchain::Client;
use serde::{Deserialize, Serialize};

use crate::encoding::checkpoint_in;

const FORMAT: u32 = 1;

/// The contents of a proof file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    format: u32,
    transaction: TxId,
    /// From the transaction's id to the first header's transaction root.
    merkle_path: MerklePath,
    /// From the transaction's block to the block that the checkpoint names.
    headers: Vec<Bytes>,
    /// The first four bytes of the genesis id.
    #[serde(with = "hex")]
    network_tag: [u8; 4],
    bitcoin_transaction: Bytes,
    /// The Bitcoin header and Merkle path, as `gettxoutproof` writes them.
    bitcoin_merkle_block: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Bytes(#[serde(with = "hex")] Vec<u8>);

/// What a proof shows: `transaction` existed when `bitcoin_block` was mined.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Proven {
    /// The Pulsar transaction.
    pub transaction: TxId,
    /// The Pulsar block that holds it.
    pub block: Checkpoint,
    /// That block or a descendant, as named on Bitcoin.
    pub checkpoint: Checkpoint,
    /// The start of the genesis id of the network that the checkpoint claims to be for.
    #[serde(with = "hex")]
    pub network_tag: [u8; 4],
    /// The Bitcoin transaction with the checkpoint.
    pub bitcoin_txid: Txid,
    /// The block that holds that transaction.
    pub bitcoin_block: BlockHash,
    /// That block's height.
    pub bitcoin_height: u32,
    /// The Unix time in that block's header.
    pub bitcoin_time: u32,
    /// That block's confirmations.
    pub confirmations: u32,
}

/// Why a proof was not accepted.
#[derive(Debug, thiserror::Error)]
pub enum ProofError {
    /// It is not a proof file at all.
    #[error("this is not a proof file ({0}); make one with `pulsar anchor prove`")]
    Malformed(String),
    /// The file was written by a later version.
    #[error("the proof has format {0} and this version reads {FORMAT}; upgrade pulsar")]
    Format(u32),
    /// A link in the chain of hashes does not hold.
    #[error("the proof is false: {0}")]
    False(&'static str),
    /// The Bitcoin block is not available on Core's best chain. The proof may verify once Core has
    /// downloaded it. After a reorg, a new proof is needed.
    #[error(
        "cannot tell yet: this Bitcoin node does not have block {0} on its best chain; let it \
         catch up, in the background too if it began from a UTXO snapshot, or after a reorg ask \
         for a new proof"
    )]
    NotOnBestChain(BlockHash),
    /// Core gave no usable answer, so the proof was neither accepted nor refuted.
    #[error(transparent)]
    Core(#[from] pulsar_mainchain::Error),
}

impl Proof {
    /// Builds a proof. `descendants` must lead from `block` to the block that the Bitcoin
    /// transaction names. Returns `None` if they do not, as when a chain was reorganised while they
    /// were gathered.
    pub(crate) fn assemble(
        transaction: TxId,
        (block, descendants): (Block, Vec<Header>),
        (bitcoin_transaction, merkle_block): (Vec<u8>, MerkleBlock),
        genesis: BlockId,
    ) -> Option<Self> {
        let items = block.body.item_ids();
        let index = items.iter().position(|item| item.0 == transaction.0)?;
        let headers = [block.header].into_iter().chain(descendants);
        let proof = Self {
            format: FORMAT,
            transaction,
            merkle_path: MerklePath::new(&items, index)?,
            headers: headers.map(|header| Bytes(encode(&unsigned(header)))).collect(),
            network_tag: *genesis.0.first_chunk()?,
            bitcoin_transaction: Bytes(bitcoin_transaction),
            bitcoin_merkle_block: Bytes(serialize(&merkle_block)),
        };
        proof.verify_hashes().is_ok().then_some(proof)
    }

    /// Reads a proof file.
    pub fn from_file(bytes: &[u8]) -> Result<Self, ProofError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        match serde_json::from_slice::<Versioned>(bytes).map_err(malformed)?.format {
            FORMAT => serde_json::from_slice(bytes).map_err(malformed),
            other => Err(ProofError::Format(other)),
        }
    }

    /// Checks the proof against Bitcoin's best chain. No Pulsar node is needed.
    pub fn verify(&self, core: &Client) -> Result<Proven, ProofError> {
        let VerifiedHashes { block, checkpoint, bitcoin_txid, merkle_block } =
            self.verify_hashes()?;
        let bitcoin_block = merkle_block.header.block_hash();
        core.chain_info()?;
        // Below a UTXO snapshot, Core has only the header for a while, and counts no transactions.
        let placement = core.placement(bitcoin_block)?;
        let placement =
            placement.filter(|placement| placement.confirmations > 0 && placement.transactions > 0);
        let placement = placement.ok_or(ProofError::NotOnBestChain(bitcoin_block))?;
        // Bitcoin's Merkle tree does not distinguish leaves from inner nodes, so the depth of the
        // path must be checked against the block's true number of transactions.
        require(
            placement.transactions == merkle_block.txn.num_transactions(),
            "its Bitcoin Merkle path is for a tree of another size",
        )?;
        Ok(Proven {
            transaction: self.transaction,
            block,
            checkpoint,
            network_tag: self.network_tag,
            bitcoin_txid,
            bitcoin_block,
            bitcoin_height: placement.height,
            bitcoin_time: merkle_block.header.time,
            confirmations: placement.confirmations,
        })
    }

    /// Checks each link from the transaction's id to a Bitcoin header.
    fn verify_hashes(&self) -> Result<VerifiedHashes, ProofError> {
        let mut headers = self.headers.iter().map(|Bytes(bytes)| {
            let header: Header = decode(bytes).map_err(malformed)?;
            require(header == unsigned(header.clone()), "a header's signatures are not blank")?;
            Ok::<_, ProofError>(header)
        });
        let first = headers.next().ok_or(ProofError::False("it has no headers"))??;
        require(
            self.merkle_path.root(&Hash(self.transaction.0)) == first.transaction_root,
            "the transaction is not in the first block",
        )?;
        let block = Checkpoint { height: first.height, block: first.id() };
        let checkpoint = headers.try_fold(block, |parent, header| {
            let header = header?;
            require(header.parent == parent.block, "the headers do not form a chain")?;
            Ok::<_, ProofError>(Checkpoint { height: header.height, block: header.id() })
        })?;

        let checkpoint_tx: Transaction =
            deserialize(&self.bitcoin_transaction.0).map_err(malformed)?;
        require(
            checkpoint_tx.input.iter().all(|input| input.witness.is_empty()),
            "the Bitcoin transaction's witnesses are not blank",
        )?;
        let mut genesis = BlockId::ZERO;
        genesis.0[..4].copy_from_slice(&self.network_tag);
        require(
            checkpoint_in(&checkpoint_tx, genesis) == Some(checkpoint),
            "the Bitcoin transaction does not name the last header",
        )?;

        let merkle_block: MerkleBlock =
            deserialize(&self.bitcoin_merkle_block.0).map_err(malformed)?;
        let (bitcoin_txid, mut matched) = (checkpoint_tx.compute_txid(), Vec::new());
        let leads_to_root = merkle_block.extract_matches(&mut matched, &mut Vec::new()).is_ok();
        require(
            leads_to_root && matched == [bitcoin_txid],
            "the Bitcoin transaction is not in the Bitcoin block",
        )?;
        Ok(VerifiedHashes { block, checkpoint, bitcoin_txid, merkle_block })
    }
}

struct VerifiedHashes {
    block: Checkpoint,
    checkpoint: Checkpoint,
    bitcoin_txid: Txid,
    merkle_block: MerkleBlock,
}

fn unsigned(mut header: Header) -> Header {
    header.signature = KesSignature::BLANK;
    header.certificate.signature = Signature::ZERO;
    header
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), ProofError> {
    holds.then_some(()).ok_or(ProofError::False(otherwise))
}

fn malformed(cause: impl ToString) -> ProofError {
    ProofError::Malformed(cause.to_string())
}
