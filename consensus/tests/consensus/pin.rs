//! `ForkChoice` against section 8 taken word for word, on random trees.

use pulsar_consensus::*;
use rand::prelude::*;
use rand_chacha::ChaCha8Rng;

use crate::tree::*;

/// The pin that results from starting at `start`.
fn literal_pin(tree: &Tree, start: usize) -> usize {
    let mut by_slot = tree.selectable();
    let counting =
        tree.checkpoints.iter().filter_map(|ConfirmedCheckpoint { checkpoint, bitcoin_time }| {
            by_slot.iter().copied().find(|&n| {
                let BlockIndexEntry { id, height, slot, .. } = tree.entries[n];
                (id, height) == (checkpoint.block, checkpoint.height)
                    && slot <= bitcoin_time + 7_200
            })
        });
    let counting: Vec<_> = counting.collect();
    by_slot
        .sort_by_key(|&n| (tree.entries[n].slot, tree.entries[n].vrf_output, tree.entries[n].id));

    let mut pin = start;
    for block in counting.into_iter().chain(by_slot) {
        let height = tree.entries[block].height.saturating_sub(tree.network.parameters().max_reorg);
        let proposal = tree.chain(block)[height as usize];
        if tree.descends(proposal, pin) {
            pin = proposal;
        }
    }
    pin
}

/// The tip, the alarm and the excluded rivals.
fn literal(tree: &Tree, node: Node, hard_checkpoint: usize) -> (usize, bool, Vec<usize>) {
    let active = tree.chain(node.tip);
    let [last_final, last_firm] = [node.final_height, node.firm_height].map(|h| active[h as usize]);
    let mut pin = literal_pin(tree, hard_checkpoint);
    let alarm = active.contains(&hard_checkpoint)
        && !tree.descends(pin, last_firm)
        && !tree.descends(last_firm, pin);
    if alarm {
        pin = literal_pin(tree, last_firm);
    }
    let root = if tree.descends(last_final, pin) { last_final } else { pin };
    let candidates = tree.selectable().into_iter().filter(|&n| tree.descends(n, root));
    let best = candidates
        .max_by_key(|&n| (tree.entries[n].trust, std::cmp::Reverse(tree.entries[n].vrf_output)));
    let excluded = tree.rivals(node.tip).into_iter().filter(|&n| !tree.descends(n, pin));
    (best.unwrap(), alarm, excluded.collect())
}

fn random_tree(mut tree: Tree, rng: &mut impl Rng) -> Tree {
    for _ in 0..rng.gen_range(1..8) {
        let gaps: Vec<u64> = (0..rng.gen_range(1..9)).map(|_| rng.gen_range(1..4)).collect();
        tree.grow(rng.gen_range(0..tree.entries.len()), &gaps);
    }
    for _ in 0..rng.gen_range(0..5) {
        let posted = tree.post_checkpoint(rng.gen_range(0..tree.entries.len()));
        match rng.gen_range(0..8) {
            0 => posted.checkpoint.height += 1,
            1 => posted.bitcoin_time -= 7_200,
            2 => posted.bitcoin_time -= 7_201,
            _ => {}
        }
    }
    tree
}

#[test]
fn fork_choice_agrees_with_the_literal_rule() {
    let bare =
        [1, 2, 3, 4].map(|max_reorg| Tree::new(Parameters { max_reorg, ..Parameters::regtest() }));
    let (mut alarms, mut deep_reorgs, mut stamps_mattered) = (0, 0, 0);
    for seed in 0..20_000 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut tree = random_tree(bare.choose(rng).unwrap().clone(), rng);
        let hard_checkpoint =
            if rng.gen_bool(0.2) { rng.gen_range(1..tree.entries.len()) } else { 0 };
        if hard_checkpoint > 0 {
            tree.hard_checkpoint(hard_checkpoint);
        }
        let mut node = tree.newcomer(*tree.selectable().choose(rng).unwrap());
        if rng.gen_bool(0.2) {
            node.final_height = rng.gen_range(node.final_height..=tree.entries[node.tip].height);
        }
        node.firm_height = rng.gen_range(0..=node.final_height);

        let Outcome { tip, alarm, excluded, relies_on } = tree.decide(node);
        assert_eq!((tip, alarm, excluded), literal(&tree, node, hard_checkpoint), "seed {seed}");

        // Were every block invalid that the verdict does not rely on, it would be the same.
        // So it would be if only some of them were.
        let needed: Vec<_> = relies_on.into_iter().chain([tip, node.tip]).collect();
        let some = (0..tree.entries.len()).choose_multiple(rng, 3);
        for also_valid in [Vec::new(), some] {
            let pruned = tree.only([needed.clone(), also_valid].concat());
            let (same_tip, same_alarm, _) = literal(&pruned, node, hard_checkpoint);
            assert_eq!((same_tip, same_alarm), (tip, alarm), "seed {seed}");
        }

        alarms += u32::from(alarm);
        let last_final = tree.chain(node.tip)[node.final_height as usize];
        deep_reorgs += u32::from(!tree.descends(tip, last_final));
        tree.checkpoints.clear();
        stamps_mattered += u32::from(tree.decide(node).tip != tip);
    }
    assert!(alarms > 200 && deep_reorgs > 200 && stamps_mattered > 200);
}
