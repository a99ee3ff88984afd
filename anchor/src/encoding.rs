//! How a Bitcoin transaction carries a checkpoint (section 8), and conversion of Bitcoin's hashes
//! to the byte order that the protocol uses.

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::opcodes::all::{OP_PUSHBYTES_49, OP_RETURN};
use bitcoin::{Amount, ScriptBuf, Transaction, TxOut};
use pulsar_consensus::{BitcoinHash, BlockId, Checkpoint};

const SCRIPT_START: [u8; 2] = [OP_RETURN.to_u8(), OP_PUSHBYTES_49.to_u8()];

/// The output that posts a checkpoint.
pub fn checkpoint_output(checkpoint: Checkpoint, genesis: BlockId) -> TxOut {
    let script = [&SCRIPT_START[..], &checkpoint.payload(genesis)].concat();
    TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::from_bytes(script) }
}

/// The checkpoint that a transaction posts for this network. Outputs that do not have exactly the
/// form of one are ignored, and if several do, the first counts.
pub fn checkpoint_in(transaction: &Transaction, genesis: BlockId) -> Option<Checkpoint> {
    let mut scripts = transaction.output.iter().map(|output| output.script_pubkey.as_bytes());
    scripts.find_map(|script| Checkpoint::from_script(script, genesis))
}

/// A block hash or txid with its bytes in the order in which Bitcoin Core displays them.
pub fn to_display_order(hash: impl Into<sha256d::Hash>) -> BitcoinHash {
    let mut bytes = hash.into().to_byte_array();
    bytes.reverse();
    BitcoinHash(bytes)
}

/// The inverse of [`to_display_order`].
pub fn from_display_order<T: From<sha256d::Hash>>(BitcoinHash(mut bytes): BitcoinHash) -> T {
    bytes.reverse();
    sha256d::Hash::from_byte_array(bytes).into()
}

#[cfg(test)]
pub(crate) mod tests {
    use bitcoin::{BlockHash, TxIn, absolute, transaction};

    use super::*;

    const GENESIS: BlockId = BlockId([0xab; 32]);
    const NAMED: Checkpoint = Checkpoint { height: 0x0102, block: BlockId([0xcd; 32]) };

    pub fn transaction(output: Vec<TxOut>) -> Transaction {
        let (version, lock_time) = (transaction::Version::TWO, absolute::LockTime::ZERO);
        Transaction { version, lock_time, input: vec![TxIn::default()], output }
    }

    #[test]
    fn a_checkpoint_is_one_push_of_49_bytes() {
        let output = checkpoint_output(NAMED, GENESIS);
        let expected = format!("6a31504c535201abababab0000000000000102{}", "cd".repeat(32));
        assert_eq!(output.script_pubkey.to_hex_string(), expected);
        assert_eq!(checkpoint_in(&transaction(vec![output]), GENESIS), Some(NAMED));
    }

    #[test]
    fn lookalikes_neither_count_nor_hide_a_checkpoint() {
        let real = checkpoint_output(NAMED, GENESIS);
        let script = real.script_pubkey.as_bytes();
        let changed = |at: usize| [&script[..at], &[script[at] ^ 1], &script[at + 1..]].concat();
        // The opcode, the length, the magic, the version and the network, then the framing.
        let mut lookalikes: Vec<_> = (0..11).map(changed).collect();
        lookalikes.push(script[..script.len() - 1].to_vec());
        lookalikes.push([script, &[0]].concat());
        lookalikes.push([&[0x6a, 0x4c], &script[1..]].concat());
        lookalikes.push(Vec::new());

        let output = |script: Vec<u8>| TxOut { value: Amount::ZERO, script_pubkey: script.into() };
        let mut outputs: Vec<_> = lookalikes.into_iter().map(output).collect();
        assert_eq!(checkpoint_in(&transaction(outputs.clone()), GENESIS), None);
        outputs.push(real);
        assert_eq!(checkpoint_in(&transaction(outputs), GENESIS), Some(NAMED));
    }

    #[test]
    fn a_hash_prints_the_same_in_both_types() {
        let hash = BlockHash::hash(b"a block");
        assert_eq!(to_display_order(hash).to_string(), hash.to_string());
        assert_eq!(from_display_order::<BlockHash>(to_display_order(hash)), hash);
    }
}
