//! Sound headers that beat the true chain, and whose state or blocks never come.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{Block, decode};

use super::{HONEST, LIAR, assert_joins, world};
use crate::fixtures::{busy, spaced, upgraded};
use crate::net::tests::world::World;
use crate::net::wire::Message;

/// The liar has a denser chain of 58 blocks, which leaves the true one of 53 after `fork`.
fn outrun_from(fork: u64) -> (Forge, World) {
    let mut honest = upgraded(1);
    let shared = busy(&mut honest, fork);
    let better = [shared.clone(), busy(&mut honest.clone(), 58 - fork)].concat();
    let blocks = [shared, spaced(&mut honest, 53 - fork, 10)].concat();
    let mut world = world(&honest, 3);
    world.add_blocks(LIAR, &better);
    world.add_blocks(HONEST, &blocks);
    (honest, world)
}

/// Node 0 first goes for the liar's chain. It ends on the true one, and then keeps up with it.
#[track_caller]
fn assert_gets_past(world: &mut World, honest: &mut Forge) {
    [LIAR, HONEST].into_iter().for_each(|peer| _ = world.dial(0, peer));
    let target = |world: &World| world.state(0).join.view.target.map(|target| target.tip.height);
    world.run_until(5, |world| target(world) == Some(58));
    assert_joins(world, honest);
    world.produce(HONEST, honest, 3);
    world.run_until(5, |world| world.tip(0) == honest.tip.id);
}

/// The liar has five more blocks on the true chain, and sends only their headers.
fn outrun_at_the_tip() -> (Forge, World) {
    let (honest, mut world) = outrun_from(53);
    world.alter(LIAR, |message| {
        if let Message::Blocks(blocks) = message {
            blocks.retain(|raw| decode::<Block>(raw).unwrap().header.height <= 53);
        }
    });
    (honest, world)
}

#[test]
fn headers_without_bodies_at_the_tip_are_given_up() {
    let (mut honest, mut world) = outrun_at_the_tip();
    assert_gets_past(&mut world, &mut honest);
}

#[test]
fn a_whole_better_chain_is_given_up_whichever_part_is_refused() {
    let refusals: [fn(&mut Message); 3] = [
        |message| {
            if let Message::Manifest(manifest) = message {
                *manifest = None;
            }
        },
        |message| {
            if let Message::Buckets(lists) = message {
                lists.clear();
            }
        },
        |message| {
            if let Message::Blocks(blocks) = message {
                blocks.clear();
            }
        },
    ];
    for refusal in refusals {
        let (mut honest, mut world) = outrun_from(3);
        world.alter(LIAR, refusal);
        assert_gets_past(&mut world, &mut honest);
    }
}

#[test]
fn a_whole_better_chain_is_given_up_if_its_peer_falls_silent() {
    let (mut honest, mut world) = outrun_from(3);
    world.nodes[LIAR].tamper =
        Some(Box::new(|message| (!matches!(message, Message::Buckets(_))).then_some(message)));
    assert_gets_past(&mut world, &mut honest);
}

#[test]
fn headers_without_bodies_cannot_be_kept_on_offer_by_reconnecting() {
    let (honest, mut world) = outrun_at_the_tip();
    world.dial(0, HONEST);
    while world.tip(0) != honest.tip.id {
        assert!(world.millis < 120_000, "the join never ends");
        let key = world.dial(LIAR, 0);
        world.run(1);
        world.reset(key);
    }
    assert_joins(&mut world, &honest);
}
