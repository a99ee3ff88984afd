//! The protocol while its jobs wait for the writer.

use pulsar_consensus::{Parameters, Signature, Witness};

use super::world::World;
use crate::fixtures::{coin, forge, pay};
use crate::net::protocol::Fault;
use crate::net::wire::Message;

#[test]
fn a_node_with_a_waiting_import_serves_peers_stays_behind_and_fetches_no_block_twice() {
    let mut forge = forge(Parameters::regtest(), 1);
    let blocks = forge.extend_by(100).unwrap();
    let mut world = World::new(&forge.network, 3, forge.tip.slot + 100_000, 0);
    world.add_blocks(1, &blocks);
    world.latency = 300..310;
    world.dial(0, 1);
    world.run_until(10, |world| world.state(0).chain.tip().height > 0);

    // Longer than every timeout of the protocol.
    world.nodes[0].busy_until = world.millis + 200_000;
    let tip = world.tip(0);
    world.dial(2, 0);
    world.run(190);
    assert!(tip != forge.tip.id && [world.tip(0), world.tip(2)] == [tip; 2]);
    assert!(world.protocol(0).sync_progress(&world.state(0).view(), world.now(0)).is_some());

    world.run_until(20, |world| world.tip(2) == forge.tip.id);
    assert_eq!((world.nodes[1].served, world.connections.len()), (100, 2));
}

#[test]
fn a_peer_that_hangs_up_before_its_invalid_transaction_is_judged_is_still_banned() {
    let forge = forge(Parameters::regtest(), 1);
    let mut world = World::new(&forge.network, 2, forge.tip.slot, 0);
    let (tx, _) = pay(&forge.network, &coin(&forge.network, 0), 1_000);
    world.act(1, |state, _, _| state.submit(vec![tx]).unwrap());
    world.nodes[1].tamper = Some(Box::new(|mut message| {
        if let Message::Items { transactions, .. } = &mut message {
            transactions[0].witnesses[0] = Witness::Key(Signature([1; 64]));
        }
        Some(message)
    }));
    world.nodes[0].busy_until = 5_000;
    let key = world.dial(0, 1);
    world.run(2);
    world.reset(key);
    assert!(world.bans.is_empty() && world.protocol(0).may_ban(key));

    world.run(4);
    assert!(matches!(world.bans[..], [(1, Fault::InvalidItem(_))]));
    assert!(!world.protocol(0).may_ban(key));
}
