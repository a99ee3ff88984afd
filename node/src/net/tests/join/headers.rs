//! Headers that no leader made, or that lack the proof of their leaders.

use pulsar_consensus::{Amount, Block, Body, CommitmentProof, Header, HeaderError, Violation};

use super::{HONEST, LIAR, assert_joins, one_chain};
use crate::net::protocol::Fault;
use crate::net::tests::world::World;
use crate::net::wire::Message;

/// The error for which node 0 bans a peer that changes its pages of headers so.
fn caught(
    world: &mut World,
    lie: impl Fn(&mut Vec<Header>, &mut Vec<CommitmentProof>) + Send + 'static,
) -> HeaderError {
    world.alter(LIAR, move |message| {
        if let Message::ProvenHeaders { headers, proofs } = message {
            lie(headers, proofs);
        }
    });
    world.dial(0, LIAR);
    match world.await_ban(LIAR) {
        Fault::InvalidHeaders(error) => error,
        fault => panic!("{fault}"),
    }
}

#[test]
fn headers_and_proofs_that_were_changed_on_the_way_ban_their_sender() {
    let (forge, mut world) = one_chain();
    let error =
        caught(&mut world, |headers, _| headers[20].signature = headers[21].signature.clone());
    assert!(matches!(error, HeaderError::Seal(_)), "{error}");
    let error = caught(&mut world, |headers, _| _ = headers.remove(20));
    assert!(matches!(error, HeaderError::Ledger(_)), "{error}");

    let lies: [fn(&mut Vec<CommitmentProof>); 4] = [
        |proofs| drop(proofs.pop()),
        |proofs| proofs.swap(1, 2),
        |proofs| proofs[3].state = proofs[2].state,
        |proofs| proofs[1].leaders.next[0].effective = Amount::coins(1_000_000),
    ];
    for lie in lies {
        assert_eq!(caught(&mut world, move |_, proofs| lie(proofs)), HeaderError::Unproven);
    }
    assert!(world.state(0).join.view.tree.is_empty());
    world.dial(0, HONEST);
    assert_joins(&mut world, &forge);
}

#[test]
fn a_pool_cannot_sign_itself_a_slot_or_a_threshold() {
    let (forge, mut world) = one_chain();
    let mut forger = forge.clone();
    let next = forger.propose(Body::default()).unwrap();
    let producer = forger.producers.iter().find(|p| p.pool == next.header.pool).unwrap();
    let threshold = next.header.threshold.rescaled(Amount(2), Amount(1));
    for (header, rule) in [
        (Header { slot: next.header.slot + 1, ..next.header.clone() }, Violation::VrfProof),
        (Header { threshold, ..next.header.clone() }, Violation::WrongThreshold),
    ] {
        let mut block = Block { header, body: Body::default() };
        block.seal(&forge.network, &producer.kes);
        let error = caught(&mut world, move |headers, _| headers.push(block.header.clone()));
        assert_eq!(error, rule.into());
    }
    world.dial(0, HONEST);
    assert_joins(&mut world, &forge);
}

#[test]
fn a_peer_that_claims_a_long_chain_and_sends_no_header_does_not_hold_up_the_join() {
    let (forge, mut world) = one_chain();
    world.nodes[LIAR].tamper = Some(Box::new(|message| match message {
        Message::Tip(Some(tip)) => {
            Some(Message::Tip(Some(Box::new(Header { height: 1_000_000, ..*tip }))))
        }
        _ => None,
    }));
    [LIAR, HONEST].into_iter().for_each(|peer| _ = world.dial(0, peer));
    world.run_until(15, |world| world.tip(0) == forge.tip.id);
    assert_joins(&mut world, &forge);
}
