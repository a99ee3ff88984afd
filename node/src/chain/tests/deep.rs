//! Branches that are too far from the tip for one step.

use std::cmp::Reverse;

use pulsar_consensus::{BlockId, Violation};
use rand::prelude::*;
use rand_pcg::Pcg64;

use super::history::History;
use super::*;
use crate::chain::ResolvedCheckpoint;
use crate::state::NodeState;

#[test]
fn the_active_chain_grows_and_reorganises_while_a_rival_is_validated() {
    let (mut old, new) = (History::sparse(20), History::dense(60));
    let mut node = old.node();
    node.mine(bitcoin_block("a", new.forge.tip.slot, &[checkpoint(&new.blocks[29])]));
    node.add(&new.blocks);
    // Each of these blocks spends a coin that the rival has yet to spend.
    for _ in 0..12 {
        let mut stale = History { gap: 40, ..old.clone() };
        node.add(stale.grow(1));
        node.chain.validate_rivals(node.now).unwrap();
        assert_eq!(node.add(old.grow(1)).disconnected, 1);
        node.assert_follows(&old.forge);
        assert_eq!(node.chain.unresolved_checkpoints().count(), 1);
    }
    node.validate_rivals();
    node.assert_follows(&new.forge);
    node.assert_stores_the_chain_of(&new.node());
    assert_eq!(node.chain.unresolved_checkpoints().count(), 0);
}

#[test]
fn an_ordinary_reorg_does_not_wait_for_a_rival_history() {
    let mut recent = History::sparse(100);
    let old = History { gap: 40, ..recent.clone() }.grown(6);
    let mut node = old.node();
    node.add(&History::dense(10).counterfeit().grown(1).blocks);
    node.add(recent.grow(7));
    node.assert_follows(&old.forge);
    (0..6).for_each(|_| drop(node.chain.validate_rivals(node.now).unwrap()));
    node.assert_follows(&recent.forge);
    assert!(node.chain.has_rivals());
}

#[test]
fn the_valid_part_of_a_rival_wins_if_it_is_the_best_chain() {
    let valid = History::dense(20);
    let forged = valid.clone().counterfeit().grown(20);
    let mut node = History::sparse(30).node();
    node.add(&forged.blocks);
    node.validate_rivals();
    node.assert_follows(&valid.forge);

    // To send it again costs no second replay.
    let (results, _) = node.offer(&forged.blocks[20..]);
    let violation = Violation::MissingInput(forged.blocks[20].body.transactions[0].body.inputs[0]);
    assert_eq!(results, vec![Err(Refusal::Invalid(violation)); 20]);
    assert!(!node.chain.has_rivals());
}

#[test]
fn a_rival_that_keeps_growing_is_taken_all_the_same() {
    let mut new = History::dense(15);
    let mut node = History::sparse(20).node();
    node.add(&new.blocks);
    for _ in 0..15 {
        node.add(new.grow(5));
        node.chain.validate_rivals(node.now).unwrap();
    }
    node.assert_follows(&new.forge);
}

#[test]
fn a_flood_of_stale_blocks_does_not_evict_a_rival_that_is_being_validated() {
    let (mut stale, new) = (History::new(1).forge, History::dense(15));
    let mut node = History::sparse(20).node();
    node.add(&new.blocks);
    for gap in 1..=130 {
        stale.earliest_slot = stale.tip.slot + 1_000 * gap;
        node.add(&stale.clone().extend_by(1).unwrap());
    }
    node.validate_rivals();
    node.assert_follows(&new.forge);
}

#[test]
fn small_steps_end_where_one_large_step_does() {
    let mut deep_switches = 0;
    for seed in 0..10 {
        let rng = &mut Pcg64::seed_from_u64(seed);
        let mut histories = vec![History::new(1)];
        let [mut small, mut large] =
            [SMALL_STEP, STEP_BYTES].map(|step| Node::with_steps(&histories[0].forge, step));
        for round in 0..20 {
            let mut history = histories.choose(rng).unwrap().clone();
            history.gap = rng.gen_range(1..20);
            if rng.gen_bool(0.15) {
                history = history.grown(rng.gen_range(0..12)).counterfeit();
            }
            history.grow(rng.gen_range(1..12));
            let named = checkpoint(history.blocks.choose(rng).unwrap());
            let anchor = bitcoin_block(&round.to_string(), history.forge.tip.slot, &[named]);
            let (is_anchored, restarts) = (rng.gen_bool(0.3), rng.gen_bool(0.2));

            let final_block = large.chain.active_at(large.chain.final_height()).unwrap().unwrap();
            for node in [&mut small, &mut large] {
                if is_anchored {
                    node.mine(anchor.clone());
                    node.validate_rivals();
                }
                node.offer(&history.blocks);
            }
            if restarts {
                small = small.restart();
            }
            small.validate_rivals();
            assert_eq!(small.chain.tip(), large.chain.tip(), "seed {seed}, round {round}");
            assert_index_matches_a_scan(&small.chain);
            deep_switches += u32::from(large.chain.find_active(final_block.id).unwrap().is_none());
            histories.push(history);
        }
        small.assert_stores_the_chain_of(&large);
    }
    assert!(deep_switches > 0);
}

/// The index of checkpoints finds what a scan of them all finds.
#[track_caller]
fn assert_index_matches_a_scan(chain: &Chain) {
    let named = |resolved: ResolvedCheckpoint| resolved.posted.confirmed.checkpoint;
    let vouches = |resolved: &ResolvedCheckpoint| {
        resolved.entry.is_some_and(|entry| resolved.posted.confirmed.vouches_for(&entry))
    };
    let mut active: Vec<_> = chain.checkpoints().filter(|c| c.active && vouches(c)).collect();
    active.sort_by_key(|resolved| Reverse(named(*resolved).height));
    let place = |resolved: ResolvedCheckpoint| (resolved.posted.block, named(resolved));
    assert_eq!(
        Vec::from_iter(chain.active_checkpoints().map(place)),
        Vec::from_iter(active.into_iter().map(place))
    );
    let off_chain = chain.checkpoints().filter(|c| chain.find_active(named(*c).block) == Ok(None));
    assert_eq!(chain.checkpoints.off_active_chain().count(), off_chain.count());
}

#[test]
fn the_index_of_checkpoints_follows_a_bitcoin_reorg() {
    let history = History::dense(3);
    let mut node = history.node();
    let [first, second, third] = [0, 1, 2].map(|index| checkpoint(&history.blocks[index]));
    let (time, unknown) = (history.forge.tip.slot, Checkpoint { block: BlockId::ZERO, ..first });
    let base = node.mine(bitcoin_block("a", time, &[first]));
    node.mine(bitcoin_block("b", time, &[third, unknown, first]));
    assert_index_matches_a_scan(&node.chain);
    assert_eq!(node.chain.active_checkpoints().count(), 3);
    node.reorg_bitcoin(base, &[bitcoin_block("c", time, &[second, second])]);
    assert_index_matches_a_scan(&node.chain);
    assert_eq!(node.chain.active_checkpoints().next().unwrap().entry.unwrap().height, 2);
}

fn validate_rivals(node: &mut NodeState, now: u64) {
    while node.chain.has_rivals() {
        node.validate_rivals(now).unwrap();
    }
}

#[test]
fn the_mempool_takes_back_the_oldest_payments_that_the_new_chain_lacks_up_to_a_bound() {
    let old = History::sparse(100);
    let mut new = History::new(1).forge;
    let again = old.blocks[..50].iter().map(|block| block.body.transactions.clone());
    let blocks: Vec<_> = again.map(|payments| new.extend(payments).unwrap().block).collect();
    for (mempool_bytes, is_room) in [(1_000_000, true), (20_000, false)] {
        let (mut node, now) = old.node_state(mempool_bytes);
        node.add_blocks(blocks.clone(), now).unwrap();
        validate_rivals(&mut node, now);
        assert_eq!(node.chain.tip(), new.tip);
        let holds =
            |index: usize| old.blocks[index].txids().any(|id| node.mempool.get(id).is_some());
        assert_eq!([49, 50, 99].map(holds), [false, true, is_room]);
        assert_eq!(
            node.chain.store().scan(Table::DisconnectedBlocks, &[], &[]).unwrap().count(),
            0
        );
    }
}

#[test]
fn the_mempool_drops_what_an_early_step_confirmed() {
    let mut history = History::new(1);
    let (mut node, now) = history.node_state(1_000_000);
    let a = bitcoin_block("a", 0, &[]);
    history.forge.bitcoin = Some(BitcoinRef { height: START.height + 1, hash: a.hash });
    node.add_blocks(history.grow(20).to_vec(), now).unwrap();
    node.submit(history.blocks[0].body.transactions.clone()).unwrap();
    assert_eq!(node.mempool.len(), 2);

    node.update_bitcoin(START, &[a], now).unwrap();
    assert_eq!((node.chain.tip(), node.mempool.len()), (history.forge.tip, 0));
}

#[test]
fn a_switch_hands_back_only_the_blocks_of_its_last_step() {
    let mut node = History::sparse(30).node();
    node.add(&History::dense(40).blocks);
    let mut last = ChainUpdate::default();
    while node.chain.has_rivals() {
        last = node.chain.validate_rivals(node.now).unwrap();
    }
    assert_eq!((last.disconnected, last.has_earlier_steps), (30, true));
    assert!((1..=3).contains(&last.connected.len()));
}
