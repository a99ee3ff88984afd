//! Building a block on the tip.

use bitcoin::block::{Header, Version};
use bitcoin::hashes::Hash;
use bitcoin::opcodes::OP_0;
use bitcoin::script::Builder;
use bitcoin::{
    Amount, Block, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut, Witness, absolute,
    transaction,
};

use crate::chain::Chain;

const FIRST_SUBSIDY: Amount = Amount::from_int_btc(50);
const HALVING_INTERVAL: usize = 150;
const WITNESS_NONCE: [u8; 32] = [0; 32];
const WITNESS_COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// A solved block that pays the subsidy to `payee` and leaves the fees unclaimed.
pub fn assemble(chain: &Chain, now: u32, payee: ScriptBuf, body: Vec<Transaction>) -> Block {
    let tip = chain.tip();
    let header = Header {
        version: Version::NO_SOFT_FORK_SIGNALLING,
        prev_blockhash: tip.hash,
        merkle_root: TxMerkleNode::all_zeros(),
        time: now.max(chain.median_time(tip) + 1),
        bits: tip.block.header.bits,
        nonce: 0,
    };
    let txdata = [coinbase(tip.height + 1, payee)].into_iter().chain(body).collect();
    let mut block = Block { header, txdata };

    if let Some(root) = block.witness_root() {
        let commitment = Block::compute_witness_commitment(&root, &WITNESS_NONCE);
        let script = [&WITNESS_COMMITMENT_PREFIX[..], commitment.as_byte_array()].concat();
        block.txdata[0].output.push(TxOut { value: Amount::ZERO, script_pubkey: script.into() });
    }
    block.header.merkle_root = block.compute_merkle_root().unwrap_or(header.merkle_root);
    while !header.target().is_met_by(block.block_hash()) {
        block.header.nonce += 1;
    }
    block
}

fn coinbase(height: usize, payee: ScriptBuf) -> Transaction {
    let halvings = (height / HALVING_INTERVAL).min(63);
    let subsidy = Amount::from_sat(FIRST_SUBSIDY.to_sat() >> halvings);
    // The extra opcode pads the script of a low height to the two bytes that consensus demands.
    let script_sig = Builder::new().push_int(height as i64).push_opcode(OP_0).into_script();
    let witness = Witness::from_slice(&[WITNESS_NONCE]);
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![TxIn { script_sig, witness, ..TxIn::default() }],
        output: vec![TxOut { value: subsidy, script_pubkey: payee }],
    }
}
