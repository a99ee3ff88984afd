//! The limits on connections, with real handshakes on loopback.

use std::sync::Arc;

use libp2p::identity::Keypair;
use libp2p::noise;
use pulsar_consensus::{BlockId, Parameters};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};

use crate::fixtures::forge;
use crate::net::address::Address;
use crate::net::address_book::{AddressBook, Source};
use crate::net::connections::{Change, ConnectionManager, TaskOutcome};
use crate::net::protocol::{Action, Fault};
use crate::net::session::Inbox;
use crate::net::transport::Credentials;
use crate::net::wire::Hello;

fn key(n: u8) -> Keypair {
    Keypair::ed25519_from_bytes([n; 32]).unwrap()
}

pub(super) fn credentials(n: u8) -> Credentials {
    Credentials {
        noise: noise::Config::new(&key(n)).unwrap(),
        hello: Hello {
            genesis: BlockId::ZERO,
            port: None,
            agent: String::new(),
            features: crate::net::wire::Features::RELEASED,
        },
    }
}

async fn listening() -> (ConnectionManager, TcpListener) {
    let (inbox, _) = Inbox::new(forge(Parameters::regtest(), 1).network, Arc::default());
    let id = key(0).public().to_peer_id();
    let manager = ConnectionManager::new(id, credentials(0), AddressBook::new(false), inbox);
    (manager, TcpListener::bind("127.0.0.1:0").await.unwrap())
}

async fn accept(manager: &mut ConnectionManager, listener: &TcpListener) {
    let (tcp, socket) = listener.accept().await.unwrap();
    manager.accept(tcp, socket);
}

async fn finish_handshake(manager: &mut ConnectionManager) {
    let outcome = manager.tasks.join_next().await.unwrap().unwrap();
    manager.finish(outcome, 0);
}

#[tokio::test]
async fn a_manual_peer_is_recognised_even_if_its_own_connection_is_the_one_that_stays() {
    let (mut manager, listener) = listening().await;
    let lower = (1..=u8::MAX).find(|&n| key(n).public().to_peer_id() < manager.own_id);
    let (peer, peers_listener) = (credentials(lower.unwrap()), listening().await.1);
    manager.book.add(peers_listener.local_addr().unwrap().into(), Source::Manual);

    let address = listener.local_addr().unwrap().into();
    let _theirs = tokio::join!(peer.dial(&address), async {
        accept(&mut manager, &listener).await;
        finish_handshake(&mut manager).await;
    });
    manager.tick(0);
    let answer = async { peer.accept(peers_listener.accept().await.unwrap().0).await };
    let _ours = tokio::join!(answer, finish_handshake(&mut manager));
    assert!(matches!(
        manager.changes[..],
        [Change::Opened { outbound_or_manual: false, .. }, Change::Manual(0)]
    ));
}

#[tokio::test]
async fn the_65th_inbound_peer_is_refused() {
    let (mut manager, listener) = listening().await;
    let port = listener.local_addr().unwrap().port();
    let address = Address::parse(&format!("/dns/localhost/tcp/{port}")).unwrap();
    let mut connections = Vec::new();
    for n in 1..=65 {
        let answer = async {
            accept(&mut manager, &listener).await;
            finish_handshake(&mut manager).await;
        };
        let peer = credentials(n);
        connections.push(tokio::join!(peer.dial(&address), answer).0);
        assert_eq!(manager.connections.len(), usize::from(n.min(64)));
    }
}

#[tokio::test]
async fn the_65th_silent_connection_is_closed_at_once() {
    let (mut manager, listener) = listening().await;
    let mut silent = Vec::new();
    for _ in 0..65 {
        silent.push(TcpStream::connect(listener.local_addr().unwrap()).await.unwrap());
        accept(&mut manager, &listener).await;
    }
    assert_eq!(manager.tasks.len(), 64);
    assert_eq!(silent[64].read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn one_public_address_gets_four_connections() {
    let (mut manager, listener) = listening().await;
    for port in 2_000..2_010 {
        let _peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        // Only the label is public. The connection is on loopback.
        manager.accept(listener.accept().await.unwrap().0, ([192, 0, 2, 1], port).into());
    }
    assert_eq!(manager.tasks.len(), 4);
}

#[tokio::test]
async fn a_ban_for_an_ended_connection_ends_the_peers_next_one_and_refuses_more() {
    let (mut manager, listener) = listening().await;
    let (peer, address) = (credentials(1), listener.local_addr().unwrap().into());
    let mut theirs = Vec::new();
    for expected in [vec![0], vec![1], vec![]] {
        let (connection, ()) = tokio::join!(peer.dial(&address), async {
            accept(&mut manager, &listener).await;
            loop {
                let outcome = manager.tasks.join_next().await.unwrap().unwrap();
                let is_handshake = matches!(outcome, TaskOutcome::Handshake(..));
                manager.finish(outcome, 0);
                if is_handshake {
                    break;
                }
            }
        });
        theirs.push(connection);
        assert_eq!(manager.connections.keys().copied().collect::<Vec<_>>(), expected);
        if expected == [1] {
            manager.forget_closed(|key| key == 0);
            manager.perform(Action::Ban(0, Fault::Unasked), 0);
            assert!(manager.connections.is_empty());
        }
    }
}
