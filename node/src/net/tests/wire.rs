//! The bounds of the messages that came with edition 2, and requests that no honest peer makes.

use pulsar_consensus::{
    BitcoinRef, BlockId, Bucket, CheckpointProof, SignatureCache, decode, encode,
};

use super::world::World;
use crate::fixtures::{START, busy, upgraded};
use crate::net::protocol::Fault;
use crate::net::wire::{
    CheckpointPage, MAX_ITEMS, MAX_MESSAGE, MAX_SHORT_LIST, MESSAGE_KINDS, Malformed, Message,
    Received,
};

#[test]
fn every_new_list_has_its_bound() {
    let mut forge = upgraded(1);
    let first = forge.extend(Vec::new()).unwrap();
    let (header, proof) = (first.block.header.clone(), first.committed.unwrap().proof.clone());
    let (block, bucket) = (BlockId::ZERO, Bucket::of(&[]));
    let posted = (0, CheckpointProof { transaction: Vec::new(), index: 0, path: Vec::new() });
    let page = |proofs, complete| Message::Checkpoints(CheckpointPage { proofs, complete });
    let lists: [(usize, &dyn Fn(usize) -> Message); 9] = [
        (MAX_SHORT_LIST, &|n| Message::GetProvenHeaders { locator: vec![block; n], target: block }),
        (MAX_ITEMS, &|n| Message::ProvenHeaders {
            headers: vec![header.clone(); n],
            proofs: vec![],
        }),
        (MAX_ITEMS, &|n| Message::ProvenHeaders {
            headers: vec![],
            proofs: vec![proof.clone(); n],
        }),
        (MAX_SHORT_LIST, &|n| Message::GetBuckets {
            block,
            buckets: vec![bucket; n],
            after: vec![],
        }),
        (MAX_SHORT_LIST, &|n| Message::GetBuckets { block, buckets: vec![], after: vec![0; n] }),
        (MAX_SHORT_LIST, &|n| Message::Buckets(vec![vec![]; n])),
        // The tag and four lengths take 17 bytes.
        (MAX_MESSAGE - 17, &|n| Message::Buckets(vec![vec![(vec![], vec![0; n])]])),
        (MAX_ITEMS, &|n| page(vec![posted.clone(); n], vec![])),
        (MAX_ITEMS, &|n| page(vec![], vec![true; n])),
    ];
    let cache = SignatureCache::default();
    let error = |message| Received::decode(&encode(&message), &forge.network, &cache).err();
    for (index, (bound, with_length)) in lists.into_iter().enumerate() {
        assert_eq!(error(with_length(bound)), None, "list {index}");
        assert_eq!(error(with_length(bound + 1)), Some(Malformed::TooLong), "list {index}");
    }
}

#[test]
fn the_greeting_counts_every_kind_of_message_and_there_is_no_bucket_past_the_last() {
    let decodes =
        |tag| (0..100).any(|n| decode::<Message>(&[vec![tag], vec![0; n]].concat()).is_ok());
    assert!((0..MESSAGE_KINDS).all(decodes) && !decodes(MESSAGE_KINDS));

    let request = Message::GetBuckets { block: BlockId::ZERO, buckets: vec![], after: vec![] };
    let asking = |bucket: u16| encode(&(encode(&request)[0], BlockId::ZERO, vec![bucket], 0_u32));
    assert!(decode::<Message>(&asking(Bucket::COUNT - 1)).is_ok());
    assert!(decode::<Message>(&asking(Bucket::COUNT)).is_err());
}

#[test]
fn the_new_replies_are_banned_without_a_request() {
    let forge = upgraded(1);
    let mut world = World::new(&forge.network, 2, forge.tip.slot, 0);
    for message in [
        Message::ProvenHeaders { headers: vec![], proofs: vec![] },
        Message::Manifest(None),
        Message::Buckets(vec![]),
        Message::Checkpoints(CheckpointPage::default()),
    ] {
        let key = world.dial(0, 1);
        world.send(0, key, message);
        assert_eq!(world.await_ban(0), Fault::Unasked);
    }
}

#[test]
fn senseless_requests_get_empty_replies() {
    let mut forge = upgraded(1);
    let blocks = busy(&mut forge, 50);
    let mut world = World::new(&forge.network, 2, forge.tip.slot, 0);
    world.add_blocks(1, &blocks);
    let (kept, expired, plain) = (blocks[45].id(), blocks[15].id(), blocks[46].id());
    let buckets =
        |block, after| Message::GetBuckets { block, buckets: vec![Bucket::of(&[])], after };
    let checkpoints = |from, to| Message::GetCheckpoints { from, to };
    let no_page = Message::Checkpoints(CheckpointPage::default());
    let no_headers = Message::ProvenHeaders { headers: vec![], proofs: vec![] };
    for (request, reply) in [
        (Message::GetManifest(expired), Message::Manifest(None)),
        (Message::GetManifest(plain), Message::Manifest(None)),
        (buckets(expired, vec![]), Message::Buckets(vec![])),
        (buckets(BlockId::ZERO, vec![]), Message::Buckets(vec![])),
        (buckets(kept, vec![u8::MAX; MAX_SHORT_LIST]), Message::Buckets(vec![vec![]])),
        (checkpoints((u32::MAX, u32::MAX), START), no_page.clone()),
        (checkpoints((0, 0), START), no_page.clone()),
        (checkpoints((0, 0), BitcoinRef { height: u32::MAX, ..START }), no_page),
        (Message::GetProvenHeaders { locator: vec![], target: BlockId::ZERO }, no_headers),
    ] {
        let key = world.dial(0, 1);
        let sent = world.record(1);
        world.send(0, key, request);
        world.run(1);
        assert!(sent.lock().contains(&reply), "{reply:?}");
        world.reset(key);
    }
}
