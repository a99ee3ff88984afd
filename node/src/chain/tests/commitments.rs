//! The bucket sums from which an epoch's first block is checked, and scheduling edition 2.

use pulsar_consensus::{BucketSums, Ceiling, Key, Manifest, OutPoint, StateView, TxId, encode};
use rand::prelude::*;
use rand_pcg::Pcg64;

use super::history::History;
use super::*;
use crate::fixtures::{COINS, coin, split};
use crate::store::Batch;

#[track_caller]
fn assert_sums_are_fresh(node: &Node) {
    let store = node.chain.store();
    let [stored, fresh] = [store.bucket_sums(), store.fresh_sums()].map(Result::unwrap);
    assert!(Manifest::new(&stored) == Manifest::new(&fresh));
    assert_eq!(store.summed_tip(), Ok(Some(node.chain.tip().id)));
}

#[test]
fn stored_sums_equal_fresh_ones_after_any_reorg() {
    let mut undone_commitments = 0;
    for seed in 0..3 {
        let rng = &mut Pcg64::seed_from_u64(seed);
        let start = History::upgraded(20, [1, 26, 31][seed as usize]).grown(26);
        let mut node = start.clone().grown(6).node();
        let mut histories = vec![start];
        for _ in 0..8 {
            let mut history = histories.choose(rng).unwrap().clone();
            history.gap = rng.gen_range(1..10);
            if rng.gen_bool(0.15) {
                history = history.counterfeit();
            }
            history.grow(rng.gen_range(3..12));
            let committing = node.chain.active_at(31).unwrap();
            node.offer(&history.blocks);
            if rng.gen_bool(0.3) {
                node = node.restart();
            }
            node.validate_rivals();
            assert_sums_are_fresh(&node);
            undone_commitments += usize::from(
                committing.is_some() && committing != node.chain.active_at(31).unwrap(),
            );
            histories.push(history);
        }
    }
    assert!(undone_commitments >= 3, "{undone_commitments}");
}

#[test]
fn a_deep_rival_is_validated_across_commitments_while_the_tip_moves_and_reorganises() {
    for (upgrade, restarts) in [(1, false), (20, true)] {
        let mut old = History::upgraded(15, upgrade).grown(25);
        let new = History::upgraded(1, upgrade).grown(70);
        let mut node = old.node();
        node.add(&new.blocks);
        for round in 0..12 {
            let mut stale = History { gap: 40, ..old.clone() };
            node.add(stale.grow(1));
            node.chain.validate_rivals(node.now).unwrap();
            assert_eq!(node.add(old.grow(1)).disconnected, 1);
            node.chain.validate_rivals(node.now).unwrap();
            if node.chain.tip() != old.forge.tip {
                assert!(round > 6, "the tip had no time to pass block 31");
                break;
            }
            assert_sums_are_fresh(&node);
            if restarts && round == 3 {
                node = node.restart();
            }
        }
        node.validate_rivals();
        node.assert_follows(&new.forge);
        assert_sums_are_fresh(&node);
        let fresh = new.node();
        node.assert_stores_the_chain_of(&fresh);
        for table in [Table::Commitments, Table::Manifests, Table::Buckets] {
            assert!(rows(&node, table) == rows(&fresh, table), "{table:?}");
        }
    }
}

#[test]
fn a_deep_rival_with_a_false_commitment_counts_only_up_to_it() {
    let valid = History::upgraded(1, 1).grown(30);
    let mut forged = valid.clone();
    let (outpoint, output) = coin(&forged.forge.network, COINS);
    let counterfeit = Key::Output(OutPoint { txid: TxId([7; 32]), ..outpoint });
    forged.forge.state.0.insert(counterfeit, Some(encode(&output)));
    let mut node = History::upgraded(15, 1).grown(35).node();
    node.add(&forged.grown(10).blocks);
    node.validate_rivals();
    node.assert_follows(&valid.forge);
    assert_sums_are_fresh(&node);
}

#[test]
fn edition_2_can_be_scheduled_on_an_old_store_and_be_put_off_before_its_height() {
    let (old, history) = (History::dense(20), History::upgraded(1, 28).grown(35));
    let mut node = Node::new(&old.forge);
    node.add(&old.blocks[..10]);
    assert_eq!(rows(&node, Table::Buckets), []);
    let mut node = node.restart_with(History::upgraded(1, 15).forge.network);
    assert_sums_are_fresh(&node);

    // Without the entry the sums fall behind, and some buckets are emptied.
    node = node.restart_with(old.forge.network.clone());
    node.add(&old.blocks[10..]);
    node = node.restart_with(history.forge.network.clone());
    assert_sums_are_fresh(&node);
    node.add(&history.blocks[20..]);
    node.assert_follows(&history.forge);
}

#[test]
fn an_upgrade_or_its_ceiling_cannot_change_behind_the_tip() {
    let history = History::upgraded(1, 10).grown(12);
    let mut definition = history.forge.network.definition().clone();
    definition.ceilings.insert(10, Ceiling::Off);
    let without_ceiling = Network::define(definition).unwrap();

    let mut node = Node::new(&history.forge);
    node.add(&history.blocks[..9]);
    node = node.restart_with(without_ceiling.clone()).restart_with(history.forge.network.clone());
    node.add(&history.blocks[9..]);
    let Node { env, chain, now } = node;
    drop(chain);
    let moved = [9, 11].map(|height| History::upgraded(1, height).forge.network);
    for network in [without_ceiling, History::new(1).forge.network].into_iter().chain(moved) {
        let store = Store::open_in(&env, Path::new("/chain"), &network).unwrap();
        let error = Chain::open(store, network, now).err().unwrap();
        assert!(error.0.contains("does not follow the `upgrades`"), "{error}");
    }
    Node::open(env, history.forge.network.clone(), STEP_BYTES, now).assert_follows(&history.forge);
}

#[test]
fn the_first_block_of_an_epoch_reads_no_more_of_a_larger_state() {
    let [small, large] = [1, 5_000].map(|outputs| {
        let mut forge = History::upgraded(1, 1).forge;
        let (payment, (outpoint, _)) =
            split(&forge.network, &coin(&forge.network, COINS), outputs, 0);
        let mut node = Node::new(&forge);
        node.add(&[forge.extend(vec![payment]).unwrap().block]);
        node.add(&forge.extend_by(29).unwrap());
        // Scans are not counted. But one that hashed the state would miss this row.
        let mut batch = Batch::default();
        batch.delete(Table::State, &Key::Output(outpoint));
        node.chain.update_store(|store| store.write(batch)).unwrap();

        let committed = Manifest::new(&BucketSums::of_memory(&forge.state));
        node.chain.store().probe().take_usage();
        node.add(&forge.extend_by(1).unwrap());
        let usage = node.chain.store().probe().take_usage();
        assert!(node.chain.store().manifest(31) == Ok(Some(committed)));
        (usage.reads, usage.writes)
    });
    assert_eq!(small, large);
}
