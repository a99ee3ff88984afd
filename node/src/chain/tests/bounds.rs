//! What side branches may cost.

use pulsar_consensus::synthetic::Producer;
use pulsar_consensus::{Block, Body, SignatureCache, Threshold, Violation};

use super::*;

fn resealed(forge: &Forge, mut block: Block) -> SealedBlock {
    let producer = forge.producers.iter().find(|producer| producer.pool == block.header.pool);
    block.seal(&forge.network, &producer.unwrap().kes);
    SealedBlock::new(block, &forge.network, &SignatureCache::default()).unwrap()
}

#[test]
fn a_second_block_for_a_slot_is_evidence_and_a_third_needs_a_child() {
    let mut node = Node::new(&forge());
    let mut twins: Vec<(Forge, Vec<SealedBlock>)> = ["a", "b", "c"]
        .map(|name| {
            let mut forge = forge();
            forge.bitcoin = Some(node.mine(bitcoin_block(name, 0, &[])));
            let blocks = forge.extend_by(1).unwrap();
            (forge, blocks)
        })
        .into();
    assert!(node.add(&twins[0].1).evidence.is_empty());
    let evidence = node.add(&twins[1].1).evidence;
    assert!(
        pulsar_consensus::apply_evidence(node.chain.network(), node.chain.state(), &evidence[0])
            .is_ok()
    );
    node.assert_follows(&twins[0].0);

    let (third, blocks) = &mut twins[2];
    assert_eq!(node.offer(blocks).0, [Err(Refusal::NotKept)]);
    blocks.extend(third.extend_by(1).unwrap());
    node.add(blocks);
    node.assert_follows(third);
}

#[test]
fn blocks_under_a_revoked_certificate_neither_bar_the_real_one_nor_hide_evidence() {
    let mut stolen = forge();
    stolen.producers.truncate(1);
    let mut forge = stolen.clone();
    forge.producers = vec![Producer::new(&forge.network, forge.producers[0].pool, 0, 1)];
    let mut node = Node::new(&forge);
    node.add(&forge.extend_by(3).unwrap());
    let references = ["a", "b"].map(|name| Some(node.mine(bitcoin_block(name, 0, &[]))));
    stolen.earliest_slot = forge.tip.slot + 1;
    let [planted, real] = [stolen, forge].map(|forge| {
        references.map(|bitcoin| Forge { bitcoin, ..forge.clone() }.extend_by(1).unwrap())
    });
    assert_eq!(planted[0][0].header.slot, real[0][0].header.slot);

    planted.iter().for_each(|block| assert!(node.add(block).evidence.is_empty()));
    assert!(node.chain.in_same_slot(&real[0][0].header).unwrap().is_empty());
    assert!(node.add(&real[0]).evidence.is_empty());
    let evidence = node.add(&real[1]).evidence;
    pulsar_consensus::apply_evidence(node.chain.network(), node.chain.state(), &evidence[0])
        .unwrap();
}

#[test]
fn a_side_block_needs_a_real_draw_under_a_possible_threshold() {
    let mut forge = forge();
    let mut node = Node::new(&forge);
    let mut side = forge.clone();
    node.add(&forge.extend_by(5).unwrap());
    side.earliest_slot = forge.tip.slot + 1;
    let block = side.propose(Body::default()).unwrap();

    let mut other_slot = block.clone();
    other_slot.header.slot += 1;
    let mut easier = block;
    easier.header.threshold = Threshold::for_stake(forge.network.parameters(), Amount(1));
    for (block, violation) in
        [(other_slot, Violation::VrfProof), (easier, Violation::WrongThreshold)]
    {
        assert_eq!(node.offer(&[resealed(&side, block)]).0, [Err(Refusal::Invalid(violation))]);
    }
    assert!(node.chain.side_blocks().is_empty());
}

#[test]
fn only_so_many_blocks_of_a_pool_wait_for_bitcoin() {
    let mut forge = forge();
    forge.producers.truncate(1);
    forge.bitcoin = Some(BitcoinRef { height: START.height + 1, hash: BitcoinHash([9; 32]) });
    let mut node = Node::new(&forge);
    let (results, _) = node.offer(&forge.extend_by(70).unwrap());
    assert_eq!(results, [vec![Ok(()); 64], vec![Err(Refusal::NotKept); 6]].concat());
    assert_eq!(node.restart().chain.side_blocks().len(), 64);
}

/// A node with five blocks, and 130 branches of one block each that it has not seen.
fn node_and_rivals() -> (Node, Vec<SealedBlock>) {
    let mut forge = forge();
    let mut side = forge.clone();
    let mut node = Node::new(&forge);
    node.add(&forge.extend_by(5).unwrap());
    side.earliest_slot = forge.tip.slot + 1;
    let rival = |_| {
        let block = side.propose(Body::default()).unwrap();
        side.earliest_slot = block.header.slot + 1;
        resealed(&side, block)
    };
    (node, (0..130).map(rival).collect())
}

fn dropped(node: &Node, blocks: &[SealedBlock]) -> Vec<usize> {
    (0..blocks.len()).filter(|&index| !node.chain.holds(blocks[index].id()).unwrap()).collect()
}

#[test]
fn the_oldest_side_branches_make_room_for_new_ones() {
    let (mut node, rivals) = node_and_rivals();
    rivals.chunks(1).for_each(|block| drop(node.add(block)));

    let node = node.restart();
    assert_eq!(dropped(&node, &rivals), [0, 1]);
    assert_eq!(node.chain.store().scan(Table::Blocks, &[], &[]).unwrap().count(), 5 + 128);
}

#[test]
fn spared_branches_go_last_but_never_break_the_bound() {
    for (protected, expected) in [(1, [1, 2]), (130, [0, 1])] {
        let (mut node, rivals) = node_and_rivals();
        node.chain.protect_from_eviction(rivals[..protected].iter().map(SealedBlock::id).collect());
        rivals.chunks(1).for_each(|block| drop(node.add(block)));
        assert_eq!(dropped(&node, &rivals), expected);
    }
}

#[test]
fn below_the_last_hard_checkpoint_the_tallest_and_the_spared_branches_have_no_bound() {
    let (node, mut rivals) = node_and_rivals();
    // Of equal heights, the highest id counts as the tallest.
    rivals.sort_by_key(|block| std::cmp::Reverse(block.id()));
    let ahead = Checkpoint { height: 1_000, block: pulsar_consensus::BlockId::ZERO };
    let network = node.chain.network().with_checkpoints(&[ahead]).unwrap();
    let mut node = node.restart_with(network);
    node.chain.protect_from_eviction(rivals[2..].iter().map(SealedBlock::id).collect());
    rivals.chunks(1).for_each(|block| drop(node.add(block)));
    assert_eq!(dropped(&node, &rivals), [1]);
    assert_eq!(dropped(&node.restart(), &rivals), [1, 2]);
}
