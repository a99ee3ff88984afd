//! Following Bitcoin (protocol section 7).

use super::*;
use crate::chain::ReferenceStatus;

fn statuses(node: &Node) -> Vec<ReferenceStatus> {
    node.chain.side_blocks().into_iter().map(|(_, status)| status).collect()
}

/// A node with `before` blocks on the start block, then `after` on Bitcoin block `a`.
fn chain_on_a(before: u64, after: u64) -> (Node, Forge, Forge) {
    let mut forge = forge();
    let mut node = Node::new(&forge);
    node.add(&forge.extend_by(before).unwrap());
    let earlier = forge.clone();
    forge.bitcoin = Some(node.mine(bitcoin_block("a", 0, &[])));
    node.add(&forge.extend_by(after).unwrap());
    (node, earlier, forge)
}

#[test]
fn a_bitcoin_reorg_suspends_blocks_and_its_undoing_brings_them_back_after_a_restart() {
    let (mut node, earlier, forge) = chain_on_a(15, 3);
    let update = node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
    assert_eq!(update.disconnected, 3);
    node.assert_follows(&earlier);
    assert_eq!(node.chain.final_height(), 18 - MAX_REORG);

    let mut node = node.restart();
    assert_eq!(statuses(&node), [ReferenceStatus::Suspended; 3]);
    node.reorg_bitcoin(START, &[bitcoin_block("a", 0, &[])]);
    node.assert_follows(&forge);
}

#[test]
fn a_bitcoin_tip_that_only_shrinks_suspends_blocks_too() {
    let (mut node, earlier, _) = chain_on_a(2, 3);
    node.reorg_bitcoin(START, &[]);
    node.assert_follows(&earlier);
    assert_eq!(statuses(&node.restart()), [ReferenceStatus::Suspended; 3]);
}

#[test]
fn a_block_waits_until_its_reference_has_its_confirmations_and_then_stays() {
    let mut forge = forge_with(Parameters { reference_confirmations: 2, ..Parameters::regtest() });
    let (genesis, mut node) = (forge.clone(), Node::new(&forge));
    let a = bitcoin_block("a", 0, &[]);
    forge.bitcoin = Some(BitcoinRef { height: START.height + 1, hash: a.hash });
    node.add(&forge.extend_by(2).unwrap());
    let a = node.mine(a);
    assert_eq!(statuses(&node), [ReferenceStatus::Waiting; 2]);
    node.assert_follows(&genesis);

    node.mine(bitcoin_block("b", 0, &[]));
    node.assert_follows(&forge);
    node.reorg_bitcoin(a, &[]);
    node.assert_follows(&forge);
}

#[test]
fn a_lost_final_reference_halts_the_chain_until_bitcoin_returns() {
    let (mut node, _, mut forge) = chain_on_a(2, MAX_REORG + 1);
    node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
    let mut node = node.restart();
    assert_eq!(node.chain.lost_reference(), Some(3));
    let kept = forge.clone();
    node.add(&forge.extend_by(1).unwrap());
    node.assert_follows(&kept);

    node.reorg_bitcoin(START, &[bitcoin_block("a", 0, &[])]);
    assert_eq!(node.chain.lost_reference(), None);
    node.assert_follows(&forge);
}

#[test]
fn a_reorg_of_exactly_the_window_raises_no_alarm() {
    let (mut node, earlier, _) = chain_on_a(2, MAX_REORG);
    node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
    assert_eq!(node.chain.lost_reference(), None);
    node.assert_follows(&earlier);
}

#[test]
fn a_rewind_goes_back_to_the_last_reference_that_stands() {
    let (mut node, mut earlier, forge) = chain_on_a(2, 2 * MAX_REORG);
    assert_eq!(node.chain.rewind(node.now).unwrap().disconnected, 0);
    node.reorg_bitcoin(START, &[bitcoin_block("b", 0, &[])]);
    node.assert_follows(&forge);

    assert_eq!(node.chain.rewind(node.now).unwrap().disconnected, 20);
    let mut node = node.restart();
    assert_eq!(node.chain.lost_reference(), None);
    node.assert_follows(&earlier);
    earlier.earliest_slot = forge.tip.slot + 1;
    node.add(&earlier.extend_by(3).unwrap());
    node.assert_follows(&earlier);
}

#[test]
fn imported_references_are_judged_when_bitcoin_is_read() {
    let mut forge = forge();
    let mut blocks = forge.extend_by(2).unwrap();
    let earlier = forge.clone();
    let [made_up, real] = [("x", 1), ("b", 2)].map(|(name, n)| BitcoinRef {
        height: START.height + n,
        hash: bitcoin_block(name, 0, &[]).hash,
    });
    for reference in [made_up, real] {
        forge.bitcoin = Some(reference);
        blocks.extend(forge.extend_by(2).unwrap());
    }
    let mut node = Node::new(&forge);
    node.chain.set_feed(Feed::Offline);
    node.add(&blocks);
    let mut node = node.restart();
    node.assert_follows(&forge);

    node.reorg_bitcoin(START, &[bitcoin_block("a", 0, &[]), bitcoin_block("b", 0, &[])]);
    node.assert_follows(&earlier);
}
