//! What a pruning node keeps.

use pulsar_consensus::synthetic::{Forge, network_file, sign, user_key};
use pulsar_consensus::{
    Amount, DelegationId, Destination, Operation, OutPoint, Output, Portion, SealedBlock,
    TransactionBody,
};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;

use super::{add_and_prune, advance_reference, aged, world};
use crate::fixtures::{COINS, Coin, coin, forge, parameters, pay, split, upgraded};
use crate::net::tests::world::World;
use crate::store::Table;

/// Blocks that each reference Bitcoin 40 blocks later, and pass one coin on.
fn steady(world: &World, forge: &mut Forge, change: &mut Coin, count: u64) -> Vec<SealedBlock> {
    let next = |_| {
        let payment;
        (payment, *change) = pay(&forge.network, change, 1_000);
        advance_reference(world, forge, 40);
        forge.extend(vec![payment]).unwrap().block
    };
    (0..count).map(next).collect()
}

#[test]
fn it_keeps_two_epochs_or_a_thousand_bitcoin_blocks_whichever_is_longer() {
    for (bitcoin_per_block, kept) in [(0, 64), (20, 51), (40, 30)] {
        let mut forge = upgraded(1);
        let mut world = world(&forge, 1, 64 * bitcoin_per_block);
        for _ in 0..64 {
            advance_reference(&world, &mut forge, bitcoin_per_block);
            add_and_prune(&mut world, &forge.extend_by(1).unwrap());
        }
        assert_eq!(65 - world.state(0).chain.history_from(), kept, "{bitcoin_per_block}");
    }
}

#[test]
fn on_a_stand_alone_chain_it_keeps_two_epochs() {
    let mut forge =
        Forge::new(network_file(parameters(5), &[Amount::coins(100_000)], None)).unwrap();
    let mut world = world(&forge, 1, 0);
    add_and_prune(&mut world, &forge.extend_by(50).unwrap());
    assert_eq!(world.state(0).chain.history_from(), 21);
}

#[test]
fn a_whole_store_of_edition_1_can_start_to_prune_and_can_stop() {
    let mut forge = forge(parameters(5), 3);
    let mut world = world(&forge, 2, 2_002);
    for (prunes, history_from) in [(false, 1), (true, 11), (false, 11)] {
        world.nodes[0].prune = prunes;
        world.restart(0);
        let blocks = if prunes { Vec::new() } else { aged(&world, &mut forge, 40, 1) };
        add_and_prune(&mut world, &blocks);
        world.add_blocks(1, &blocks);
        assert_eq!(world.state(0).chain.history_from(), history_from);
        world.assert_indexes_like(0, 1);
    }
}

/// A block that delegates a coin, and one that takes the stake out again.
fn stake_and_leave(forge: &mut Forge) -> Vec<SealedBlock> {
    let (network, key) = (forge.network.clone(), user_key(0));
    let operate = |(outpoint, spent): Coin, fee: Amount, operation| {
        let change = Output { value: spent.value.minus(fee).unwrap(), ..spent.clone() };
        let body = TransactionBody::new(vec![outpoint], vec![change], Some(operation));
        sign(&network, body, &[spent], &key, Some(&key))
    };
    let (pool, owner, amount) = (forge.producers[0].pool, key.public_key(), Amount::coins(1_000));
    let delegate = Operation::Delegate { pool, owner, amount };
    let delegate = operate(coin(&network, COINS), Amount::coins(1_001), delegate);
    let delegation = DelegationId::created_by(delegate.id());
    let mut blocks = vec![forge.extend(vec![delegate]).unwrap().block];
    blocks.extend(forge.extend_by(30).unwrap());
    let leave =
        Operation::Unstake { delegation, portion: Portion::All, to: Destination::Key(owner) };
    let leave = operate(coin(&network, COINS - 1), Amount(1_000), leave);
    blocks.push(forge.extend(vec![leave]).unwrap().block);
    blocks
}

#[test]
fn its_index_is_that_of_a_full_node_for_all_that_it_keeps_through_reorgs_and_restarts() {
    let (mut forge, rng) = (upgraded(20), &mut Pcg64::seed_from_u64(0));
    let mut world = world(&forge, 3, 100 * 40);
    let network = forge.network.clone();
    let mut coins = Vec::from_iter((0..20).map(|index| coin(&network, index)));
    // Each block spends coins of any age, among them those that it has just made.
    let mut extend = |world: &World, forge: &mut Forge, coins: &mut Vec<Coin>, fee| {
        let payments = Vec::from_iter((0..4).map(|_| {
            let spent = coins.swap_remove(rng.gen_range(0..coins.len()));
            let (payment, (first, output)) = split(&network, &spent, 2, fee);
            coins.extend((0..2).map(|index| (OutPoint { index, ..first }, output.clone())));
            payment
        }));
        advance_reference(world, forge, 40);
        forge.extend(payments).unwrap().block
    };
    let blocks = stake_and_leave(&mut forge);
    (0..2).for_each(|node| world.add_blocks(node, &blocks));
    let mut has_paid_out = false;
    for round in 0..50 {
        let stale = extend(&world, &mut forge.clone(), &mut coins.clone(), 1);
        let blocks = [(); 2].map(|()| extend(&world, &mut forge, &mut coins, 0));
        for blocks in [&[stale][..], &blocks] {
            add_and_prune(&mut world, blocks);
            world.add_blocks(1, blocks);
        }
        has_paid_out |= world.state(0).chain.history_from() > 1
            && world.rows(0, Table::Payouts).iter().any(|(_, height)| *height != [0; 8]);
        if round % 10 == 9 {
            world.restart(0);
            world.assert_indexes_like(0, 1);
        }
    }
    assert!(world.follows(0, &forge) && has_paid_out);
    assert_eq!(world.state(0).chain.history_from(), forge.tip.height - 29);
}

#[test]
fn only_the_headers_and_the_state_grow_with_the_age_of_the_chain() {
    let mut forge = upgraded(1);
    let mut world = world(&forge, 1, 150 * 40);
    let mut change = coin(&forge.network, 0);
    let tables = [
        Table::Meta,
        Table::Blocks,
        Table::Undo,
        Table::Side,
        Table::Transactions,
        Table::Received,
        Table::Spends,
        Table::Stake,
        Table::Payouts,
        Table::DisconnectedBlocks,
        Table::Manifests,
        Table::Retained,
        Table::Origins,
    ];
    let [young, old] = [(); 2].map(|()| {
        for _ in 0..15 {
            let stale = steady(&world, &mut forge.clone(), &mut coin(&forge.network, 1), 1);
            let blocks = steady(&world, &mut forge, &mut change, 5);
            add_and_prune(&mut world, &[stale, blocks].concat());
            world.act(0, |state, _, _| state.chain.retain_states().unwrap());
        }
        tables.map(|table| (table, world.rows(0, table).len()))
    });
    assert!(world.follows(0, &forge));
    assert_eq!(young, old);
}
