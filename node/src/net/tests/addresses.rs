//! Whom a node dials and whom it refuses. Nothing here opens a socket.

use std::net::SocketAddr;

use libp2p::PeerId;
use rand::SeedableRng;
use rand_pcg::Pcg64;

use crate::net::address::Address;
use crate::net::address_book::{AddressBook, Source};
use crate::net::bans::Bans;

fn id(n: u8) -> PeerId {
    libp2p::identity::Keypair::ed25519_from_bytes([n; 32]).unwrap().public().to_peer_id()
}

fn socket(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// A book that is connected to one manual peer.
fn connected_to(peer: SocketAddr, discover: bool) -> AddressBook {
    let mut book = AddressBook::new(discover);
    book.add(peer.into(), Source::Manual);
    assert_eq!(dials(&mut book, 0), [peer]);
    book.answered(&peer.into(), peer, id(0));
    book
}

fn dials(book: &mut AddressBook, now: u64) -> Vec<SocketAddr> {
    let rng = &mut Pcg64::seed_from_u64(now);
    (0..100).flat_map(|_| book.due(|_| false, now, rng)).map(|a| a.socket().unwrap()).collect()
}

#[test]
fn addresses_read_back_as_they_are_written() {
    let with_id = format!("/dns/boot.example/tcp/9641/p2p/{}", id(1));
    for text in ["/ip4/127.0.0.1/tcp/1", "/ip6/::1/tcp/9641", &with_id] {
        assert_eq!(Address::parse(&format!(" {text}\n")).unwrap().to_string(), text);
    }
    for text in
        ["", "127.0.0.1:9641", "/ip4/127.0.0.1", "/ip4/127.0.0.1/udp/1", "/ip4/127.0.0.1/tcp/1/ws"]
    {
        assert_eq!(Address::parse(text), None);
    }
}

#[test]
fn discovery_stays_in_the_scope_of_the_manual_peers() {
    let [local, private, public] =
        ["127.0.0.1:9641", "10.0.0.1:9641", "192.0.2.1:9641"].map(socket);
    let near = ["127.0.0.2:9641", "10.0.0.2:9641", "198.51.100.1:9641"].map(socket);
    let never = ["0.0.0.0:9641", "224.0.0.1:9641", "169.254.0.1:9641", "127.0.0.1:22"].map(socket);
    for (manual, expected) in [local, private, public].into_iter().zip(near) {
        let mut book = connected_to(manual, true);
        for sender in [local, private, public] {
            book.learn(sender, &[&near[..], &never].concat());
        }
        assert_eq!(dials(&mut book, 0), [expected]);
        assert!(
            book.sample(expected, near.into_iter(), &mut Pcg64::seed_from_u64(0))
                .iter()
                .all(|a| [manual, expected].contains(a))
        );
    }
}

#[test]
fn nothing_is_dialled_unless_a_peer_is_configured_and_discovery_is_on() {
    let (peer, other) = (socket("127.0.0.1:9641"), socket("127.0.0.1:9642"));
    for mut book in [AddressBook::new(true), connected_to(peer, false)] {
        book.learn(peer, &[other]);
        assert_eq!(dials(&mut book, 0), []);
    }
}

#[test]
fn discovery_takes_eight_peers_and_one_from_each_provider() {
    let peer = socket("192.0.2.1:9641");
    let mut book = connected_to(peer, true);
    let one_provider: Vec<_> = (0..50).map(|n| socket(&format!("198.51.100.{n}:9641"))).collect();
    book.learn(peer, &one_provider);
    assert_eq!(dials(&mut book, 0).len(), 1);

    let peer = socket("127.0.0.1:9641");
    let mut book = connected_to(peer, true);
    book.learn(peer, &(2_000..2_050).map(|port| (peer.ip(), port).into()).collect::<Vec<_>>());
    assert_eq!(dials(&mut book, 0).len(), 8);
}

#[test]
fn a_manual_peer_is_retried_for_ever_and_a_learned_address_three_times() {
    let (peer, learned) = (socket("127.0.0.1:9641"), socket("127.0.0.1:9642"));
    let mut book = connected_to(peer, true);
    book.learn(peer, &[learned]);
    book.release(&peer.into(), true, 0);
    let mut dialled = Vec::new();
    for second in 1..=600 {
        for socket in dials(&mut book, second * 1_000) {
            book.unanswered(&socket.into(), second * 1_000);
            dialled.push(socket);
        }
    }
    assert_eq!([peer, learned].map(|a| dialled.iter().filter(|b| **b == a).count()), [600, 3]);
}

#[test]
fn an_address_stays_reachable_when_its_peer_hangs_up_and_not_when_a_dial_fails() {
    let peer = socket("127.0.0.1:9641");
    let mut book = connected_to(peer, true);
    book.release(&peer.into(), false, 0);
    assert_eq!(book.reachable().collect::<Vec<_>>(), [peer]);
    assert!(book.is_configured(id(0)) && !book.is_configured(id(1)));

    assert_eq!(dials(&mut book, 1_000), [peer]);
    book.unanswered(&peer.into(), 1_000);
    assert_eq!(book.reachable().count(), 0);
}

#[test]
fn a_ban_covers_a_public_address_and_expires() {
    let [public, local] = ["192.0.2.1", "127.0.0.1"].map(|ip| ip.parse().unwrap());
    let mut bans = Bans::default();
    bans.add(id(1), public, 0);
    bans.add(id(2), local, 1_000);
    bans.expire(3_599_999);
    assert!(
        bans.has_id(&id(1)) && bans.has_ip(public) && bans.has_id(&id(2)) && !bans.has_ip(local)
    );
    bans.expire(3_600_000);
    assert!(!bans.has_id(&id(1)) && !bans.has_ip(public) && bans.has_id(&id(2)));
}
