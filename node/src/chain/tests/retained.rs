//! Serving the committed states while the tip moves on.

use std::collections::BTreeSet;

use pulsar_consensus::{Bucket, BucketCheck};
use rand::prelude::*;
use rand_pcg::Pcg64;

use super::history::History;
use super::*;

/// The node serves the state that its block at `height` commits to, a few records at a time.
#[track_caller]
fn assert_serves(node: &Node, height: u64, page: usize) {
    let (chain, committing) = (&node.chain, node.chain.active_at(height).unwrap().unwrap().id);
    let manifest = chain.manifest(committing).unwrap().unwrap();
    assert_eq!(manifest.root(), chain.store().commitment(height).unwrap().state);
    let state = chain.committed_state(committing).unwrap().unwrap();
    let at_tip = BTreeSet::from_iter(rows(node, Table::State).iter().map(|row| Bucket::of(&row.0)));
    for (bucket, summary) in manifest.buckets() {
        if summary.records == 0 && !at_tip.contains(&bucket) {
            continue;
        }
        let (mut check, mut room) = (BucketCheck::new(bucket, summary), 0);
        while room == 0 {
            room = page;
            let after = check.last_key().to_vec();
            let take = |(key, value): (Vec<u8>, Vec<u8>)| {
                check.add(&key, &value).unwrap();
                room -= 1;
                room > 0
            };
            state.read_bucket(bucket, &after, take).unwrap();
        }
        assert!(check.finish().is_ok(), "{bucket:?} of block {height}");
    }
}

#[test]
fn the_last_two_committed_states_are_served_through_reorgs_however_far_their_layers_are_filled() {
    let rng = &mut Pcg64::seed_from_u64(0);
    let mut history = History::upgraded(1, 1).grown(20);
    let mut node = history.node();
    while history.forge.tip.height < 95 {
        // Seven blocks that then lose, so that every commitment is undone once.
        node.add(History { gap: 15, ..history.clone() }.grow(7));
        let newest = history.forge.network.last_commitment(node.chain.tip().height).unwrap();
        (0..rng.gen_range(0..8)).for_each(|_| node.chain.retain_states().unwrap());
        assert_serves(&node, newest, 50);

        node.add(history.grow(7));
        node.validate_rivals();
        node.assert_follows(&history.forge);
        if rng.gen_bool(0.5) {
            node.chain.retain_states().unwrap();
        } else {
            node = node.restart();
        }
        assert_serves(&node, newest, 2);
        assert_serves(&node, newest.saturating_sub(30).max(1), 50);
    }

    // Older states are gone, with their rows.
    (0..30).for_each(|_| node.chain.retain_states().unwrap());
    assert_eq!(node.chain.manifest(history.blocks[30].id()), Ok(None));
    let bases = rows(&node, Table::Retained).into_iter().map(|(key, _)| key[..32].to_vec());
    let kept = [60, 90].map(|height| history.blocks[height - 1].id().0.to_vec());
    assert_eq!(BTreeSet::from_iter(bases), BTreeSet::from(kept));
    assert_serves(&node, 61, 50);
}
