//! A transaction decodes canonically, and no altered one is accepted.

#![no_main]

use pulsar_consensus::{SignatureCache, Transaction, apply_transaction};
use pulsar_fuzz::{FORGE, TRANSACTION, canonical, variants};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for bytes in variants(input, &*TRANSACTION) {
        let Some(tx) = canonical::<Transaction>(&bytes) else { continue };
        let applied = apply_transaction(&FORGE.network, FORGE.view(), &tx);
        let accepted = applied.is_ok_and(|tx| tx.verify(&SignatureCache::default()).is_ok());
        assert_eq!(accepted, tx == *TRANSACTION);
    }
});
