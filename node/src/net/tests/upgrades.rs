//! Peers whose rules part from ours at some height.

use pulsar_consensus::synthetic::{Forge, sign, user_key};
use pulsar_consensus::{
    Block, Ceiling, Htlc, Lock, Network, OutPoint, Output, SecretHash, Transaction,
    TransactionBody, Upgrade, Witness, decode, release_hash,
};

use super::checks::Transcript;
use super::world::World;
use crate::fixtures::{COINS, busy, coin, forge, parameters, pay, upgraded};
use crate::net::wire::Message;

const UPGRADE: u64 = 10;

/// A payment to an HTLC, and its refund by a release.
fn lock_and_release(network: &Network) -> (Transaction, Transaction) {
    let ((outpoint, spent), key, claimant) = (coin(network, COINS - 1), user_key(0), user_key(1));
    let htlc = Htlc {
        hash: SecretHash::of(&[1; 32]),
        claim_key: claimant.public_key(),
        refund_key: key.public_key(),
        refund_height: 1_000,
        grace: 1,
    };
    let locked = Output { lock: Lock::Htlc(htlc), ..spent.clone() };
    let body = TransactionBody::new(vec![outpoint], vec![locked.clone()], None);
    let lock = sign(network, body, std::slice::from_ref(&spent), &key, None);

    let outpoint = OutPoint { txid: lock.id(), index: 0 };
    let refunded = Output { value: pulsar_consensus::Amount(spent.value.0 - 10_000), ..spent };
    let body = TransactionBody::new(vec![outpoint], vec![refunded], None);
    let release = claimant.sign(&release_hash(network, outpoint, &locked));
    let refund = key.sign(&body.signing_hash(network, &[locked]));
    let witnesses = vec![Witness::release(release, refund)];
    (lock, Transaction { body, witnesses, authorization: None })
}

fn submit(world: &mut World, node: usize, tx: &Transaction) {
    let results = world.act(node, |state, _, _| state.submit(vec![tx.clone()]).unwrap());
    assert_eq!(results, [Ok(tx.id())]);
}

/// Node 0 has the upgrade, and node 1 runs on `theirs`. Both make blocks past the upgrade's height,
/// and node 0 has a release in its mempool from the first moment that it can.
/// Returns what node 0 has sent.
fn part_ways(theirs: &Network, is_released: bool) -> (World, Transcript) {
    let (mut ours, mut other) = (upgraded(UPGRADE), Forge::on(theirs.clone()).unwrap());
    let mut world = World::new(&ours.network, 2, ours.tip.slot + 5_000, 0);
    (world.nodes[1].network, world.nodes[1].is_released) = (theirs.clone(), is_released);
    world.restart(1);
    let sent = world.record(0);
    world.dial(0, 1);

    let (lock, release) = lock_and_release(&ours.network);
    let mut shared = vec![ours.extend(vec![lock]).unwrap().block];
    shared.extend(busy(&mut ours, UPGRADE - 2));
    shared.iter().for_each(|block| drop(other.connect(Block::clone(block)).unwrap()));
    world.add_blocks(0, &shared[..5]);
    submit(&mut world, 0, &pay(&ours.network, &coin(&ours.network, COINS - 2), 1_000).0);
    world.run_until(5, |world| world.state(1).mempool.len() == 1);
    world.add_blocks(0, &shared[5..]);
    submit(&mut world, 0, &release);
    world.assert_reaches(1, &other);

    other.earliest_slot = other.tip.slot + 20;
    for _ in 0..10 {
        world.run(10);
        world.add_blocks(0, &busy(&mut ours, 1));
        world.add_blocks(1, &busy(&mut other, 1));
    }
    world.run(60);
    assert!(world.follows(0, &ours) && world.follows(1, &other));
    assert_eq!((world.bans.len(), world.connections.len()), (0, 1), "{:?}", world.bans);
    assert!(world.alarms(0).is_empty() && world.alarms(1).is_empty());

    for message in sent.lock().iter() {
        let heights = match message {
            Message::Tip(tip) => tip.iter().map(|tip| tip.height).collect(),
            Message::Headers(headers) => headers.iter().map(|header| header.height).collect(),
            Message::Blocks(blocks) => {
                blocks.iter().map(|raw| decode::<Block>(raw).unwrap().header.height).collect()
            }
            Message::Announce { inventory, .. } => {
                assert!(!inventory.transactions.contains(&release.id()));
                Vec::new()
            }
            _ => Vec::new(),
        };
        assert!(heights.iter().all(|&height| height < UPGRADE), "{heights:?}");
    }
    (world, sent)
}

fn without_entry() -> Network {
    forge(parameters(5), 3).network
}

#[test]
fn a_peer_without_the_entry_is_served_up_to_its_height_and_is_warned() {
    let (mut world, _) = part_ways(&without_entry(), false);
    assert!(world.warning(1, "peer_upgrade").unwrap().contains("block 10 "));
    assert_eq!(world.warning(0, "peer_upgrade"), None);
    world.crash(0);
    assert_eq!(world.warning(1, "peer_upgrade"), None);
}

#[test]
fn a_released_peer_that_forks_unawares_is_neither_banned_nor_given_cause_to_ban() {
    let (mut world, sent) = part_ways(&without_entry(), true);
    assert!(sent.lock().iter().all(|message| pulsar_consensus::encode(message)[0] < 12));
    assert_eq!(world.warning(0, "peer_upgrade"), None);
}

#[test]
fn a_peer_with_another_ceiling_parts_at_the_upgrade_and_both_are_warned() {
    let mut definition = upgraded(UPGRADE).network.definition().clone();
    definition.ceilings.insert(UPGRADE, Ceiling::Off);
    let (mut world, _) = part_ways(&Network::define(definition).unwrap(), false);
    for node in 0..2 {
        assert!(world.warning(node, "peer_upgrade").unwrap().contains("block 10 "));
    }
}

#[test]
fn a_peer_with_the_entry_at_a_later_height_parts_at_ours() {
    let (mut world, _) = part_ways(&upgraded(UPGRADE + 3).network, false);
    assert!(world.warning(0, "peer_upgrade").unwrap().contains("block 13 "));
}

#[test]
fn a_peer_with_the_same_entry_gets_the_blocks_and_the_release() {
    let mut forge = upgraded(UPGRADE);
    let mut world = World::new(&forge.network, 2, forge.tip.slot + 5_000, 0);
    let (lock, release) = lock_and_release(&forge.network);
    world.dial(0, 1);
    world.add_blocks(0, &[forge.extend(vec![lock]).unwrap().block]);
    world.add_blocks(0, &busy(&mut forge, 20));
    submit(&mut world, 0, &release);
    world.assert_reaches(1, &forge);
    world.run_until(5, |world| world.state(1).mempool.get(release.id()).is_some());
    assert_eq!((world.warning(1, "peer_upgrade"), world.bans.len()), (None, 0));
}

#[test]
fn the_upgrade_of_a_released_peer_shows_in_its_headers_and_only_warns() {
    let mut file = without_entry().file().clone();
    file.upgrades.push(Upgrade { height: UPGRADE, rules: 1, block_size: 500_000 });
    let mut theirs = Forge::new(file).unwrap();
    let mut world = World::new(&without_entry(), 2, theirs.tip.slot + 5_000, 0);
    (world.nodes[1].network, world.nodes[1].is_released) = (theirs.network.clone(), true);
    world.restart(1);
    world.add_blocks(1, &busy(&mut theirs, 15));
    world.dial(0, 1);
    for _ in 0..3 {
        world.run(30);
        assert_eq!(world.state(0).chain.tip().height, UPGRADE - 1);
        assert!(world.warning(0, "peer_upgrade").unwrap().contains("block 10 "));
        assert!(world.bans.is_empty() && world.alarms(0).is_empty());
        assert_eq!(world.protocol(0).sync_progress(&world.state(0).view(), world.now(0)), None);
        world.add_blocks(1, &busy(&mut theirs, 1));
    }
}
