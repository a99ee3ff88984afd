//! A peer's greeting and messages decode without a panic, and canonically.

#![no_main]

// By path, so that the fuzzer need not build the node and RocksDB.
#[path = "../../node/src/net/wire.rs"]
#[expect(dead_code, reason = "only the decoders are used here")]
mod wire;

use pulsar_consensus::{SignatureCache, encode};
use pulsar_fuzz::{BLOCK, FORGE, canonical, variants};
use wire::{Hello, Message, Received};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Some(Hello { agent, .. }) = Hello::decode(input) {
        assert!(agent.len() <= 64 && !agent.contains(char::is_control));
    }
    for bytes in variants(input, &Message::Blocks(vec![encode(&*BLOCK)])) {
        let message = canonical::<Message>(&bytes);
        match Received::decode(&bytes, &FORGE.network, &SignatureCache::default()) {
            Ok(Received::Blocks(blocks)) => assert!(blocks.iter().all(|block| **block == *BLOCK)),
            Ok(Received::Other(other)) => assert_eq!(Some(other), message),
            Err(_) => {}
        }
    }
});
