//! Trust, finality and checkpoints, case by case.

use pulsar_consensus::*;

use crate::tree::*;

fn tree() -> Tree {
    Tree::new(Parameters::default())
}

fn winner(tree: &Tree, tip: usize) -> usize {
    tree.decide(tree.newcomer(tip)).tip
}

#[test]
fn trust_is_within_its_tolerance_of_the_real_value_and_never_rises_with_the_gap() {
    for alpha in [1, 10_000_000, 400_000_000, 3_000_000_000] {
        let mut previous = u64::MAX;
        for gap in (0..5_000).chain((13..64).map(|bits| 1 << bits)) {
            let trust = block_trust(Ratio(alpha), gap);
            let real = 1e18 * (-(alpha as f64) / 1e9 * gap as f64).exp();
            assert!((trust as f64 - real).abs() <= 1.0 + real * 1e-13, "α {alpha}, gap {gap}");
            assert!((1..=previous).contains(&trust));
            previous = trust;
        }
    }
    assert_eq!(block_trust(Ratio(u64::MAX), u64::MAX), 1);
    assert_eq!(block_trust(Ratio::ZERO, u64::MAX), 10_u64.pow(18));
}

#[test]
fn figure_1_the_denser_chain_wins_even_with_fewer_blocks() {
    for (alpha, dense_wins) in [(Parameters::default().alpha, true), (Ratio::ZERO, false)] {
        let mut tree = Tree::new(Parameters { alpha, ..Parameters::default() });
        let fork = tree.grow(0, &[120; 3]);
        let (sparse, dense) = (tree.grow(fork, &[200; 5]), tree.grow(fork, &[60; 4]));
        let expected = if dense_wins { dense } else { sparse };
        assert_eq!([winner(&tree, sparse), winner(&tree, dense)], [expected; 2]);
    }
}

#[test]
fn figure_2_the_denser_chain_wins_past_a_shared_checkpoint() {
    let mut tree = tree();
    let fork = tree.grow(0, &[120; 3]);
    tree.hard_checkpoint(fork);
    let (a, b) = (tree.grow(fork, &[100; 4]), tree.grow(fork, &[100, 200, 100]));
    assert_eq!([winner(&tree, a), winner(&tree, b)], [a; 2]);
    let filled = tree.grow(b, &[10]);
    assert_eq!(winner(&tree, a), filled);
}

#[test]
fn figure_3_the_denser_chain_loses_when_it_ignores_a_checkpoint() {
    let mut tree = tree();
    let fork = tree.grow(0, &[120; 3]);
    let (a, b) = (tree.grow(fork, &[200; 4]), tree.grow(fork, &[10; 6]));
    assert_eq!(winner(&tree, a), b);

    // What is left of B ends just below the checkpoint, and still has the more trust.
    tree.hard_checkpoint(tree.chain(a)[6]);
    let rest_of_b = tree.chain(b)[5];
    assert!(tree.entries[rest_of_b].outranks(&tree.entries[a]));
    assert_eq!([winner(&tree, a), winner(&tree, rest_of_b)], [a; 2]);
}

#[test]
fn a_tie_goes_to_the_lower_vrf_output_and_then_to_the_first_seen() {
    let mut tree = tree();
    let [a, b, c] = [(); 3].map(|()| tree.grow(0, &[120]));
    for (block, byte) in [(a, 2), (b, 1), (c, 1)] {
        tree.entries[block].vrf_output = VrfOutput([byte; 32]);
    }
    assert_eq!([a, b, c].map(|tip| winner(&tree, tip)), [b, b, c]);
}

/// A chain that stands `depth` blocks above a fork, and a rival with more trust.
fn reorg(depth: usize, rival_gaps: &[u64]) -> (Tree, usize, usize) {
    let mut tree = tree();
    let fork = tree.grow(0, &[120; 10]);
    let (active, rival) = (tree.grow(fork, &vec![120; depth]), tree.grow(fork, rival_gaps));
    assert!(tree.entries[rival].outranks(&tree.entries[active]));
    (tree, active, rival)
}

#[test]
fn a_reorg_of_1000_blocks_works_and_one_of_1001_does_not() {
    for rival_gaps in [&[60; 700][..], &[121; 1_100]] {
        let (tree, active, rival) = reorg(1_000, rival_gaps);
        assert_eq!(tree.decide(tree.veteran(active)).tip, rival);

        let (tree, active, rival) = reorg(1_001, rival_gaps);
        for node in [tree.veteran(active), tree.newcomer(active)] {
            let Outcome { tip, alarm, excluded, .. } = tree.decide(node);
            assert_eq!((tip, alarm, excluded), (active, false, vec![rival]));
        }
    }
}

#[test]
fn provisional_history_yields_to_the_pin_and_firm_history_raises_an_alarm() {
    let (tree, active, rival) = reorg(1_001, &[119; 1_001]);
    let outcome = tree.decide(tree.newcomer(active));
    assert_eq!((outcome.tip, outcome.alarm, outcome.relies_on), (rival, false, vec![rival]));
    let outcome = tree.decide(tree.veteran(active));
    assert_eq!((outcome.tip, outcome.alarm, outcome.relies_on), (active, true, vec![rival]));
}

#[test]
fn a_hard_checkpoint_overrules_firm_history() {
    let (mut tree, active, rival) = reorg(1_001, &[121; 1_100]);
    tree.hard_checkpoint(rival);
    let outcome = tree.decide(tree.veteran(active));
    assert_eq!((outcome.tip, outcome.alarm), (rival, false));
}

#[test]
fn the_first_checkpoint_on_bitcoin_defeats_a_denser_forgery() {
    let (mut tree, honest, forged) = reorg(1_200, &[30; 1_500]);
    assert_eq!(winner(&tree, honest), forged);
    tree.post_checkpoint(honest);
    tree.post_checkpoint(forged);
    assert_eq!([winner(&tree, honest), winner(&tree, forged)], [honest; 2]);
}

#[test]
fn a_checkpoint_decides_nothing_inside_the_window() {
    let (mut tree, active, rival) = reorg(1_000, &[60; 700]);
    tree.post_checkpoint(active);
    assert_eq!(winner(&tree, active), rival);
}

#[test]
fn junk_and_future_dated_checkpoints_do_not_count() {
    let (mut tree, honest, forged) = reorg(1_200, &[30; 1_500]);
    tree.post_checkpoint(forged).checkpoint.height -= 1;
    tree.post_checkpoint(forged).checkpoint.height = u64::MAX;
    tree.post_checkpoint(forged).checkpoint.block = BlockId::ZERO;
    tree.post_checkpoint(forged).bitcoin_time -= 2 * 60 * 60 + 1;
    tree.post_checkpoint(honest);
    assert_eq!(winner(&tree, forged), honest);
    tree.checkpoints[3].bitcoin_time += 1;
    assert_eq!(winner(&tree, honest), forged);
}

#[test]
fn a_chain_that_bitcoin_shortened_keeps_its_final_height() {
    let (tree, active, rival) = reorg(500, &[60; 700]);
    let decide = |final_height| tree.decide(Node { tip: active, final_height, firm_height: 0 }).tip;
    assert_eq!([decide(10), decide(11)], [rival, active]);
}

#[test]
fn a_final_block_that_bitcoin_suspended_is_not_replaced_by_trust() {
    let mut tree = tree();
    let last_selectable = tree.grow(0, &[120; 10]);
    let rewound_elsewhere = tree.grow(last_selectable, &[120; 5]);
    for firm_height in [0, 11] {
        let outcome = tree.decide(Node { tip: last_selectable, final_height: 11, firm_height });
        assert_eq!((outcome.tip, outcome.alarm), (last_selectable, false));
        assert!(!outcome.excluded.contains(&rewound_elsewhere), "a rewind will want this branch");
    }
}

#[test]
fn a_proposal_on_the_active_chain_needs_its_side_block_only_if_it_comes_first_in_a_race() {
    let mut tree = tree();
    let fork = tree.grow(0, &[120; 1_000]);
    let active = tree.grow(fork, &[120; 2_000]);
    tree.grow(0, &[130]);
    let early = tree.grow(fork, &[60]);
    let decide = |tree: &Tree| {
        let Outcome { tip, relies_on, .. } = tree.decide(tree.newcomer(active));
        (tip, relies_on)
    };
    assert_eq!(decide(&tree), (active, vec![]));

    // Neither a checkpoint on it, nor a long rival that loses in any case, makes it matter.
    tree.post_checkpoint(early);
    tree.grow(0, &[121; 1_001]);
    assert_eq!(decide(&tree), (active, vec![]));

    // This rival reaches height 1,001 after the side block, but before the active chain.
    tree.grow(0, &[&[120; 1_000][..], &[90]].concat());
    assert_eq!(decide(&tree), (active, vec![early]));
}
