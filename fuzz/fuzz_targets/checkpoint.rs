//! A Bitcoin transaction holds a checkpoint only in the one script that would post it.

#![no_main]

// By path, so that the fuzzer need not build the anchor's services.
#[path = "../../anchor/src/encoding.rs"]
#[expect(dead_code, reason = "only the checkpoint functions are used here")]
mod encoding;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, Transaction, TxOut};
use encoding::{checkpoint_in, checkpoint_output};
use pulsar_consensus::{BlockId, Checkpoint};

const GENESIS: BlockId = BlockId([7; 32]);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let output = vec![TxOut { value: Amount::ZERO, script_pubkey: input.to_vec().into() }];
    let bare =
        Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input: vec![], output };
    for tx in [Some(bare), bitcoin::consensus::deserialize(input).ok()].into_iter().flatten() {
        if let Some(checkpoint) = checkpoint_in(&tx, GENESIS) {
            let script = checkpoint_output(checkpoint, GENESIS).script_pubkey;
            assert!(tx.output.iter().any(|output| output.script_pubkey == script));
        }
    }
    if let Some(checkpoint) = Checkpoint::from_payload(input, GENESIS) {
        assert_eq!(checkpoint.payload(GENESIS), input);
    }
});
