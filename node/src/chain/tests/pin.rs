//! Checkpoints on Bitcoin, and firm and provisional history (protocol section 8).

use pulsar_consensus::BlockId;

use super::*;

/// An honest chain, and a denser forgery of it from genesis on.
struct Histories {
    honest: Forge,
    honest_blocks: Vec<SealedBlock>,
    forged: Forge,
    forged_blocks: Vec<SealedBlock>,
}

fn histories() -> Histories {
    let (mut honest, mut forged) = (forge(), forge());
    let (honest_blocks, forged_blocks) =
        (sparse(&mut honest, 40, 15), forged.extend_by(60).unwrap());
    assert!(forged.tip.outranks(&honest.tip));
    Histories { honest, honest_blocks, forged, forged_blocks }
}

fn anchor(node: &mut Node, name: &str, block: &SealedBlock) {
    node.mine(bitcoin_block(name, block.header.slot, &[checkpoint(block)]));
}

fn counts(node: &Node) -> Vec<bool> {
    node.chain.checkpoints().map(|resolved| resolved.counts).collect()
}

#[test]
fn a_new_node_that_meets_the_forger_first_ends_on_the_chain_that_was_anchored_first() {
    let h = histories();
    let mut node = Node::new(&h.honest);
    anchor(&mut node, "a", &h.honest_blocks[19]);
    anchor(&mut node, "b", &h.forged_blocks[59]);
    node.add(&h.forged_blocks);
    node.assert_follows(&h.forged);
    assert_eq!(
        node.chain.unresolved_checkpoints().collect::<Vec<_>>(),
        [checkpoint(&h.honest_blocks[19])]
    );

    for block in h.honest_blocks.chunks(1) {
        node.add(block);
    }
    node.assert_follows(&h.honest);
    assert_eq!(node.chain.final_height(), 40 - MAX_REORG);
    assert_eq!(counts(&node), [true, true]);
    node.restart().assert_follows(&h.honest);
}

#[test]
fn without_checkpoints_a_new_node_is_fooled_whoever_comes_first() {
    let h = histories();
    for order in [[&h.forged_blocks, &h.honest_blocks], [&h.honest_blocks, &h.forged_blocks]] {
        let mut node = Node::new(&h.honest);
        order.iter().for_each(|blocks| drop(node.add(blocks)));
        node.assert_follows(&h.forged);
    }
}

#[test]
fn the_pin_is_recomputed_when_bitcoin_reorganises() {
    let h = histories();
    let mut node = Node::new(&h.honest);
    node.add(&h.forged_blocks);
    node.add(&h.honest_blocks);
    anchor(&mut node, "a", &h.honest_blocks[19]);
    node.assert_follows(&h.honest);
    node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
    node.assert_follows(&h.forged);
}

#[test]
fn a_node_keeps_its_firm_blocks_and_raises_an_alarm() {
    let h = histories();
    let mut node = Node::new(&h.honest);
    node.witness(&h.honest_blocks);
    let mut node = node.restart();
    assert!(node.chain.firm_height() > 0);
    node.add(&h.forged_blocks);
    node.assert_follows(&h.honest);
    assert!(node.chain.pin_conflict());

    anchor(&mut node, "a", &h.honest_blocks[19]);
    assert!(!node.chain.pin_conflict());
}

#[test]
fn blocks_become_firm_only_a_window_after_they_were_seen_with_bitcoin_in_view() {
    let mut forge = forge();
    let blocks = forge.extend_by(MAX_REORG + 1).unwrap();
    for (feed, late_by, firm_height) in
        [(Feed::Synced, 30, 1), (Feed::Synced, 31, 0), (Feed::Behind, 0, 0)]
    {
        let mut node = Node::new(&forge);
        node.chain.set_feed(feed);
        let seen = blocks[0].header.slot + late_by;
        node.now = seen;
        node.add(&blocks[..1]);
        node.now = forge.tip.slot;
        node.add(&blocks[1..]);
        assert!(forge.tip.slot <= seen + 29 || firm_height == 0, "the seed leaves no time to test");

        node.chain.tick(seen + 29).unwrap();
        assert_eq!((node.chain.final_height(), node.chain.firm_height()), (1, 0));
        node.chain.tick(seen + 30).unwrap();
        assert_eq!(node.restart().chain.firm_height(), firm_height);
    }
}

#[test]
fn junk_withheld_and_future_dated_checkpoints_change_nothing() {
    let h = histories();
    let mut node = Node::new(&h.honest);
    let junk = |n: u64| Checkpoint { height: n % 70, block: BlockId(tagged_hash("junk", &n).0) };
    node.mine(bitcoin_block("junk", h.honest.tip.slot, &(0..10_000).map(junk).collect::<Vec<_>>()));
    let forged = &h.forged_blocks[39];
    let too_early = forged.header.slot - Checkpoint::MAX_LEAD - 1;
    node.mine(bitcoin_block("future", too_early, &[checkpoint(forged)]));
    node.mine(bitcoin_block(
        "height",
        forged.header.slot,
        &[Checkpoint { height: 41, block: forged.id() }],
    ));
    anchor(&mut node, "withheld", &h.forged_blocks[59]);
    anchor(&mut node, "real", &h.honest_blocks[19]);

    node.add(&h.forged_blocks[..59]);
    node.add(&h.honest_blocks);
    node.assert_follows(&h.honest);
    assert_eq!(counts(&node).iter().position(|&counts| counts), Some(10_003));
    assert_eq!(node.chain.unresolved_checkpoints().count(), 10_001);
}

#[test]
fn a_checkpoint_inside_the_window_decides_nothing() {
    let (mut slow, mut dense) = (forge(), forge());
    let blocks = sparse(&mut slow, MAX_REORG, 15);
    let mut node = Node::new(&slow);
    anchor(&mut node, "a", blocks.last().unwrap());
    node.add(&blocks);
    node.add(&dense.extend_by(5).unwrap());
    node.assert_follows(&dense);
    assert_eq!(counts(&node), [true]);
}

#[test]
fn a_named_side_block_is_replayed_only_if_it_forks_above_the_final_block() {
    let mut forge = forge();
    let mut orphans = Vec::new();
    let mut blocks = Vec::new();
    for _ in 0..2 {
        let mut side = forge.clone();
        blocks.extend(forge.extend_by(MAX_REORG).unwrap());
        side.earliest_slot = forge.tip.slot + 10_000;
        orphans.extend(side.extend_by(1).unwrap());
    }
    let mut node = Node::new(&forge);
    node.add(&blocks);
    node.add(&orphans);
    anchor(&mut node, "deep", &orphans[0]);
    anchor(&mut node, "recent", &orphans[1]);
    assert_eq!(counts(&node), [false, true]);
}
