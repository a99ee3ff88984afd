//! One real connection on loopback, to a peer that misbehaves below the protocol.

use std::sync::Arc;

use futures::AsyncWriteExt;
use pulsar_consensus::{Parameters, encode};
use tokio::net::TcpListener;
use tokio::sync::mpsc::UnboundedReceiver;

use super::connections::credentials;
use crate::fixtures::forge;
use crate::net::session::{Delivery, Inbox, MAX_UNSENT, Outbox};
use crate::net::transport::{UpgradedConnection, pump, write_frame};
use crate::net::wire::{MAX_MESSAGE, Malformed, Message};

/// Our end of a running session, and the peer's bare end.
async fn connect() -> (Outbox, UnboundedReceiver<Delivery>, UpgradedConnection) {
    let [ours, theirs] = [1, 2].map(credentials);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    let (inbox, deliveries) = Inbox::new(forge(Parameters::regtest(), 1).network, Arc::default());
    let accept = async {
        let connection = ours.accept(listener.accept().await.unwrap().0).await.unwrap();
        let (outbox, session) = inbox.open(0, connection.muxer, connection.stream);
        tokio::spawn(session);
        outbox
    };
    let (outbox, peer) = tokio::join!(accept, theirs.dial(&address));
    (outbox, deliveries, peer.unwrap())
}

#[tokio::test]
async fn a_peer_that_stops_reading_takes_bounded_memory() {
    let (outbox, _deliveries, mut peer) = connect().await;
    let message = Message::Blocks(vec![vec![0; 100_000]]);
    let flood = async {
        for count in 0..2 * MAX_UNSENT / 100_000 {
            if !outbox.send(&message) {
                return count * 100_000;
            }
            tokio::task::yield_now().await;
        }
        panic!("the queue is not bounded");
    };
    assert!(pump(&mut peer.muxer, flood).await.abs_diff(MAX_UNSENT) < 1_000_000);
}

#[tokio::test]
async fn messages_are_taken_one_at_a_time_and_an_overlong_one_by_its_length_alone() {
    let (_outbox, mut deliveries, UpgradedConnection { mut muxer, mut stream, .. }) =
        connect().await;
    let talk = async {
        for position in 0..10 {
            write_frame(&mut stream, &encode(&Message::Repeat(position))).await.unwrap();
        }
        stream.write_all(&(MAX_MESSAGE as u32 + 1).to_le_bytes()).await.unwrap();
        for _ in 0..10 {
            let delivery = deliveries.recv().await.unwrap();
            assert!(delivery.received.is_ok() && deliveries.is_empty());
        }
        deliveries.recv().await.unwrap().received.unwrap_err()
    };
    assert_eq!(pump(&mut muxer, talk).await, Malformed::TooLong);
}
