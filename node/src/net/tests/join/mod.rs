//! Joining from a snapshot, beside honest, pruning and lying peers.

mod bodies;
mod buckets;
mod checkpoints;
mod commitments;
mod headers;
mod honest;
mod kills;
mod long_range;
mod pieces;

use pulsar_consensus::synthetic::Forge;

use super::world::World;
use crate::SyncMode;
use crate::fixtures::{busy, upgraded};

/// In a test of an attack, node 0 joins, and these are its peers.
const LIAR: usize = 1;
const HONEST: usize = 2;

/// Nodes that start long after every block of the test was made. Node 0 joins from a snapshot.
fn world(forge: &Forge, nodes: usize) -> World {
    let mut world = World::new(&forge.network, nodes, forge.tip.slot + 5_000, 0);
    world.nodes[0].sync = SyncMode::Snapshot;
    world.restart(0);
    world
}

/// Both peers have the same 70 blocks. Block 61 commits to the state that node 0 is to load, which
/// has too many buckets for one reply.
fn one_chain() -> (Forge, World) {
    let mut forge = upgraded(1);
    let blocks = busy(&mut forge, 70);
    let mut world = world(&forge, 3);
    [LIAR, HONEST].into_iter().for_each(|node| world.add_blocks(node, &blocks));
    (forge, world)
}

/// Node 0 has joined the forge's chain from a snapshot, and has banned no honest peer.
#[track_caller]
fn assert_joins(world: &mut World, forge: &Forge) {
    world.assert_reaches(0, forge);
    assert!(world.state(0).chain.history_from() > 1, "it synced in full");
    assert!(world.bans.iter().all(|(node, _)| *node == LIAR), "{:?}", world.bans);
    world.assert_indexes_like(0, HONEST);
}
