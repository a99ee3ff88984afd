//! A peer that sends the true headers, but in pieces that are meant to keep the rest out.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{BitcoinHash, BitcoinRef, Body, Header};

use super::{HONEST, LIAR, assert_joins, one_chain};
use crate::fixtures::{START, busy, upgraded};
use crate::net::protocol::PeerKey;
use crate::net::tests::world::World;
use crate::net::wire::Message;

/// The true headers up to a height, and then any of the liar's own.
fn page(world: &World, height: u64, own: Option<Header>) -> Message {
    let store = world.state(HONEST).chain.store();
    let headers = (1..=height).map(|at| store.header(&store.active(at).unwrap().entry).unwrap());
    let committing = (1..=height).filter(|&at| world.network.commits_at(at));
    let proofs = committing.map(|at| store.commitment(at).unwrap()).collect();
    Message::ProvenHeaders { headers: headers.chain(own).collect(), proofs }
}

/// Has the liar offer a header on the forge's tip, which is a block of the true chain. Node 0 must
/// take it.
fn offer_on(world: &mut World, key: PeerKey, forge: &Forge) {
    let own = forge.clone().propose(Body::default()).unwrap().header;
    let (id, tip) = (own.id(), Message::Tip(Some(Box::new(own.clone()))));
    let page = page(world, forge.tip.height, Some(own));
    world.alter(LIAR, move |message| match message {
        Message::Tip(_) => *message = tip.clone(),
        Message::ProvenHeaders { .. } => *message = page.clone(),
        Message::Manifest(manifest) => *manifest = None,
        _ => {}
    });
    world.send(LIAR, key, Message::Tip(None));
    world.run_until(5, |world| world.state(0).join.view.tree.tips().any(|tip| tip.block == id));
}

/// A connection on which the liar has said nothing yet.
fn dial_liar(world: &mut World) -> PeerKey {
    world.nodes[LIAR].tamper = Some(Box::new(|_| None));
    world.dial(0, LIAR)
}

#[test]
fn a_header_with_an_unknown_reference_does_not_cap_the_chain_that_leaves_just_before_it() {
    let (honest, mut world) = one_chain();
    let mut forge = upgraded(1);
    busy(&mut forge, 40);
    forge.bitcoin = Some(BitcoinRef { height: START.height + 1, hash: BitcoinHash([7; 32]) });
    let key = dial_liar(&mut world);
    offer_on(&mut world, key, &forge);
    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
    assert_eq!(world.state(0).join.view.replacements, 1);
}

#[test]
fn many_pieces_that_each_end_in_a_stray_header_leave_room_for_the_true_chain() {
    let (honest, mut world) = one_chain();
    let mut forge = upgraded(1);
    // Too short a chain would be fetched by its blocks.
    busy(&mut forge, 19);
    let key = dial_liar(&mut world);
    for _ in 0..20 {
        busy(&mut forge, 2);
        if !forge.network.commits_at(forge.tip.next_height()) {
            offer_on(&mut world, key, &forge);
        }
    }
    world.dial(0, HONEST);
    assert_joins(&mut world, &honest);
}

#[test]
fn a_peer_that_trickles_true_headers_holds_up_the_choice_for_half_a_minute_at_most() {
    let (honest, mut world) = one_chain();
    let mut pages = Vec::from_iter((1..=70).rev().map(|height| page(&world, height, None)));
    world.alter(LIAR, move |message| match message {
        Message::Tip(Some(tip)) => tip.height = 1_000_000,
        Message::ProvenHeaders { .. } => *message = pages.pop().unwrap(),
        _ => {}
    });
    world.dial(0, LIAR);
    world.dial(0, HONEST);
    while world.tip(0) != honest.tip.id {
        assert!(world.millis < 50_000, "the node still waits");
        world.nodes[LIAR].muted_until = world.millis + 3_000;
        world.run(3);
    }
    assert!(world.millis > 30_000, "the peer was not taken for one that delivers");
    assert_joins(&mut world, &honest);
}
