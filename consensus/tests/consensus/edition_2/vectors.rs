//! `docs/vectors-edition-2.json`, which a second implementation checks itself against.

use std::collections::BTreeSet;

use pulsar_consensus::synthetic::*;
use pulsar_consensus::*;
use serde_json::{Value, json};

use super::buckets::{in_bucket, records, set_hash};
use super::checkpoint_proofs::{mined, posting};
use super::recorded::*;
use super::release::{htlc, refund, release_of};
use super::threshold_model::heights_at_the_ceiling;
use crate::chain::*;
use crate::vectors::{assert_committed, block_vector, hex_of};

/// In the middle of epoch 1.
const UPGRADE: u64 = 5;
/// The commitment whose state is given in full.
const SHOWN: u64 = 10;

/// The chain, and the HTLC that it releases.
fn sample_chain() -> (Recorded, (OutPoint, Output)) {
    use Operation::*;
    let parameters = Parameters {
        max_reorg: 1,
        epoch: 3,
        cool_down: 7,
        threshold_window: 2,
        threshold_swing: 4,
        slashed_share: Ratio(700_000_000),
        ..parameters()
    };
    let mut chain = Recorded::of(definition(parameters, UPGRADE, Some("1.05")));
    let (pool, owner) = (chain.pool_id(0), user_key(1).public_key());
    let first_txid = |chain: &Recorded, height| chain.block(height).block.txids().next().unwrap();

    chain
        .add_operation(Delegate { pool, owner, amount: Amount(123_456_789_012_345) }, &user_key(1));
    let delegation = DelegationId::created_by(first_txid(&chain, 1));
    let lock = chain.payment(Amount::coins(1), htlc());
    let coin = (OutPoint { txid: lock.id(), index: 0 }, lock.body.outputs[0].clone());
    chain.add(vec![lock]);
    chain.add(Vec::new());
    chain.add_operation(CreatePool(pool_terms(3, PLEDGE)), &owner_key(3));
    chain.add(vec![refund(&chain, &coin, 1_000, release_of(&chain, &coin))]);
    chain.add_operation(RevokeCertificates { pool: chain.pool_id(1), counter: 1 }, &owner_key(1));
    chain.producers[1] = Producer::new(&chain.network, chain.pool_id(1), 1, 1);

    chain.dawdle();
    let portion = Portion::Shares(chain.delegation(delegation).shares / 3);
    chain.add_operation(Unstake { delegation, portion, to: user(1) }, &user_key(1));
    chain.dawdle();
    chain.add_slashing(2);
    chain.dawdle();
    chain.add_operation(AddToDelegation { delegation, amount: Amount::coins(7) }, &user_key(1));
    chain.dawdle_to(13);
    chain.grow_to(16);
    (chain, coin)
}

fn commitment_vector(block: &ConnectedBlock) -> Option<Value> {
    let proof = &block.committed.as_ref()?.proof;
    let Leaders { seed, earlier_stake, current, next } = &proof.leaders;
    let entries = |snapshot: &[CommittedLeader]| Vec::from_iter(snapshot.iter().map(hex_of));
    Some(json!({
        "height": block.link.height,
        "seed": seed,
        "earlier_stake": earlier_stake.0.to_string(),
        "current": entries(current),
        "next": entries(next),
        "leaders_root": proof.leaders.root(),
        "state_root": proof.state,
        "transaction": hex_of(&block.block.body.transactions[0]),
        "proof": hex_of(proof),
    }))
}

fn state_vector(chain: &Recorded) -> Value {
    let mut state = genesis_state(&chain.network).unwrap();
    (1..SHOWN).for_each(|height| state.extend(chain.block(height).delta.changes.clone()));
    let records = records(&state);
    assert_eq!(BTreeSet::from_iter(records.iter().map(|(key, _)| key[0])).len(), 13);

    let manifest = &chain.block(SHOWN).committed.as_ref().unwrap().manifest;
    let summary = |summary: BucketSummary| {
        let (BucketSummary { records, bytes, digest }, leaf) =
            (summary, tagged_hash("bucket", &summary));
        json!({ "records": records, "bytes": bytes, "digest": digest, "leaf": leaf })
    };
    let (empty, filled): (Vec<_>, Vec<_>) = manifest.buckets().partition(|(_, s)| s.records == 0);
    let buckets = filled.iter().map(|&(bucket, s)| (bucket.index().to_string(), summary(s)));
    let record =
        |(key, value): &(_, _)| json!({ "key": hex::encode(key), "value": hex::encode(value) });
    json!({
        "committed_at": SHOWN,
        "records": Vec::from_iter(records.iter().map(record)),
        "buckets": serde_json::Map::from_iter(buckets),
        "empty_bucket": summary(empty[0].1),
        "set_hash_of_bucket_0": hex::encode(set_hash(&in_bucket(&records, filled[0].0))),
    })
}

fn checkpoint_vector(chain: &Chain) -> Value {
    let (genesis, count) = (chain.network.genesis_id(), 5);
    let (block, proof) = mined(&posting(Checkpoint::from(&chain.tip), genesis), 4, count);
    let header = bitcoin::consensus::serialize(&block.header);
    let root = BitcoinHeader::decode(&header).unwrap().merkle_root;
    let (txid, checkpoint) = proof.verify(root, count, genesis).unwrap();
    json!({
        "bitcoin_header": hex::encode(header),
        "transactions": count,
        "proof": hex_of(&proof),
        "txid": txid,
        "checkpoint": checkpoint,
    })
}

#[test]
fn the_committed_vectors_are_what_the_rules_give() {
    let (chain, (at, output)) = sample_chain();
    let at_the_ceiling = heights_at_the_ceiling(&chain);
    assert!(at_the_ceiling.contains(&SHOWN));
    let block = |block: &ConnectedBlock| {
        let mut vector = block_vector(block);
        vector["threshold"] = json!(block.link.threshold.to_string());
        vector["at_the_ceiling"] = json!(at_the_ceiling.contains(&block.link.height));
        vector
    };
    let message = release_hash(&chain.network, at, &output);
    let vectors = json!({
        "version": 1,
        "network": chain.network.definition(),
        "genesis_id": chain.network.genesis_id(),
        "blocks": Vec::from_iter(chain.blocks.iter().map(block)),
        "release": { "outpoint": hex_of(&at), "output": hex_of(&output), "message": message },
        "commitments": Vec::from_iter(chain.blocks.iter().filter_map(commitment_vector)),
        "state": state_vector(&chain),
        "checkpoint_proof": checkpoint_vector(&chain),
    });
    assert_committed("vectors-edition-2.json", &vectors);
}
