//! Joins among honest peers.

use pulsar_consensus::{Block, Body, Checkpoint, Evidence, decode};

use super::{HONEST, assert_joins, one_chain, world};
use crate::fixtures::{busy, spaced, upgraded};
use crate::join::Need;
use crate::net::wire::Message;

#[test]
fn a_newcomer_loads_the_newest_pinned_state_and_then_serves_it() {
    let mut forge = upgraded(1);
    let mut world = {
        let blocks = busy(&mut forge, 64);
        let mut world = world(&forge, 4);
        (1..3).for_each(|node| world.add_blocks(node, &blocks));
        world
    };
    world.dial(0, 1);
    world.dial(0, 2);
    world.assert_reaches(0, &forge);
    // Block 61 commits too, but is not below the pin yet.
    assert_eq!(world.state(0).chain.history_from(), 46);
    assert_eq!(world.nodes[1].served + world.nodes[2].served, 19);

    world.restart(0);
    world.nodes[3].sync = world.nodes[0].sync;
    world.restart(3);
    world.dial(3, 0);
    world.assert_reaches(3, &forge);

    world.run(60);
    world.add_blocks(3, &busy(&mut forge, 15));
    world.assert_reaches(0, &forge);
    assert_eq!(world.bans, []);
}

#[test]
fn a_network_that_began_in_edition_1_is_joined_from_a_hard_checkpoint() {
    let mut forge = upgraded(20);
    let blocks = busy(&mut forge, 85);
    let mut world = world(&forge, 2);
    world.add_blocks(1, &blocks);
    // The first commitment, whose state no peer keeps any more.
    let checkpoint = Checkpoint { height: 31, block: blocks[30].id() };
    world.nodes[0].network = forge.network.with_checkpoints(&[checkpoint]).unwrap();
    world.restart(0);
    world.dial(0, 1);
    world.assert_reaches(0, &forge);
    assert_eq!((world.state(0).chain.history_from(), world.nodes[1].served), (76, 10));
}

#[test]
fn a_join_ends_though_the_tip_moves_and_reorganises_all_the_while() {
    let mut forge = upgraded(1);
    let blocks = busy(&mut forge, 58);
    let mut world = world(&forge, 2);
    world.add_blocks(1, &blocks);
    world.latency = 1_000..2_000;
    world.dial(0, 1);
    while world.state(0).chain.history_from() == 1 {
        assert!(forge.tip.height < 120, "the join never ends");
        world.add_blocks(1, &spaced(&mut forge.clone(), 1, 2));
        world.run(2);
        world.add_blocks(1, &busy(&mut forge, 2));
        world.run(6);
    }
    assert!(forge.tip.height > 61, "no epoch began during the join");
    world.assert_reaches(0, &forge);
    world.assert_indexes_like(0, 1);
    assert_eq!(world.bans, []);
}

#[test]
fn without_a_hard_checkpoint_such_a_network_is_synced_in_full_and_the_node_says_why() {
    let mut forge = upgraded(20);
    let blocks = busy(&mut forge, 55);
    let mut world = world(&forge, 2);
    world.add_blocks(1, &blocks);
    assert!(world.warning(0, "snapshot_unavailable").unwrap().contains("block 31"));
    world.dial(0, 1);
    world.assert_reaches(0, &forge);
    assert_eq!(world.state(0).chain.history_from(), 1);
}

#[test]
fn the_state_comes_from_several_peers_and_each_stage_is_reported() {
    // More buckets than one peer is asked for at a time.
    let mut forge = upgraded(1);
    let blocks = busy(&mut forge, 145);
    let mut world = world(&forge, 3);
    (1..3).for_each(|node| world.add_blocks(node, &blocks));
    let sent = [1, 2].map(|peer| world.record(peer));
    world.latency = 300..310;
    world.dial(0, 1);
    world.dial(0, 2);
    let mut stages = Vec::new();
    while world.tip(0) != forge.tip.id {
        assert!(world.millis < 30_000, "the join never ends");
        stages.extend(world.protocol(0).join_progress(world.now(0)).map(|join| join.stage));
        world.tick();
    }
    stages.dedup();
    assert_eq!(stages, ["headers", "state", "blocks"]);
    world.tick();
    assert_eq!(world.protocol(0).join_progress(world.now(0)), None);
    for sent in sent {
        assert!(sent.lock().iter().any(|sent| matches!(sent, Message::Buckets(_))));
    }
}

#[test]
fn headers_are_checked_across_a_slashing() {
    let mut forge = upgraded(1);
    let mut blocks = busy(&mut forge, 20);
    let twin = forge.clone().propose(Body::default()).unwrap().header;
    blocks.extend(busy(&mut forge, 1));
    let (pool, evidence) = (twin.pool, vec![Evidence::new(twin, blocks[20].header.clone())]);
    forge.producers.retain(|producer| producer.pool != pool);
    let slashing = forge.propose(Body { transactions: Vec::new(), evidence }).unwrap();
    blocks.push(forge.connect(slashing).unwrap().block);
    blocks.extend(busy(&mut forge, 45));
    let mut world = world(&forge, 3);
    world.add_blocks(HONEST, &blocks);
    world.dial(0, HONEST);
    assert_joins(&mut world, &forge);
    assert!(world.state(0).chain.state().pool(pool).unwrap().is_none_or(|pool| pool.slashed));
}

#[test]
fn a_seed_decides_every_byte_of_a_join() {
    let [first, second] = [(); 2].map(|()| {
        let (forge, mut world) = one_chain();
        world.loss = 0.1;
        (1..3).for_each(|peer| _ = world.dial(0, peer));
        assert_joins(&mut world, &forge);
        world.trace
    });
    assert_eq!(first, second);
}

#[test]
fn blocks_that_are_validated_on_the_loaded_state_are_undone_when_bitcoin_reorganises() {
    let mut forge = upgraded(1);
    let blocks = busy(&mut forge, 52);
    let mut world = world(&forge, 3);
    let mut stale = forge.clone();
    stale.bitcoin = Some(world.mine(&[]));
    (0..3).for_each(|node| world.read_bitcoin(node));
    world.add_blocks(HONEST, &[blocks, busy(&mut stale, 4)].concat());
    // The last block is slow to come.
    world.alter(HONEST, |message| {
        if let Message::Blocks(blocks) = message {
            blocks.retain(|raw| decode::<Block>(raw).unwrap().header.height < 56);
        }
    });
    world.dial(0, HONEST);
    world.run_until(5, |world| matches!(world.state(0).join.view.need, Need::Blocks { next: 56 }));

    world.bitcoin.clear();
    forge.bitcoin = Some(world.mine_empty(2));
    (0..3).for_each(|node| world.read_bitcoin(node));
    world.add_blocks(HONEST, &spaced(&mut forge, 2, 20));
    assert_joins(&mut world, &forge);
}
