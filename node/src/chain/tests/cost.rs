//! What a peer can cause costs no more on a long chain than on a short one.

use super::history::History;
use super::*;
use crate::chain::branch::SIDE_LOOKUPS;
use crate::store::Usage;

/// A binary search over a chain that is several times as long takes this many more reads, at most.
const SEARCHES: usize = 10;

fn usage(node: &mut Node, work: impl FnOnce(&mut Node)) -> Usage {
    // Each selection first looks once at the blocks that the one before it connected.
    node.chain.select(node.now).unwrap();
    node.chain.store().probe().take_usage();
    work(node);
    node.validate_rivals();
    node.chain.store().probe().take_usage()
}

#[test]
fn two_old_stale_blocks_make_the_node_read_no_history() {
    let [short, long] = [30, 300].map(|length| {
        let mut forge = forge();
        let low = sparse(&mut forge.clone(), 1, 100);
        let mut blocks = forge.extend_by(MAX_REORG).unwrap();
        // It proposes block 1 before the chain's own block does, and so puts the low one out.
        let early = forge.clone().extend_by(1).unwrap();
        forge.earliest_slot = early[0].header.slot + 1;
        blocks.extend(forge.extend_by(length).unwrap());
        let mut node = Node::new(&forge);
        node.add(&blocks);
        let usage = usage(&mut node, |node| {
            node.add(&low);
            node.add(&early);
            node.mine(bitcoin_block("a", forge.tip.slot, &[checkpoint(&early[0])]));
        });
        node.assert_follows(&forge);
        usage
    });
    assert!(long.reads <= short.reads + SEARCHES, "{short:?} {long:?}");
}

#[test]
fn lost_histories_do_not_make_each_block_read_every_checkpoint() {
    let [short, long] = [40, 400].map(|length| {
        let mut forge = forge();
        let (mut blocks, mut lost) = (Vec::new(), Vec::new());
        for _ in 0..2 {
            lost.extend(sparse(&mut forge.clone(), 2 * MAX_REORG, 100));
            blocks.extend(forge.extend_by(length / 2).unwrap());
        }
        let mut node = Node::new(&forge);
        let checkpoints: Vec<_> = blocks.iter().map(checkpoint).collect();
        node.mine(bitcoin_block("a", forge.tip.slot, &checkpoints));
        node.add(&blocks);
        node.add(&lost);
        let next = forge.extend_by(1).unwrap();
        let usage = usage(&mut node, |node| drop(node.add(&next)));
        node.assert_follows(&forge);
        usage
    });
    assert!(long.reads <= short.reads + SEARCHES, "{short:?} {long:?}");
}

#[test]
fn a_block_of_a_long_rival_costs_no_more_than_one_of_a_short_rival() {
    let (mut forged, mut honest) = (forge(), forge());
    let mut node = Node::new(&forged);
    node.add(&forged.extend_by(2 * MAX_REORG).unwrap());
    honest.earliest_slot = forged.tip.slot + 1;
    let blocks = honest.extend_by(600).unwrap();
    let network = honest.network.with_checkpoints(&[checkpoint(&blocks[599])]).unwrap();
    let mut node = node.restart_with(network);
    let mut add = |block| {
        SIDE_LOOKUPS.set(0);
        let reads = usage(&mut node, |node| drop(node.add(block))).reads;
        (reads, SIDE_LOOKUPS.get())
    };
    let costs: Vec<_> = blocks.chunks(1).map(&mut add).collect();
    assert_eq!(costs[590], costs[100]);
    node.assert_follows(&honest);
}

#[test]
fn a_switch_takes_linear_work_in_steps_whose_size_does_not_depend_on_its_depth() {
    let [shallow, deep] = [40, 160].map(|depth| {
        let (forged, honest) = (History::dense(depth - 1), History::sparse(depth));
        let mut node = forged.node().restart_with(honest.checkpointed(depth as usize));
        let usage =
            usage(&mut node, |node| honest.blocks.chunks(1).for_each(|b| drop(node.add(b))));
        node.assert_follows(&honest.forge);
        node.assert_stores_the_chain_of(&honest.node());
        usage
    });
    assert!(deep.largest_step < shallow.largest_step * 3 / 2, "{shallow:?} {deep:?}");
    assert!(deep.reads < 5 * shallow.reads && deep.writes < 5 * shallow.writes);
}

#[test]
fn a_rewind_takes_steps_whose_size_does_not_depend_on_its_depth() {
    let [shallow, deep] = [40, 160].map(|depth| {
        let mut history = History::dense(2);
        let (mut node, earlier) = (history.node(), history.forge.clone());
        history.forge.bitcoin = Some(node.mine(bitcoin_block("a", 0, &[])));
        node.add(history.grow(depth));
        node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
        let usage = usage(&mut node, |node| drop(node.chain.rewind(node.now).unwrap()));
        node.assert_follows(&earlier);
        usage
    });
    assert!(deep.largest_step < shallow.largest_step * 3 / 2, "{shallow:?} {deep:?}");
}
