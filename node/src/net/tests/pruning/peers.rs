//! What a pruning node's peers get from it.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{SealedBlock, encode};

use super::{add_and_prune, aged, world};
use crate::SyncMode;
use crate::fixtures::{forge, parameters, upgraded};
use crate::net::tests::world::World;
use crate::net::wire::Message;

/// Node 0 has the blocks from 26 to 55, and node 2 has all.
fn pruned(forge: &mut Forge) -> (World, Vec<SealedBlock>) {
    let mut world = world(forge, 3, 1_001);
    let blocks = aged(&world, forge, 55, 1);
    add_and_prune(&mut world, &blocks);
    world.add_blocks(2, &blocks);
    assert_eq!(world.state(0).chain.history_from(), 26);
    (world, blocks)
}

#[test]
fn a_released_peer_gets_no_header_whose_body_is_gone_and_nothing_that_it_cannot_decode() {
    let mut forge = forge(parameters(5), 3);
    let (mut world, blocks) = pruned(&mut forge);
    world.nodes[1].is_released = true;
    // It would ask any other peer for the checkpoints of this block.
    world.mine(&[]);
    world.prune_core(0);
    world.read_bitcoin(0);
    let sent = world.record(0);
    for height in [0, 24, 25] {
        world.add_blocks(1, &blocks[..height]);
        let key = world.dial(1, 0);
        world.run(90);
        assert_eq!(world.follows(1, &forge), height == 25);
        assert_eq!(world.protocol(1).peer(key).unwrap().penalty(), 0);
        world.reset(key);
    }
    for message in sent.lock().iter() {
        assert!(encode(message)[0] < 12, "{message:?}");
        if let Message::Headers(headers) = message {
            assert!(headers.iter().all(|header| header.height >= 26));
        }
    }
    assert_eq!(world.bans, []);
}

#[test]
fn a_full_sync_says_that_its_peers_have_pruned_and_goes_on_once_one_has_the_blocks() {
    let mut forge = upgraded(1);
    let (mut world, _) = pruned(&mut forge);
    let key = world.dial(1, 0);
    world.run(30);
    assert_eq!(world.protocol(1).peer(key).unwrap().history_from(), 26);
    assert!(world.warning(1, "history_unavailable").unwrap().contains("snapshot"));
    world.dial(1, 2);
    world.assert_reaches(1, &forge);
    assert_eq!(world.state(1).chain.history_from(), 1);
    assert_eq!((world.warning(1, "history_unavailable"), world.bans.len()), (None, 0));
}

#[test]
fn a_pruning_node_serves_a_newcomer_and_one_that_has_fallen_behind_its_history() {
    let mut forge = upgraded(1);
    let (mut world, blocks) = pruned(&mut forge);
    world.nodes[1].sync = SyncMode::Snapshot;
    for height in [0, 20] {
        world.wipe(1);
        world.add_blocks(1, &blocks[..height]);
        world.restart(1);
        world.dial(1, 0);
        world.assert_reaches(1, &forge);
        world.assert_indexes_like(1, 2);
    }
    assert_eq!(world.bans, []);
}
