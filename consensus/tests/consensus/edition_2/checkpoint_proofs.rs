//! Proving a checkpoint against the header of a Bitcoin block.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash as _, sha256d};
use bitcoin::transaction::Version;
use bitcoin::{Transaction, TxIn, TxOut};
use pulsar_consensus::{
    BitcoinHash, BitcoinHeader, BlockId, Checkpoint, CheckpointProof, ProofError,
};

const GENESIS: BlockId = BlockId([7; 32]);
const CHECKPOINT: Checkpoint = Checkpoint { height: 9, block: BlockId([0xab; 32]) };

/// A transaction with these scripts. The lock time makes it unique.
fn paying(scripts: &[&[u8]], lock_time: u32) -> Transaction {
    let output = |script: &&[u8]| TxOut {
        script_pubkey: script.to_vec().into(),
        value: bitcoin::Amount::ZERO,
    };
    Transaction {
        version: Version::TWO,
        lock_time: LockTime::from_consensus(lock_time),
        input: vec![TxIn::default()],
        output: scripts.iter().map(output).collect(),
    }
}

fn script(checkpoint: Checkpoint, genesis: BlockId) -> Vec<u8> {
    [&[0x6a, 0x31][..], &checkpoint.payload(genesis)].concat()
}

pub fn posting(checkpoint: Checkpoint, genesis: BlockId) -> Transaction {
    paying(&[&[0x51], &script(checkpoint, genesis)], 0)
}

/// A block of `count` transactions with `tx` at `index`, and the proof of that.
pub fn mined(tx: &Transaction, index: u32, count: u32) -> (bitcoin::Block, CheckpointProof) {
    let mut block = bitcoin::constants::genesis_block(bitcoin::Network::Regtest);
    block.header.prev_blockhash = block.block_hash();
    block.txdata = (0..count).map(|n| paying(&[&[0x51]], n)).collect();
    block.txdata[index as usize] = tx.clone();
    block.header.merkle_root = block.compute_merkle_root().unwrap();

    let mut level = Vec::from_iter(block.txdata.iter().map(|tx| tx.compute_txid().to_byte_array()));
    let mut path = Vec::new();
    while level.len() > 1 {
        level.resize(level.len().next_multiple_of(2), level[level.len() - 1]);
        path.push(level[(index as usize >> path.len()) ^ 1]);
        level = level
            .chunks(2)
            .map(|pair| sha256d::Hash::hash(&pair.concat()).to_byte_array())
            .collect();
    }
    (block, CheckpointProof { transaction: serialize(tx), index, path })
}

fn verify(
    block: &bitcoin::Block,
    proof: &CheckpointProof,
    count: u32,
) -> Result<Checkpoint, ProofError> {
    let header = BitcoinHeader::decode(&serialize(&block.header)).unwrap();
    proof.verify(header.merkle_root, count, GENESIS).map(|(_, checkpoint)| checkpoint)
}

#[test]
fn a_bitcoin_header_is_exactly_80_bytes() {
    let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin);
    let bytes = serialize(&genesis.header);
    let header = BitcoinHeader::decode(&bytes).unwrap();
    let hash = "000000000019d6689c085ae165831e934ff763ae46a2a6c172b3f1b60a8ce26f";
    assert_eq!((header.hash.to_string().as_str(), header.time), (hash, 1_231_006_505));
    assert_eq!(header.merkle_root, bytes[36..68]);

    let child = bitcoin::block::Header { prev_blockhash: genesis.block_hash(), ..genesis.header };
    assert_eq!(BitcoinHeader::decode(&serialize(&child)).unwrap().parent, header.hash);
    assert_eq!(BitcoinHeader::decode(&bytes[..79]), None);
    assert_eq!(BitcoinHeader::decode(&[&bytes[..], &[0]].concat()), None);
}

#[test]
fn a_checkpoint_is_proven_at_its_own_index_and_no_other() {
    let tx = posting(CHECKPOINT, GENESIS);
    let txid: BitcoinHash = tx.compute_txid().to_string().parse().unwrap();
    for (index, count) in (1..=9).flat_map(|count| (0..count).map(move |index| (index, count))) {
        let (block, proof) = mined(&tx, index, count);
        let root = block.header.merkle_root.to_byte_array();
        assert_eq!(proof.verify(root, count, GENESIS), Ok((txid, CHECKPOINT)));
        for index in (0..count).filter(|&other| other != index) {
            let moved = CheckpointProof { index, ..proof.clone() };
            assert_eq!(verify(&block, &moved, count), Err(ProofError::NotInBlock));
        }
    }
}

#[test]
fn an_invented_checkpoint_is_not_in_the_block() {
    let (block, proof) = mined(&posting(CHECKPOINT, GENESIS), 2, 5);
    let transaction = serialize(&posting(Checkpoint { height: 10, ..CHECKPOINT }, GENESIS));
    let invented = CheckpointProof { transaction, ..proof.clone() };
    assert_eq!(verify(&block, &invented, 5), Err(ProofError::NotInBlock));
    for level in 0..proof.path.len() {
        let mut astray = proof.clone();
        astray.path[level][0] ^= 1;
        assert_eq!(verify(&block, &astray, 5), Err(ProofError::NotInBlock));
    }
}

#[test]
fn the_depth_is_that_of_the_number_of_transactions_which_is_not_zero() {
    let tx = posting(CHECKPOINT, GENESIS);
    let (block, proof) = mined(&tx, 2, 5);
    for count in [0, 4, 9, u32::MAX] {
        assert_eq!(verify(&block, &proof, count), Err(ProofError::WrongShape));
    }

    // Bitcoin Core says 0 of a block that it has never had, and an empty path would fit that.
    let (block, proof) = mined(&tx, 0, 1);
    assert_eq!(verify(&block, &proof, 0), Err(ProofError::WrongShape));
}

#[test]
fn the_repeat_of_an_odd_last_transaction_is_no_place_in_the_block() {
    let (block, proof) = mined(&posting(CHECKPOINT, GENESIS), 2, 3);
    let repeat = CheckpointProof { index: 3, ..proof.clone() };
    assert_eq!(verify(&block, &repeat, 4), Ok(CHECKPOINT), "its path does lead to the root");
    assert_eq!(verify(&block, &repeat, 3), Err(ProofError::WrongShape));
    let high_bits = CheckpointProof { index: 2 + 4, ..proof };
    assert_eq!(verify(&block, &high_bits, 3), Err(ProofError::WrongShape));
}

#[test]
fn a_transaction_of_64_bytes_does_not_pass_for_an_inner_node() {
    // A txid whose fifth byte is 1 reads as the start of a transaction with one input.
    let script = script(CHECKPOINT, GENESIS);
    let mut candidates = (0..).map(|lock_time| paying(&[&script], lock_time));
    let invented = candidates.find(|tx| tx.compute_txid()[4] == 1).unwrap();
    let mut carrier = serialize(&paying(&[&[0x51; 4]], 0));
    carrier[..32].copy_from_slice(&invented.compute_txid()[..]);
    let second_half = carrier[32..].try_into().unwrap();

    let (block, real) = mined(&deserialize(&carrier).unwrap(), 1, 4);
    let path = [&[second_half][..], &real.path].concat();
    let forged = CheckpointProof { transaction: serialize(&invented), index: 2, path };
    assert_eq!(verify(&block, &forged, 8), Ok(CHECKPOINT), "its path does lead to the root");
    assert_eq!(verify(&block, &forged, 4), Err(ProofError::WrongShape));
}

#[test]
fn a_proof_holds_the_bare_transaction_and_no_padding() {
    let mut tx = posting(CHECKPOINT, GENESIS);
    let (block, proof) = mined(&tx, 1, 2);
    tx.input[0].witness.push([0; 1_000]);
    let bare = &proof.transaction;
    for transaction in [serialize(&tx), [&bare[..], &[0]].concat(), bare[1..].to_vec(), Vec::new()]
    {
        let padded = CheckpointProof { transaction, ..proof.clone() };
        assert_eq!(verify(&block, &padded, 2), Err(ProofError::Malformed));
    }
}

#[test]
fn a_transaction_posts_its_first_checkpoint_of_this_network() {
    let proven = |scripts: &[&[u8]]| {
        let (block, proof) = mined(&paying(scripts, 99), 1, 2);
        verify(&block, &proof, 2)
    };
    let later = Checkpoint { height: 10, ..CHECKPOINT };
    let (ours, foreign) = (script(CHECKPOINT, GENESIS), script(later, BlockId([8; 32])));
    assert_eq!(proven(&[&foreign, &ours, &script(later, GENESIS)]), Ok(CHECKPOINT));

    let long_push = [&[0x6a, 0x4c][..], &ours[1..]].concat();
    for script in [foreign, long_push, [&ours[..], &[0]].concat(), vec![0x51]] {
        assert_eq!(proven(&[&script]), Err(ProofError::NoCheckpoint));
    }
}
