//! A node that prunes, beside one that does not.

mod kept;
mod peers;
mod rivals;

use pulsar_consensus::SealedBlock;
use pulsar_consensus::synthetic::Forge;

use super::world::World;
use crate::fixtures::{START, spaced};

/// Nodes that start long after every block of the test was made, with this many Bitcoin blocks.
/// Node 0 prunes.
fn world(forge: &Forge, nodes: usize, bitcoin_blocks: usize) -> World {
    let mut world = World::new(&forge.network, nodes, forge.tip.slot + 5_000, 0);
    world.nodes[0].prune = true;
    world.restart(0);
    world.mine_empty(bitcoin_blocks);
    (0..nodes).for_each(|node| world.read_bitcoin(node));
    world
}

/// Moves the forge's Bitcoin reference on.
fn advance_reference(world: &World, forge: &mut Forge, by: usize) {
    let count = (forge.bitcoin.unwrap().height - START.height) as usize;
    forge.bitcoin = Some(world.bitcoin_at(count + by));
}

/// Blocks of which the last references a Bitcoin block 1,001 after the others', so that a node
/// keeps just two epochs.
fn aged(world: &World, forge: &mut Forge, count: u64, gap: u64) -> Vec<SealedBlock> {
    let old = spaced(forge, count - 1, gap);
    advance_reference(world, forge, 1_001);
    [old, spaced(forge, 1, gap)].concat()
}

/// Gives node 0 blocks, and time to prune.
fn add_and_prune(world: &mut World, blocks: &[SealedBlock]) {
    world.add_blocks(0, blocks);
    world.run_until(5, |world| !world.state(0).view().needs_maintenance(false).unwrap());
}
