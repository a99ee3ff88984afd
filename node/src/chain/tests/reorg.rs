//! Selection by trust, finality, hard checkpoints and invalid branches.

use pulsar_consensus::synthetic::{owner_key, pool_terms, sign, user_key};
use pulsar_consensus::{
    Body, KNOWN_RULES, Operation, OutPoint, Output, SignatureCache, Transaction, TransactionBody,
    Upgrade, Violation,
};

use super::*;

/// Pays user 0's genesis coin back to user 0, less the operation's deposit.
fn spend_genesis(forge: &Forge, operation: Option<Operation>) -> Transaction {
    let (outpoint, coin) = forge.genesis_coin().unwrap();
    let deposit = operation.as_ref().map_or(Amount::ZERO, Operation::deposit);
    let change = Output::to_key(coin.value.minus(deposit).unwrap(), user_key(0).public_key());
    let owner = operation.is_some().then(|| owner_key(7));
    let body = TransactionBody::new(vec![outpoint], vec![change], operation);
    sign(&forge.network, body, &[coin], &user_key(0), owner.as_ref())
}

#[test]
fn the_denser_chain_wins_even_against_a_longer_one() {
    let mut dense = forge();
    let mut slow = dense.clone();
    let mut node = Node::new(&dense);
    node.add(&sparse(&mut slow, 8, 30));
    node.assert_follows(&slow);

    let update = node.add(&dense.extend_by(4).unwrap());
    assert_eq!((update.disconnected, update.connected.len()), (8, 4));
    node.assert_follows(&dense);
    node.restart().assert_follows(&dense);
}

#[test]
fn a_reorg_across_an_epoch_leaves_the_state_and_indexes_of_a_fresh_sync() {
    let mut winner = forge();
    let mut blocks = winner.extend_by(26).unwrap();
    let mut node = Node::new(&winner);
    node.add(&blocks);

    let mut loser = winner.clone();
    let create = Operation::CreatePool(pool_terms(7, Amount::coins(50_000)));
    loser.earliest_slot = loser.tip.slot + 30;
    node.add(&[loser.extend(vec![spend_genesis(&loser, Some(create))]).unwrap().block]);
    node.add(&sparse(&mut loser, 7, 30));
    node.assert_follows(&loser);

    let payment = spend_genesis(&winner, None);
    let mut rival = vec![winner.extend(vec![payment.clone()]).unwrap().block];
    rival.extend(winner.extend_by(7).unwrap());
    node.add(&rival);
    node.assert_follows(&winner);

    let mut fresh = Node::new(&winner);
    blocks.extend(rival);
    fresh.add(&blocks);
    node.assert_stores_the_chain_of(&fresh);
    let store = node.chain.store();
    assert_eq!(store.transaction(payment.id()).unwrap().unwrap().0, payment);
    assert_eq!(store.spend(payment.body.inputs[0]).unwrap(), Some((payment.id(), 27)));
    assert_eq!(store.output(OutPoint { txid: payment.id(), index: 0 }).unwrap().unwrap().1, 27);
}

#[test]
fn a_reorg_of_1000_blocks_works_and_one_of_1001_does_not() {
    let mut slow = forge_with(Parameters::regtest());
    let mut dense = slow.clone();
    let (slow_blocks, dense_blocks) =
        (sparse(&mut slow, 1_001, 6), dense.extend_by(1_002).unwrap());
    assert!(dense.tip.outranks(&slow.tip));

    let mut node = Node::new(&slow);
    node.witness(&slow_blocks[..1_000]);
    assert_eq!(node.add(&dense_blocks).disconnected, 1_000);
    node.assert_follows(&dense);

    let mut node = Node::new(&slow);
    node.witness(&slow_blocks);
    node.add(&dense_blocks);
    assert_eq!((node.chain.final_height(), node.chain.firm_height()), (1, 1));
    node.assert_follows(&slow);
}

#[test]
fn a_denser_chain_wins_past_a_shared_hard_checkpoint_and_loses_if_it_ignores_one() {
    let mut slow = forge();
    let mut ignoring = slow.clone();
    let shared = sparse(&mut slow, 2, 30);
    let mut obeying = slow.clone();
    slow.network = slow.network.with_checkpoints(&[checkpoint(&shared[1])]).unwrap();
    let mut node = Node::new(&slow);
    node.add(&shared);
    node.add(&sparse(&mut slow, 3, 30));

    let (results, _) = node.offer(&ignoring.extend_by(3).unwrap());
    assert_eq!(results, [Ok(()), Err(Refusal::HardCheckpoint), Err(Refusal::UnknownParent)]);
    node.assert_follows(&slow);

    node.add(&obeying.extend_by(3).unwrap());
    node.assert_follows(&obeying);
}

#[test]
fn a_new_hard_checkpoint_overrules_firm_blocks() {
    let mut seen = forge();
    let mut wanted = seen.clone();
    let mut node = Node::new(&seen);
    node.witness(&seen.extend_by(50).unwrap());
    assert!(node.chain.firm_height() > 20);

    let blocks = sparse(&mut wanted, 25, 30);
    node.now = wanted.tip.slot;
    let mut node =
        node.restart_with(wanted.network.with_checkpoints(&[checkpoint(&blocks[24])]).unwrap());
    assert_eq!(node.chain.tip().height, 24);
    node.add(&blocks);
    node.assert_follows(&wanted);
    assert_eq!(node.chain.firm_height(), 0);
}

#[test]
fn an_invalid_block_takes_its_descendants_with_it_and_spares_its_ancestors() {
    let mut good = forge();
    let mut blocks = good.extend_by(2).unwrap();
    let mut forged = spend_genesis(&good, None);
    let mut bad = good.clone();
    let honest =
        bad.propose(Body { transactions: vec![forged.clone()], evidence: Vec::new() }).unwrap();
    forged.witnesses = sign(&good.network, forged.body.clone(), &[], &user_key(1), None).witnesses;
    let invalid =
        good.clone().propose(Body { transactions: vec![forged], evidence: Vec::new() }).unwrap();
    bad.connect(honest).unwrap();
    let mut child = bad.propose(Body::default()).unwrap();
    child.header.parent = invalid.header.id();
    child.seal(
        &bad.network,
        &bad.producers.iter().find(|p| p.pool == child.header.pool).unwrap().kes,
    );
    let cache = SignatureCache::default();
    blocks.extend(
        [invalid, child].map(|block| SealedBlock::new(block, &good.network, &cache).unwrap()),
    );

    let mut node = Node::new(&good);
    let refused = Err(Refusal::Invalid(Violation::BadSignature));
    let (results, _) = node.offer(&blocks);
    assert_eq!(results, [Ok(()), Ok(()), refused.clone(), refused.clone()]);
    let violations = blocks.iter().map(|block| node.chain.known_violation(block.id()));
    let bad = Some(&Violation::BadSignature);
    assert_eq!(Vec::from_iter(violations), [None, None, bad, bad]);
    node.assert_follows(&good);
    assert_eq!(node.offer(&blocks[3..]).0, [refused]);
    assert!(node.restart().chain.side_blocks().is_empty());
}

#[test]
fn an_early_block_is_taken_once_its_time_has_come() {
    let mut forge = forge();
    let mut node = Node::new(&forge);
    let blocks = sparse(&mut forge, 1, 10);
    node.now = forge.tip.slot - 3;
    assert_eq!(node.offer(&blocks).0, [Err(Refusal::Early)]);
    node.now += 1;
    node.add(&blocks);
    node.assert_follows(&forge);
}

#[test]
fn an_upgrade_is_followed_if_it_lies_ahead_and_refused_if_it_lies_behind() {
    let mut forge = forge();
    let mut node = Node::new(&forge);
    node.add(&forge.extend_by(5).unwrap());
    let upgraded = |height, rules| {
        let mut file = forge.network.file().clone();
        file.upgrades = vec![Upgrade { height, rules, block_size: 2_000_000 }];
        Network::new(file).unwrap()
    };
    let (behind, unknown, known) = (upgraded(4, 1), upgraded(6, KNOWN_RULES + 1), upgraded(6, 1));
    forge.network = known.clone();
    let blocks = forge.extend_by(2).unwrap();

    let mut node = node.restart_with(unknown);
    assert_eq!(node.offer(&blocks[..1]).0, [Err(Refusal::UnknownRules(KNOWN_RULES + 1))]);
    let mut node = node.restart_with(known);
    node.add(&blocks);
    node.assert_follows(&forge);

    drop(node.chain);
    let store = Store::open_in(&node.env, Path::new("/chain"), &behind).unwrap();
    let error = Chain::open(store, behind, node.now).err().unwrap();
    assert!(error.0.contains("block 4 does not follow the `upgrades`"), "{error}");
}
