//! A peer's greeting and messages decode without a panic, and canonically.

#![no_main]

// By path, so that the fuzzer need not build the node and RocksDB.
#[path = "../../node/src/net/wire.rs"]
#[expect(dead_code, reason = "only the decoders are used here")]
mod wire;

use std::sync::LazyLock;

use pulsar_consensus::{Bucket, Ceiling, CheckpointProof, Key, SignatureCache, encode};
use pulsar_fuzz::{BLOCK, COMMITTING, FORGE, FORGE_2, canonical, variants};
use wire::{CheckpointPage, Features, Hello, MESSAGE_KINDS, Message, Received};

static HELLO: LazyLock<Hello> = LazyLock::new(|| {
    let upgrades = Some(vec![(FORGE_2.network.file().upgrades[0], Ceiling::default())]);
    let features = Features { edition: 2, messages: MESSAGE_KINDS, upgrades };
    Hello { genesis: FORGE_2.tip.id, port: Some(9641), agent: "pulsar".into(), features }
});

/// The messages whose insides a fuzzer would be slow to find.
static SEEDS: LazyLock<Vec<Message>> = LazyLock::new(|| {
    let (block, committed) = (&COMMITTING.block, COMMITTING.committed.as_ref().unwrap());
    let (id, key) = (block.id(), encode(&Key::Tip));
    let proof = CheckpointProof { transaction: vec![1; 100], index: 1, path: vec![[2; 32]; 2] };
    vec![
        Message::Blocks(vec![encode(&*BLOCK)]),
        Message::GetProvenHeaders { locator: vec![block.header.parent], target: id },
        Message::ProvenHeaders {
            headers: vec![block.header.clone()],
            proofs: vec![committed.proof.clone()],
        },
        Message::Manifest(Some(committed.manifest.clone())),
        Message::GetBuckets { block: id, buckets: vec![Bucket::of(&key)], after: key.clone() },
        Message::Buckets(vec![vec![(key, vec![3; 40])], Vec::new()]),
        Message::GetCheckpoints { from: (1, 0), to: FORGE.bitcoin.unwrap() },
        Message::Checkpoints(CheckpointPage { proofs: vec![(1, proof)], complete: vec![true] }),
    ]
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for bytes in variants(input, &*HELLO) {
        if let Some(Hello { agent, .. }) = Hello::decode(&bytes) {
            assert!(agent.len() <= 64 && !agent.contains(char::is_control));
        }
    }
    // The first byte chooses the seed.
    let Some((&choice, input)) = input.split_first() else { return };
    for bytes in variants(input, &SEEDS[usize::from(choice) % SEEDS.len()]) {
        let message = canonical::<Message>(&bytes);
        match Received::decode(&bytes, &FORGE.network, &SignatureCache::default()) {
            Ok(Received::Blocks(blocks)) => assert!(blocks.iter().all(|block| **block == *BLOCK)),
            Ok(Received::Other(other)) => assert_eq!(Some(other), message),
            Err(_) => {}
        }
    }
});
