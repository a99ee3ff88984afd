//! Chains whose headers are sound, made on a state that no valid blocks lead to.

use pulsar_consensus::synthetic::Forge;
use pulsar_consensus::{
    BucketError, BucketSums, HeaderError, Key, LedgerError, OutPoint, StateView, TxId, Violation,
    encode,
};

use super::{HONEST, LIAR, assert_joins, world};
use crate::fixtures::{Coin, busy, coin, pay, spaced, upgraded};
use crate::net::protocol::Fault;
use crate::net::tests::world::World;
use crate::net::wire::Message;
use crate::store::{Batch, Table};

/// The holders of most of the keys, and their node.
struct Forgers {
    forge: Forge,
    world: World,
}

impl Forgers {
    /// They leave the true chain after `fork`. It goes on more slowly, up to `height`.
    fn leaving(fork: u64, height: u64) -> (Self, Forge) {
        let mut forge = upgraded(1);
        let shared = busy(&mut forge, fork);
        let mut honest = forge.clone();
        let blocks = [shared.clone(), spaced(&mut honest, height - fork, 20)].concat();
        let mut world = world(&honest, 3);
        world.add_blocks(LIAR, &shared);
        world.add_blocks(HONEST, &blocks);
        (Self { forge, world }, honest)
    }

    fn extend(&mut self, count: u64) {
        self.world.add_blocks(LIAR, &busy(&mut self.forge, count));
    }

    /// Changes a record in their state, with no block to account for it.
    fn set(&mut self, key: Key, value: Option<&[u8]>) {
        self.forge.state.0.remove(&key);
        self.forge.state.0.extend(value.map(|value| (key, Some(value.to_vec()))));
        self.world.act(LIAR, |state, _, _| {
            let (store, mut batch) = (state.chain.store(), Batch::default());
            let mut difference = BucketSums::default();
            difference.replace(&key, store.read(&key).unwrap().as_deref(), value);
            batch.change_sums(store, difference, state.chain.tip().id).unwrap();
            batch.set_raw(Table::State, &key, value);
            state.chain.update_store(|store| store.write(batch)).unwrap();
        });
    }

    fn counterfeit(&mut self) -> Coin {
        let (outpoint, (_, output)) = (COUNTERFEIT, coin(&self.forge.network, 0));
        self.set(Key::Output(outpoint), Some(&encode(&output)));
        (outpoint, output)
    }

    /// Node 0 meets both peers, and at first prefers the forgers' headers.
    fn attack(&mut self) {
        [LIAR, HONEST].into_iter().for_each(|peer| _ = self.world.dial(0, peer));
        let target = |world: &World| world.state(0).join.view.target.map(|target| target.tip.block);
        // Slowly enough for the choice to show between two ticks.
        self.world.latency = 300..310;
        self.world.run_until(10, |world| target(world) == Some(self.forge.tip.id));
    }

    /// They leave it to the honest peer to serve the last true state.
    fn serve_no_state(&mut self) {
        self.world.alter(LIAR, |message| {
            if let Message::Buckets(lists) = message {
                lists.clear();
            }
        });
    }
}

const COUNTERFEIT: OutPoint = OutPoint { txid: TxId([7; 32]), index: 0 };

/// The rule for which a peer was banned, whether its block or then its header showed it.
fn broken_rule(fault: Fault) -> Option<Violation> {
    match fault {
        Fault::InvalidChain(rule)
        | Fault::InvalidHeaders(HeaderError::Ledger(LedgerError::Invalid(rule))) => Some(rule),
        _ => None,
    }
}

#[test]
fn a_false_commitment_above_the_pin_is_not_loaded_and_fails_validation() {
    let (mut forgers, honest) = Forgers::leaving(60, 62);
    forgers.counterfeit();
    forgers.extend(5);
    forgers.serve_no_state();
    forgers.attack();
    assert_eq!(forgers.world.state(0).join.view.target.unwrap().committing.height, 46);
    assert!(broken_rule(forgers.world.await_ban(LIAR)).is_some());
    assert_joins(&mut forgers.world, &honest);
}

#[test]
fn a_header_chain_with_an_invalid_body_is_dropped() {
    let (mut forgers, honest) = Forgers::leaving(50, 53);
    forgers.extend(1);
    let counterfeit = forgers.counterfeit();
    let (spend, _) = pay(&honest.network, &counterfeit, 1_000);
    forgers.world.add_blocks(LIAR, &[forgers.forge.extend(vec![spend]).unwrap().block]);
    forgers.extend(6);
    forgers.serve_no_state();
    forgers.attack();
    let fault = forgers.world.await_ban(LIAR);
    assert_eq!(broken_rule(fault), Some(Violation::MissingInput(COUNTERFEIT)));
    assert_joins(&mut forgers.world, &honest);
}

#[test]
fn a_buried_commitment_to_a_malformed_output_is_caught_on_its_bucket() {
    let (mut forgers, honest) = Forgers::leaving(45, 53);
    forgers.set(Key::Output(COUNTERFEIT), Some(&[1]));
    forgers.extend(13);
    forgers.attack();
    let fault = forgers.world.await_ban(LIAR);
    assert!(matches!(fault, Fault::FalseBucket(_, BucketError::Malformed)), "{fault}");
    assert_joins(&mut forgers.world, &honest);
}

#[test]
fn a_buried_commitment_to_a_record_that_a_later_block_cannot_read_does_not_stop_the_node() {
    let (mut forgers, honest) = Forgers::leaving(45, 53);
    let read_by_block_50 = Key::PayoutCount(50);
    forgers.set(read_by_block_50, Some(&[1]));
    forgers.extend(4);
    forgers.set(read_by_block_50, None);
    forgers.extend(9);
    forgers.set(read_by_block_50, Some(&[1]));
    forgers.attack();
    forgers.world.run_until(10, |world| world.state(0).join.view.unusable.is_some());
    assert_joins(&mut forgers.world, &honest);
}
