//! Peers that lie about the committed state, or are slow to send it.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use pulsar_consensus::synthetic::{sign, user_key};
use pulsar_consensus::{
    Amount, Bucket, BucketError, BucketSums, Key, Manifest, Network, OutPoint, Output, Transaction,
    TransactionBody, TxId, encode,
};

use super::{HONEST, LIAR, assert_joins, one_chain, world};
use crate::chain::Record;
use crate::fixtures::{COINS, busy, coin, upgraded};
use crate::join::Need;
use crate::net::protocol::Fault;
use crate::net::tests::world::World;
use crate::net::wire::Message;

type Lie = fn(&mut Vec<Record>);

/// Each needs records whose last two are outputs of one transaction.
const LIES: [(Lie, BucketError); 7] = [
    (|records| forge_owner(records.last_mut().unwrap()), BucketError::WrongHash),
    (|records| records.push(next_output(records.last().unwrap())), BucketError::TooLarge),
    (|records| records.push(records.last().unwrap().clone()), BucketError::NotAscending),
    (|records| records.rchunks_mut(2).next().unwrap().reverse(), BucketError::NotAscending),
    (|records| drop(records.pop()), BucketError::WrongHash),
    (|records| records.last_mut().unwrap().0[1] ^= 0x80, BucketError::WrongBucket),
    (|records| _ = records.last_mut().unwrap().1.pop(), BucketError::Malformed),
];

fn forge_owner((_, output): &mut Record) {
    *output.last_mut().unwrap() ^= 1;
}

/// The same output, under a key that comes next.
fn next_output((key, output): &Record) -> Record {
    let mut key = key.clone();
    *key.last_mut().unwrap() += 1;
    (key, output.clone())
}

fn bucket_of(txid: TxId) -> Bucket {
    Bucket::of(&encode(&Key::Output(OutPoint { txid, index: 0 })))
}

fn buckets_in(lists: &[Vec<Record>]) -> impl Iterator<Item = Bucket> {
    lists.iter().filter_map(|records| Some(Bucket::of(&records.first()?.0)))
}

/// Has the liar change the nth page that it sends of a bucket, from 0. Returns all that it sends.
fn lie_about(world: &mut World, bucket: Bucket, page: usize, lie: Lie) -> Arc<Mutex<Vec<Bucket>>> {
    let sent = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&sent);
    world.alter(LIAR, move |message| {
        let (Message::Buckets(lists), mut log) = (message, log.lock()) else { return };
        let is_due = log.iter().filter(|sent| **sent == bucket).count() == page;
        log.extend(buckets_in(lists));
        for records in lists.iter_mut().filter(|records| !records.is_empty()) {
            if is_due && Bucket::of(&records[0].0) == bucket {
                lie(records);
            }
        }
    });
    sent
}

#[test]
fn a_false_manifest_bans_its_sender() {
    let (forge, mut world) = one_chain();
    // It is true of the state at the tip, to which no block commits.
    let other = Manifest::new(&BucketSums::of_memory(&forge.state));
    world.alter(LIAR, move |message| {
        if let Message::Manifest(manifest) = message {
            *manifest = Some(other.clone());
        }
    });
    world.dial(0, LIAR);
    assert_eq!(world.await_ban(LIAR), Fault::FalseManifest);
    world.dial(0, HONEST);
    assert_joins(&mut world, &forge);
}

#[test]
fn a_lie_is_caught_on_its_bucket_and_the_others_of_the_reply_are_kept() {
    let (forge, mut world) = one_chain();
    let bucket = bucket_of(coin(&forge.network, COINS).0.txid);
    for (lie, error) in LIES {
        world.wipe(0);
        let sent = lie_about(&mut world, bucket, 0, lie);
        world.dial(0, LIAR);
        assert_eq!(world.await_ban(LIAR), Fault::FalseBucket(bucket.index(), error));

        let replies = world.record(HONEST);
        world.dial(0, HONEST);
        assert_joins(&mut world, &forge);
        let again = BTreeSet::from_iter(replies.lock().iter().flat_map(|reply| match reply {
            Message::Buckets(lists) => buckets_in(lists).collect(),
            _ => Vec::new(),
        }));
        let sent = sent.lock();
        let reply = sent.chunks(100).find(|reply| reply.contains(&bucket)).unwrap();
        assert!(reply.len() > 1);
        assert_eq!(Vec::from_iter(reply.iter().filter(|sent| again.contains(sent))), [&bucket]);
    }
}

/// Two payments with many outputs, whose txids are ground to fall in one bucket.
fn ground_payments(network: &Network) -> [Transaction; 2] {
    let payment = |index: usize, nonce: u64| {
        let (outpoint, spent) = coin(network, index);
        let outputs = vec![Output { value: Amount(1_000 + nonce), ..spent }; 12_500];
        TransactionBody::new(vec![outpoint], outputs, None)
    };
    let mut first = HashMap::new();
    let nonces = (0..).find_map(|nonce| {
        first.insert(bucket_of(payment(COINS - 2, nonce).id()), nonce);
        first.get(&bucket_of(payment(COINS - 1, nonce).id())).map(|&other| [other, nonce])
    });
    [0, 1].map(|n| {
        let (body, spent) =
            (payment(COINS - 2 + n, nonces.unwrap()[n]), coin(network, COINS - 2 + n));
        sign(network, body, &[spent.1], &user_key(0), None)
    })
}

#[test]
fn a_lie_on_any_page_of_a_ground_bucket_leaves_no_row_behind() {
    let mut forge = upgraded(1);
    let payments = ground_payments(&forge.network);
    let bucket = bucket_of(payments[0].id());
    let mut blocks = payments.map(|payment| forge.extend(vec![payment]).unwrap().block).to_vec();
    blocks.extend(busy(&mut forge, 20));
    let mut world = world(&forge, 3);
    [LIAR, HONEST].into_iter().for_each(|node| world.add_blocks(node, &blocks));

    // Forged, swollen, reordered and cut short, on the second page.
    for (lie, error) in [0, 1, 3, 4].map(|index| LIES[index]) {
        lie_about(&mut world, bucket, 1, lie);
        world.dial(0, LIAR);
        assert_eq!(world.await_ban(LIAR), Fault::FalseBucket(bucket.index(), error));
    }

    // An output of its own on the first page is stored, and shows as false only on the second.
    let invent: Lie = |records| {
        records[100] = next_output(&records[100]);
        forge_owner(&mut records[100]);
    };
    let sent = lie_about(&mut world, bucket, 0, invent);
    world.dial(0, LIAR);
    assert_eq!(world.await_ban(LIAR), Fault::FalseBucket(bucket.index(), BucketError::WrongHash));
    assert_eq!(sent.lock().iter().filter(|sent| **sent == bucket).count(), 2);

    // The node is killed between the two.
    lie_about(&mut world, bucket, 0, |records| records[200] = next_output(&records[200]));
    world.latency = 300..310;
    world.dial(0, LIAR);
    world.run_until(10, |world| {
        matches!(&world.state(0).join.view.need, Need::Buckets(left) if !left.begun.is_empty())
    });
    world.restart(0);
    world.dial(0, HONEST);
    assert_joins(&mut world, &forge);
}

#[test]
fn buckets_are_taken_from_a_peer_that_stalls_refuses_or_trickles() {
    let (forge, mut world) = one_chain();
    for way in ["stalls", "refuses", "trickles"] {
        world.wipe(0);
        world.latency = 300..310;
        world.nodes[LIAR].tamper = Some(Box::new(move |message| match message {
            Message::Buckets(_) if way == "stalls" => None,
            Message::Buckets(_) if way == "refuses" => Some(Message::Buckets(Vec::new())),
            other => Some(other),
        }));
        world.dial(0, LIAR);
        world.run_until(5, |world| matches!(world.state(0).join.view.need, Need::Buckets(_)));
        world.dial(0, HONEST);
        for _ in 0..15 {
            // Each reply comes just before the node would hang up.
            world.nodes[LIAR].muted_until =
                if way == "trickles" { world.millis + 55_000 } else { 0 };
            world.run(1);
        }
        assert!(world.follows(0, &forge), "a peer that {way} holds up the join");
        assert_joins(&mut world, &forge);
    }
}
