//! Checkpoints from peers, for a node whose Bitcoin Core has only the headers.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{BlockId, Checkpoint, ProofError};

use super::{HONEST, LIAR, assert_joins, world};
use crate::fixtures::{busy, spaced, upgraded};
use crate::net::protocol::Fault;
use crate::net::tests::bitcoin::posting;
use crate::net::tests::checks::naming;
use crate::net::tests::world::World;
use crate::net::wire::{CheckpointPage, MAX_ITEMS, Message};

fn junk(height: u64) -> Checkpoint {
    Checkpoint { height, block: BlockId([7; 32]) }
}

/// A true history and a denser forgery. One Bitcoin block names the first and then the second, and
/// the next names the forgery again. Returns the checkpoints too, in Bitcoin's order.
fn both_anchored() -> (Forge, World, Vec<Checkpoint>) {
    let mut honest = upgraded(1);
    let forgery = busy(&mut honest.clone(), 30);
    let blocks = spaced(&mut honest, 25, 10);
    let mut world = world(&honest, 3);
    let posted = vec![naming(&blocks[20]), naming(&forgery[20]), naming(&forgery[25]), junk(9)];
    posted.chunks(2).for_each(|checkpoints| _ = world.mine(checkpoints));
    world.prune_core(0);
    (0..3).for_each(|node| world.read_bitcoin(node));
    world.add_blocks(HONEST, &blocks);
    world.add_blocks(LIAR, &forgery);
    world.set_checkpoint(LIAR, &forgery[20]);
    (honest, world, posted)
}

fn alter_pages(world: &mut World, node: usize, lie: impl Fn(&mut CheckpointPage) + Send + 'static) {
    world.alter(node, move |message| {
        if let Message::Checkpoints(page) = message {
            lie(page);
        }
    });
}

fn posted(world: &World, node: usize) -> Vec<Checkpoint> {
    let posted = world.state(node).chain.bitcoin().posted();
    posted.iter().map(|posted| posted.confirmed.checkpoint).collect()
}

#[test]
fn what_peers_leave_out_is_joined_in_the_order_of_bitcoin() {
    let (honest, mut world, all) = both_anchored();
    alter_pages(&mut world, LIAR, |page| page.proofs = page.proofs[1..3].to_vec());
    alter_pages(&mut world, HONEST, |page| drop(page.proofs.drain(1..3)));
    world.dial(0, LIAR);
    world.run_until(10, |world| world.tip(0) == world.tip(LIAR));
    assert_eq!(posted(&world, 0), all[1..3]);

    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
    assert_eq!(posted(&world, 0), all);
    world.restart(0);
    assert_eq!(posted(&world, 0), all);
}

#[test]
fn an_invented_moved_or_reordered_checkpoint_bans_its_sender_and_is_not_kept() {
    let (honest, mut world, all) = both_anchored();
    let invented = posting(&junk(1), world.network.genesis_id());
    let [not_in_block, wrong_shape] =
        [ProofError::NotInBlock, ProofError::WrongShape].map(Fault::FalseCheckpoint);
    type Lie = Box<dyn Fn(&mut CheckpointPage) + Send>;
    let lies: [(Lie, Fault); 7] = [
        (
            Box::new(move |page| page.proofs[1].1.transaction = invented.clone()),
            not_in_block.clone(),
        ),
        // The forgery's checkpoint claims the place of the true one, and then an earlier block.
        (
            Box::new(|page| {
                page.proofs.remove(0);
                page.proofs[0].1.index = 1;
            }),
            not_in_block.clone(),
        ),
        (Box::new(|page| page.proofs[0].1 = page.proofs[2].1.clone()), not_in_block),
        // The last of three transactions is hashed with itself, so its path fits index 3 too.
        (Box::new(|page| page.proofs[1].1.index = 3), wrong_shape.clone()),
        (Box::new(|page| page.proofs[1].1.path.push([0; 32])), wrong_shape),
        (Box::new(|page| page.proofs.swap(0, 1)), Fault::Unasked),
        (Box::new(|page| page.complete.push(true)), Fault::Unasked),
    ];
    for (index, (lie, fault)) in lies.into_iter().enumerate() {
        alter_pages(&mut world, LIAR, lie);
        world.dial(0, LIAR);
        assert_eq!(world.await_ban(LIAR), fault, "lie {index}");
        assert_eq!(posted(&world, 0), []);
    }
    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
    assert_eq!(posted(&world, 0), all);
}

#[test]
fn checkpoints_are_passed_on_in_pages_but_are_complete_only_on_the_word_of_a_core() {
    let mut world = world(&upgraded(1), 3);
    let all = Vec::from_iter((0..MAX_ITEMS as u64 + 11).map(junk));
    world.mine(&all[..all.len() - 1]);
    world.mine_empty(MAX_ITEMS);
    world.mine(&all[all.len() - 1..]);
    (0..2).for_each(|node| world.prune_core(node));
    (0..3).for_each(|node| world.read_bitcoin(node));
    let is_complete = |world: &mut World, node| {
        !world.warning(node, "checkpoints_from_peers").unwrap().contains("no peer's own Core")
    };

    world.dial(1, 2);
    world.run(2);
    assert!(posted(&world, 1) == all && is_complete(&mut world, 1));
    world.dial(0, 1);
    world.run(2);
    assert!(posted(&world, 0) == all && !is_complete(&mut world, 0));
    world.dial(0, 2);
    world.run(2);
    assert!(posted(&world, 0) == all && is_complete(&mut world, 0));
    assert_eq!(world.bans, []);
}

#[test]
fn a_peer_that_learns_a_checkpoint_after_it_has_answered_passes_it_on() {
    let mut world = world(&upgraded(1), 3);
    world.mine(&[junk(1)]);
    (0..2).for_each(|node| world.prune_core(node));
    (0..3).for_each(|node| world.read_bitcoin(node));
    world.dial(0, 1);
    world.run(2);
    world.dial(1, 2);
    world.run_until(900, |world| posted(world, 0) == [junk(1)]);
}

#[test]
fn the_checkpoints_of_a_bitcoin_block_go_with_it_in_a_reorg() {
    let mut world = world(&upgraded(1), 2);
    world.dial(0, 1);
    for height in [1, 2] {
        world.bitcoin.clear();
        world.mine(&[junk(height)]);
        world.prune_core(0);
        (0..2).for_each(|node| world.read_bitcoin(node));
        world.run_until(15, |world| posted(world, 0) == [junk(height)]);
    }
    assert_eq!(world.bans, []);
}
