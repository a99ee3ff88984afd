use pulsar_consensus::{Amount, Parameters, Signature, TransactionBody, TxId, synthetic};

use super::*;

/// A healthy node at `height`, on a network that moves to edition 2 at block 100.
fn view(height: u64, change: impl FnOnce(&mut v1::NodeStatus)) -> Result<PulsarView, Error> {
    let file = synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
    let network = Network::new(synthetic::with_edition_2(file, 100)).unwrap();
    let bitcoin = Some(v1::BitcoinRef { height: 7, hash: "00".repeat(32) });
    let mut status = v1::NodeStatus {
        tip: Some(v1::Header { height, bitcoin: bitcoin.clone(), ..Default::default() }),
        bitcoin,
        bitcoin_synced: true,
        edition: network.rules_at(height + 1).edition.into(),
        ..Default::default()
    };
    change(&mut status);
    PulsarView::new(&network, status, 0, Duration::ZERO)
}

fn notice(kind: &str) -> v1::Notice {
    v1::Notice { kind: kind.into(), message: kind.into() }
}

#[test]
fn a_peers_claim_of_an_upgrade_is_no_obstacle_and_an_unsettled_rival_is_one() {
    let warned = view(50, |status| status.warnings.push(notice("peer_upgrade"))).unwrap();
    assert_eq!(warned.obstacle(true), None);
    // The chain is still read, so claims and refunds go on.
    let alarmed = view(50, |status| status.alarms.push(notice("unsettled_rival"))).unwrap();
    assert!(alarmed.obstacle(true).unwrap().cause.contains("unsettled_rival"));
}

#[test]
fn a_node_that_lacks_the_rules_is_known_for_it_and_is_an_obstacle_from_the_upgrade_on() {
    let released = view(98, |status| status.edition = 0).unwrap();
    assert_eq!((released.known_edition, released.history_from), (1, 1));
    assert_eq!(released.obstacle(true), None);
    assert_eq!(view(99, |_| ()).unwrap().obstacle(true), None);
    for edition in [0, 1] {
        let forked = view(99, |status| status.edition = edition).unwrap();
        assert!(forked.obstacle(true).unwrap().cause.contains("does not follow the upgrade"));
    }
}

#[test]
fn a_node_that_joins_is_not_read_unless_it_has_a_chain() {
    let joining = |height| view(height, |status| status.join = Some(Default::default()));
    assert!(joining(0).is_err() && joining(50).is_ok());
}

#[test]
fn a_release_is_read_as_a_refund() {
    let lock = OutPoint { txid: TxId::ZERO, index: 0 };
    let path = |witness| {
        let body = TransactionBody::new(vec![lock], Vec::new(), None);
        path_in(&Transaction { body, witnesses: vec![witness], authorization: None }, lock)
    };
    assert_eq!(path(Witness::release(Signature::ZERO, Signature::ZERO)), Path::Refund);
    let claim = Witness::Claim { secret: [7; 32], signature: Signature::ZERO };
    assert_eq!(path(claim), Path::Claim(Secret([7; 32])));
}
