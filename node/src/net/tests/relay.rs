//! Passing on transactions and evidence.

use pulsar_consensus::{Parameters, Signature, Transaction, Violation, Witness};

use super::world::World;
use crate::fixtures::{coin, forge, pay};
use crate::net::protocol::Fault;
use crate::net::wire::Message;

fn submit(world: &mut World, node: usize, transactions: Vec<Transaction>) {
    let results = world.act(node, |state, _, _| state.submit(transactions).unwrap());
    assert!(results.iter().all(Result::is_ok), "{results:?}");
}

#[test]
fn a_peer_that_connects_later_gets_the_mempool_parents_first() {
    let forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 3, forge.tip.slot, 0);
    let mut transactions = Vec::new();
    for index in 0..50 {
        let mut coin = coin(&forge.network, index);
        for fee in 1_000..1_050 {
            let (tx, change) = pay(&forge.network, &coin, fee);
            transactions.push(tx);
            coin = change;
        }
    }
    submit(&mut world, 0, transactions);
    world.dial(1, 0);
    world.dial(2, 1);
    world.run_until(5, |world| world.state(2).mempool.len() == 2_500);
}

#[test]
fn a_forged_signature_is_not_relayed_and_does_not_block_the_real_one() {
    let forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 4, forge.tip.slot, 0);
    let (tx, _) = pay(&forge.network, &coin(&forge.network, 0), 1_000);
    let forged = Transaction { witnesses: vec![Witness::Key(Signature([1; 64]))], ..tx.clone() };
    world.nodes[0].tamper = Some(Box::new(move |message| match message {
        Message::Items { evidence, .. } => {
            Some(Message::Items { transactions: vec![forged.clone()], evidence })
        }
        other => Some(other),
    }));
    [0, 3].into_iter().for_each(|node| submit(&mut world, node, vec![tx.clone()]));
    world.dial(0, 1);
    world.dial(1, 2);
    world.run(2);
    assert_eq!(world.bans, [(0, Fault::InvalidItem(Violation::BadSignature))]);
    assert_eq!([1, 2].map(|node| world.state(node).mempool.len()), [0, 0]);
    world.dial(3, 1);
    world.run_until(2, |world| world.state(2).mempool.len() == 1);
}

#[test]
fn a_transaction_that_one_peer_withholds_comes_from_another() {
    let forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 3, forge.tip.slot, 0);
    let (tx, _) = pay(&forge.network, &coin(&forge.network, 0), 1_000);
    (1..3).for_each(|node| submit(&mut world, node, vec![tx.clone()]));
    world.nodes[1].tamper = Some(Box::new(|m| (!matches!(m, Message::Items { .. })).then_some(m)));
    world.dial(0, 1);
    world.tick();
    world.dial(0, 2);
    world.run_until(3, |world| world.state(0).mempool.len() == 1);
}

#[test]
fn a_transaction_that_came_before_its_block_is_asked_for_again() {
    let mut forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 2, forge.tip.slot, 0);
    let (parent, change) = pay(&forge.network, &coin(&forge.network, 0), 1_000);
    forge.earliest_slot = forge.tip.slot + 100;
    world.nodes[1].skew = 1_000;
    world.add_blocks(1, &[forge.extend(vec![parent]).unwrap().block]);
    submit(&mut world, 1, vec![pay(&forge.network, &change, 1_000).0]);
    let key = world.dial(0, 1);
    world.run(50);
    assert_eq!(
        (world.state(0).mempool.len(), world.protocol(0).peer(key).unwrap().penalty()),
        (0, 0)
    );
    world.run_until(200, |world| world.state(0).mempool.len() == 1);
}

#[test]
fn evidence_is_built_and_relayed_unprompted() {
    let base = forge(Parameters::regtest(), 2);
    let mut world = World::new(&base.network, 3, base.tip.slot + 1_000, 0);
    for node in 0..2 {
        let tx = pay(&base.network, &coin(&base.network, node), 0).0;
        world.add_blocks(node, &[base.clone().extend(vec![tx]).unwrap().block]);
    }
    world.dial(0, 1);
    // It sees one of the two blocks only.
    world.dial(2, 1);
    world.run_until(2, |world| world.state(2).mempool.evidence().len() == 1);
    assert!(world.state(2).chain.side_blocks().is_empty());
}

#[test]
fn payments_outlive_a_crash_in_the_middle_of_a_reorg() {
    let mut loser = forge(Parameters::regtest(), 1);
    let winner = loser.clone().extend_by(5).unwrap();
    let mut world = World::new(&loser.network, 1, loser.tip.slot + 1_000, 0);
    let (parent, change) = pay(&loser.network, &coin(&loser.network, 0), 1_000);
    world.add_blocks(0, &[loser.extend(vec![parent]).unwrap().block]);
    submit(&mut world, 0, vec![pay(&loser.network, &change, 1_000).0]);
    // The chain has written, and the mempool has not.
    world.act(0, |state, _, now| state.chain.add_blocks(winner.clone(), now.slot).unwrap());
    for _ in 0..2 {
        world.crash(0);
        world.start(0);
        assert_eq!((world.tip(0), world.state(0).mempool.len()), (winner[4].id(), 2));
    }
}
