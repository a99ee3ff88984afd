//! Joining from a snapshot, beside honest, pruning and lying peers.

mod honest;

use pulsar_consensus::synthetic::{Forge, with_edition_2};
use pulsar_consensus::{Audit, Hash, SealedBlock};

use super::world::World;
use crate::SyncMode;
use crate::fixtures::{coin, forge, parameters, split};
use crate::store::Table;

/// Epochs are three times as long.
const MAX_REORG: u64 = 5;

/// Three pools, with edition 2 from `height` on.
fn upgraded(height: u64) -> Forge {
    let file = forge(parameters(MAX_REORG), 3).network.file().clone();
    Forge::new(with_edition_2(file, height)).unwrap()
}

/// Blocks of which each splits the genesis coin of its height.
fn busy(forge: &mut Forge, count: u64) -> Vec<SealedBlock> {
    let network = forge.network.clone();
    let next = |_| {
        let payment = split(&network, &coin(&network, forge.tip.height as usize), 10, 1_000).0;
        forge.extend(vec![payment]).unwrap().block
    };
    (0..count).map(next).collect()
}

/// Nodes that start just after the forge's tip. Node 0 is set to join from a snapshot.
fn world(forge: &Forge, nodes: usize) -> World {
    let mut world = World::new(&forge.network, nodes, forge.tip.slot + 1, 0);
    world.nodes[0].sync = SyncMode::Snapshot;
    restart(&mut world, 0);
    world
}

fn restart(world: &mut World, node: usize) {
    world.crash(node);
    world.start(node);
}

fn digest(world: &World, node: usize) -> Hash {
    let rows = world.state(node).chain.store().scan(Table::State, &[], &[]).unwrap();
    Audit::of(&world.network, rows).unwrap().digest
}

#[track_caller]
fn assert_reaches(world: &mut World, node: usize, forge: &Forge) {
    world.run_until(120, |world| world.tip(node) == forge.tip.id);
    assert_eq!(digest(world, node), Audit::of_memory(&forge.network, &forge.state).unwrap().digest);
}
