//! Joins among honest peers.

use pulsar_consensus::Checkpoint;

use super::{assert_reaches, busy, restart, upgraded, world};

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
    assert_reaches(&mut world, 0, &forge);
    // Block 61 commits too, but is not below the pin yet.
    assert_eq!(world.state(0).chain.history_from(), 46);
    assert_eq!(world.nodes[1].served + world.nodes[2].served, 19);

    restart(&mut world, 0);
    world.nodes[3].sync = world.nodes[0].sync;
    restart(&mut world, 3);
    world.dial(3, 0);
    assert_reaches(&mut world, 3, &forge);

    world.run(60);
    world.add_blocks(3, &busy(&mut forge, 15));
    assert_reaches(&mut world, 0, &forge);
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
    restart(&mut world, 0);
    world.dial(0, 1);
    assert_reaches(&mut world, 0, &forge);
    assert_eq!((world.state(0).chain.history_from(), world.nodes[1].served), (76, 10));
}
