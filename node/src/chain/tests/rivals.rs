//! Forgeries and time must not cost a true branch its turn while it awaits validation.

use super::history::History;
use super::*;
use crate::notices::alarms;

#[test]
fn a_stream_of_forgeries_with_more_trust_does_not_starve_a_true_branch() {
    for shared in [0, 1] {
        let base = History::sparse(20);
        let old = History { gap: 60, ..base.clone() }.grown(5);
        let honest = base.clone().grown(6);
        let mut node = old.node();
        let mut forgeries = (1..).map(|fee| {
            let mut history = History { gap: 1, ..base.clone().grown(shared) }.counterfeit();
            history.fee += fee;
            history.grown(7).blocks
        });
        forgeries.by_ref().take(2).for_each(|blocks| drop(node.offer(&blocks)));
        node.add(&honest.blocks);
        for _ in 0..20 {
            if finds_invalid(&mut node) {
                node.offer(&forgeries.next().unwrap());
            }
        }
        node.assert_follows(&honest.forge);
    }
}

/// Takes one step of background validation, and returns whether it found an invalid block.
fn finds_invalid(node: &mut Node) -> bool {
    let before = node.chain.invalid_count();
    node.chain.validate_rivals(node.now).unwrap();
    node.chain.invalid_count() > before
}

/// A node that has seen block 20 of its chain live, one second before that block turns firm.
fn nearly_firm(history: &History) -> Node {
    let mut node = Node::with_steps(&history.forge, SMALL_STEP);
    node.add(&history.blocks[..19]);
    node.chain.add_blocks(history.blocks[19..20].to_vec(), history.blocks[19].header.slot).unwrap();
    node.add(&history.blocks[20..]);
    node.now = history.blocks[19].header.slot + MAX_REORG * 3 - 1;
    node.chain.tick(node.now).unwrap();
    assert_eq!((node.chain.final_height(), node.chain.firm_height()), (20, 0));
    node
}

#[test]
fn a_history_that_came_before_a_block_was_firm_still_replaces_it_after_a_restart() {
    let (old, new) = (History::sparse(30), History::dense(15));
    let mut node = nearly_firm(&old);
    node.add(&new.blocks);
    node.now += 1_000;
    node.chain.tick(node.now).unwrap();
    let mut node = node.restart();
    node.validate_rivals();
    node.assert_follows(&new.forge);
    assert!(!node.chain.pin_conflict());
}

#[test]
fn a_forgery_that_branches_off_a_pending_history_does_not_cost_it_its_time() {
    let (old, shared) = (History::sparse(30), History::dense(10));
    let new = History { gap: 20, ..shared.clone() }.grown(5);
    // Its first block comes after the true one, which therefore proposes. Then it gains more trust.
    let late = History { gap: 50, ..shared }.counterfeit().grown(1);
    let forgery = History { gap: 1, ..late }.grown(9);
    let mut node = nearly_firm(&old);
    node.add(&new.blocks);
    node.now += 1_000;
    node.add(&forgery.blocks[10..]);
    node.chain.tick(node.now).unwrap();
    assert_eq!(node.chain.firm_height(), 0);
    node.validate_rivals();
    node.assert_follows(&new.forge);
    assert!(!node.chain.pin_conflict());
}

#[test]
fn an_unproven_history_that_forks_below_the_firm_block_raises_no_alarm() {
    let forgery = History::new(1).counterfeit().grown(11);
    let mut node = nearly_firm(&History::sparse(30));
    node.now += 1_000;
    node.mine(bitcoin_block("a", forgery.forge.tip.slot, &[checkpoint(&forgery.blocks[10])]));
    node.add(&forgery.blocks);
    assert_eq!(node.chain.firm_height(), 20);
    assert_eq!(node.chain.pending_history().map(|history| history.fork), Some(0));
    assert_eq!(alarms(&node.chain), []);
}

#[test]
fn only_the_forgeries_that_came_in_time_hold_off_firmness() {
    let forgery = |fee| History { fee, ..History::new(1) }.counterfeit().grown(11).blocks;
    let mut node = nearly_firm(&History::sparse(30));
    node.add(&forgery(1_000));
    node.now += 1_000;
    node.add(&forgery(2_000));
    assert_eq!(node.chain.firm_height(), 0);
    while !finds_invalid(&mut node) {}
    node.chain.tick(node.now).unwrap();
    assert!(node.chain.has_rivals());
    assert_eq!(node.chain.firm_height(), 20);
}

#[test]
fn a_pending_history_raises_an_alarm_only_once_a_checkpoint_favours_it() {
    let new = History::dense(15);
    let mut node = History::sparse(30).node();
    let report = |node: &Node| {
        let kinds: Vec<_> = alarms(&node.chain).into_iter().map(|alarm| alarm.kind).collect();
        (node.chain.pending_history().map(|history| history.fork), kinds)
    };
    node.add(&new.blocks);
    node.mine(bitcoin_block("a", new.forge.tip.slot, &[checkpoint(&new.blocks[9])]));
    assert_eq!(report(&node), (Some(0), vec![]));
    node.mine(bitcoin_block("b", new.forge.tip.slot, &[checkpoint(&new.blocks[10])]));
    assert_eq!(report(&node), (Some(0), vec!["checkpointed_history_pending".to_owned()]));
    node.validate_rivals();
    assert_eq!(report(&node), (None, vec![]));
}

#[test]
fn a_strangers_branch_under_validation_is_evicted_before_that_of_a_chosen_peer() {
    let (mut stale, chosen) = (History::new(1).forge, History::new(40).grown(5));
    let mut node = History::sparse(20).node();
    node.add(&chosen.blocks);
    let mut protected = std::collections::HashSet::from([chosen.forge.tip.id]);
    for gap in 1..128 {
        stale.earliest_slot = stale.tip.slot + 1_000 * gap;
        let block = stale.clone().extend_by(1).unwrap();
        node.add(&block);
        protected.insert(block[0].id());
    }
    node.chain.protect_from_eviction(protected);
    let (results, _) = node.offer(&History::new(1).counterfeit().grown(11).blocks);
    assert_eq!(results, vec![Err(Refusal::NotKept); 11]);
    assert!(node.chain.holds(chosen.forge.tip.id).unwrap());
}
