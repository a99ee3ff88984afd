use pulsar_consensus::{Amount, Parameters, Signature, TransactionBody, TxId, synthetic};

use super::*;

/// It moves to edition 2 at block 100.
fn network() -> Network {
    let file = synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
    Network::new(synthetic::with_edition_2(file, 100)).unwrap()
}

/// A healthy node at `height`.
fn view(height: u64, change: impl FnOnce(&mut v1::NodeStatus)) -> Result<PulsarView, Error> {
    let network = network();
    let upgrade = v1::ScheduledUpgrade {
        height: 100,
        rules: 2,
        block_size: network.file().upgrades[0].block_size,
        threshold_ceiling: "1.1".into(),
    };
    let bitcoin = Some(v1::BitcoinRef { height: 7, hash: "00".repeat(32) });
    let mut status = v1::NodeStatus {
        tip: Some(v1::Header { height, bitcoin: bitcoin.clone(), ..Default::default() }),
        bitcoin,
        bitcoin_synced: true,
        known_edition: 2,
        upgrades: vec![upgrade],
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
    let network = network();
    let follows = |view: &PulsarView| view.rules.follows(&network, &network.file().upgrades[0]);
    let healthy = view(99, |_| ()).unwrap();
    assert!(follows(&healthy) && healthy.obstacle(true).is_none());
    let lacks: [fn(&mut v1::NodeStatus); 4] = [
        |released| (released.known_edition, released.upgrades) = (0, Vec::new()),
        |status| status.known_edition = 1,
        |status| status.upgrades.clear(),
        |status| status.upgrades[0].threshold_ceiling = "off".into(),
    ];
    for lack in lacks {
        let before = view(98, lack).unwrap();
        assert!(!follows(&before));
        assert_eq!((before.obstacle(true), before.history_from), (None, 1));
        let forked = view(99, lack).unwrap();
        assert!(forked.obstacle(true).unwrap().cause.contains("does not follow the upgrade"));
    }
}

#[test]
fn an_upgrade_that_only_the_node_has_is_known_while_it_lies_ahead() {
    let unknown = |height| {
        let add = |status: &mut v1::NodeStatus| {
            status.upgrades.push(v1::ScheduledUpgrade { height: 200, ..status.upgrades[0].clone() })
        };
        view(height, add).unwrap().unknown_upgrade
    };
    assert_eq!([50, 199, 200].map(unknown), [Some(200), Some(200), None]);
}

#[test]
fn a_node_that_may_have_yet_to_join_is_no_obstacle() {
    let young = view(5, |status| status.may_lack_chain = true).unwrap();
    assert!(young.may_lack_chain && young.obstacle(true).is_none());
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
