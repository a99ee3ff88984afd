//! A Bitcoin header and the proof of a checkpoint decode without a panic, and no altered proof
//! holds in the block.

#![no_main]

use std::sync::LazyLock;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::transaction::Version;
use bitcoin::{Amount, Transaction, TxIn, TxOut};
use pulsar_consensus::{BitcoinHeader, BlockId, Checkpoint, CheckpointProof};
use pulsar_fuzz::{canonical, variants};

const GENESIS: BlockId = BlockId([7; 32]);
const TRANSACTIONS: u32 = 3;

/// A proof and its Merkle root. The transaction is the odd last one, which Bitcoin repeats.
static VALID: LazyLock<(CheckpointProof, [u8; 32])> = LazyLock::new(|| {
    let payload = Checkpoint { height: 9, block: BlockId([9; 32]) }.payload(GENESIS);
    let script_pubkey = [vec![0x6a, 0x31], payload].concat().into();
    let (input, output) =
        (vec![TxIn::default()], vec![TxOut { value: Amount::ZERO, script_pubkey }]);
    let tx = Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output };

    let node = |pair: [[u8; 32]; 2]| sha256d::Hash::hash(pair.as_flattened()).to_byte_array();
    let (txid, left) = (tx.compute_txid().to_byte_array(), node([[1; 32], [2; 32]]));
    let transaction = bitcoin::consensus::serialize(&tx);
    (
        CheckpointProof { transaction, index: 2, path: vec![txid, left] },
        node([left, node([txid; 2])]),
    )
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert_eq!(BitcoinHeader::decode(input).is_some(), input.len() == 80);
    let (valid, root) = &*VALID;
    for bytes in variants(input, &(TRANSACTIONS, valid)) {
        let Some((count, proof)) = canonical::<(u32, CheckpointProof)>(&bytes) else { continue };
        assert_eq!(proof.verify(*root, TRANSACTIONS, GENESIS).is_ok(), proof == *valid);
        assert!(proof.verify(*root, count, GENESIS).is_err() || (3..=4).contains(&count));
    }
});
