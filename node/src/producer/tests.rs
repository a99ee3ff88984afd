//! The producer against a real chain and real key files.

mod key_files;
mod signed_slots;

use std::path::{Path, PathBuf};
use std::time::Duration;

use pulsar_consensus::synthetic::{Forge, GENESIS_TIME, network_file, owner_key, seed};
use pulsar_consensus::{
    Amount, BitcoinHash, BitcoinNetwork, Certificate, KES_PERIODS, Mainchain, Parameters,
};
use rocksdb::Env;
use tempfile::TempDir;

use super::*;
use crate::chain::BitcoinBlock;
use crate::store::Store;

const START: BitcoinRef = BitcoinRef { height: 0, hash: BitcoinHash([1; 32]) };
const KES_PERIOD: u64 = 1_000;
const BOOT: ClockReading =
    ClockReading { wall: Duration::from_secs(GENESIS_TIME), elapsed: Duration::ZERO };

/// A node with the keys of pool 0, and a forge with those of pool 1.
struct Rig {
    dir: TempDir,
    node: NodeState,
    producer: Producer,
    other: Forge,
    pool: PoolId,
}

impl Rig {
    fn new() -> Self {
        let parameters = Parameters { kes_period: KES_PERIOD, ..Parameters::regtest() };
        let bitcoin = Mainchain { network: BitcoinNetwork::Regtest, start: START };
        let mut other =
            Forge::new(network_file(parameters, &[Amount::coins(50_000); 2], Some(bitcoin)))
                .unwrap();
        let pool = other.producers.remove(0).pool;
        let dir = tempfile::tempdir().unwrap();
        let keys = KeyStore::new(dir.path());
        keys.add_vrf_key(&seed("vrf", 0)).unwrap();
        let producer = Producer::new(other.network.clone(), keys, BOOT).unwrap();
        let mut rig = Self { dir, node: empty_node(&other.network), producer, other, pool };
        rig.certify(0, 0).unwrap();
        rig
    }

    fn keys(&self) -> KeyStore {
        KeyStore::new(self.dir.path())
    }

    fn key_file(&self, name: impl std::fmt::Display, extension: &str) -> PathBuf {
        self.dir.path().join(format!("keys/{name}.{extension}"))
    }

    fn kes_file(&self) -> PathBuf {
        self.key_file(self.keys().certificate(self.pool).unwrap().unwrap().grant.kes_key, "kes")
    }

    fn restart(&mut self) {
        self.producer = Producer::new(self.other.network.clone(), self.keys(), BOOT).unwrap();
    }

    fn certify(&mut self, first_period: u32, counter: u32) -> Result<(), KeyError> {
        let (network, kes) = (&self.other.network, self.keys().create_kes_key()?);
        let certificate =
            Certificate::issue(network, self.pool, &owner_key(0), kes, first_period, counter);
        self.keys().install(network, self.pool, &certificate)?;
        self.producer.reload()
    }

    fn won_slot(&self, from: u64) -> u64 {
        let election = LeaderElection::new(&self.other.network, self.node.chain.state(), self.pool)
            .unwrap()
            .unwrap();
        election
            .winning_slots(&VrfSecretKey::from_seed(&seed("vrf", 0)), from..u64::MAX)
            .next()
            .unwrap()
    }

    fn produce(&mut self, slot: u64) -> Result<BlockIndexEntry, Idle> {
        produce(&mut self.producer, &mut self.node, at(slot)).unwrap()
    }

    fn report(&self, now: u64) -> PoolReport {
        let reports = self.producer.report(self.node.chain.state(), now).unwrap();
        reports.into_iter().find(|report| report.pool == self.pool).unwrap()
    }
}

fn empty_node(network: &Network) -> NodeState {
    let store = Store::open_in(&Env::mem_env().unwrap(), Path::new("/chain"), network).unwrap();
    NodeState::open(store, network.clone(), 1 << 20, GENESIS_TIME).unwrap()
}

fn at(slot: u64) -> Moment {
    Moment { slot, now: slot, clocks: BOOT, far_behind: false }
}

#[test]
fn no_slot_is_signed_twice_even_after_the_chain_is_lost_and_the_clock_steps_back() {
    let mut rig = Rig::new();
    let earlier = rig.won_slot(GENESIS_TIME + 1);
    let slot = rig.won_slot(earlier + 1);
    assert_eq!(rig.produce(slot).unwrap().slot, slot);

    rig.node = empty_node(&rig.other.network);
    rig.producer = Producer::new(rig.other.network.clone(), rig.keys(), BOOT).unwrap();
    assert_eq!(rig.report(earlier).problem, Some(Problem::NotYet(slot)));
    assert_eq!(rig.produce(earlier), Err(Idle::NotLeader));
    assert_eq!(rig.produce(slot), Err(Idle::Pool(rig.pool, Problem::NotYet(slot + 1))));
    assert_eq!(rig.produce(rig.won_slot(slot + 1)).unwrap().height, 1);
}

#[test]
fn a_clock_that_jumped_neither_signs_nor_evolves_until_it_is_back_or_confirmed() {
    let mut rig = Rig::new();
    let kes = rig.keys().certificates().unwrap()[0].1.grant.kes_key;
    let clocks = ClockReading {
        wall: BOOT.wall + Duration::from_secs(3_610),
        elapsed: Duration::from_secs(10),
    };
    let jumped = |slot| Moment { clocks, ..at(slot) };
    let far = rig.won_slot(GENESIS_TIME + 3_610);
    assert_eq!(
        produce(&mut rig.producer, &mut rig.node, jumped(far)).unwrap(),
        Err(Idle::ClockJumped)
    );
    assert_eq!(rig.keys().kes_key(kes).unwrap().key.period(), 0);

    assert_eq!(rig.produce(rig.won_slot(GENESIS_TIME + 1)).unwrap().height, 1);

    rig.producer.confirm_clock(clocks);
    let far = rig.won_slot(far);
    assert_eq!(produce(&mut rig.producer, &mut rig.node, jumped(far)).unwrap().unwrap().height, 2);
    assert_eq!(rig.keys().kes_key(kes).unwrap().key.period(), 3);
}

#[test]
fn a_restart_does_not_confirm_a_clock_that_jumped() {
    let mut rig = Rig::new();
    let clocks = ClockReading { wall: BOOT.wall + Duration::from_secs(3_600), ..BOOT };
    let moment = Moment { clocks, ..at(rig.won_slot(GENESIS_TIME + 3_600)) };
    let restart = |rig: &Rig| Producer::new(rig.other.network.clone(), rig.keys(), clocks).unwrap();
    assert_eq!(produce(&mut rig.producer, &mut rig.node, moment).unwrap(), Err(Idle::ClockJumped));
    assert_eq!(produce(&mut restart(&rig), &mut rig.node, moment).unwrap(), Err(Idle::ClockJumped));

    restart(&rig).confirm_clock(clocks);
    assert_eq!(produce(&mut restart(&rig), &mut rig.node, moment).unwrap().unwrap().height, 1);
}

#[test]
fn a_clock_that_is_set_right_hours_later_needs_no_confirmation_after_a_restart() {
    let mut rig = Rig::new();
    let hours = |count: u64| Duration::from_secs(count * 3_600);
    for elapsed in [hours(0), hours(3)] {
        let clocks = ClockReading { wall: BOOT.wall + hours(100), elapsed };
        let made = produce(&mut rig.producer, &mut rig.node, Moment { clocks, ..at(GENESIS_TIME) });
        assert_eq!(made.unwrap(), Err(Idle::ClockJumped));
    }
    let clocks = ClockReading { wall: BOOT.wall + hours(3), ..BOOT };
    let producer = Producer::new(rig.other.network.clone(), rig.keys(), clocks).unwrap();
    assert_eq!(producer.pause(&rig.node.chain, Moment { clocks, ..at(GENESIS_TIME) }), None);
}

#[test]
fn a_key_is_reported_well_before_it_expires_and_a_new_one_needs_no_transaction() {
    let mut rig = Rig::new();
    let old_key = rig.keys().certificates().unwrap()[0].1.grant.kes_key;
    let end = GENESIS_TIME + KES_PERIODS * KES_PERIOD;
    assert!(!rig.report(GENESIS_TIME).expires_soon);
    assert!(rig.report(end - 30 * KES_PERIOD).expires_soon);
    assert_eq!(rig.report(end - 1).problem, None);
    assert_eq!(rig.report(end).problem, Some(Problem::Expired));

    assert!(matches!(rig.certify(256, 0), Err(KeyError::CounterNotHigher(0))));
    rig.certify(256, 1).unwrap();
    assert!(matches!(rig.keys().kes_key(old_key), Err(KeyError::NoKesKey(_))));
    assert_eq!(rig.produce(rig.won_slot(end)).unwrap().height, 1);
}

#[test]
fn wrong_keys_are_reported_before_any_slot_is_won() {
    let mut rig = Rig::new();
    let (network, keys) = (rig.other.network.clone(), rig.keys());
    let kes = keys.create_kes_key().unwrap();
    let by_stranger = Certificate::issue(&network, rig.pool, &owner_key(1), kes, 0, 1);
    assert!(matches!(
        keys.install(&network, PoolId::ZERO, &by_stranger),
        Err(KeyError::Uncertified)
    ));
    keys.install(&network, rig.pool, &by_stranger).unwrap();
    rig.producer.reload().unwrap();
    assert_eq!(rig.report(GENESIS_TIME).problem, Some(Problem::WrongOwner));

    std::fs::write(rig.dir.path().join(format!("keys/{kes}.kes")), [1, 2, 3]).unwrap();
    rig.producer.reload().unwrap();
    assert!(rig.report(GENESIS_TIME).problem.unwrap().to_string().contains("is damaged"));
}

#[test]
fn a_block_from_a_clock_that_runs_ahead_does_not_take_an_earlier_slot() {
    let mut rig = Rig::new();
    let mut slot = GENESIS_TIME;
    let ahead = loop {
        slot = rig.won_slot(slot + 1);
        rig.other.earliest_slot = slot + 1;
        if rig.other.next_leader().unwrap().1.slot <= slot + 2 {
            break rig.other.extend_by(1).unwrap();
        }
    };
    rig.node.add_blocks(ahead, slot).unwrap();
    assert_eq!(rig.node.chain.tip(), rig.other.tip);
    let made = rig.produce(slot).unwrap();
    assert_eq!((made.height, made.slot, made.pool), (1, slot, Some(rig.pool)));
}

#[test]
fn waiting_blocks_pause_a_producer_only_while_it_cannot_see_bitcoin() {
    let mut rig = Rig::new();
    rig.other.bitcoin = Some(BitcoinRef { height: 5, hash: BitcoinHash([5; 32]) });
    let blocks = rig.other.extend_by(1).unwrap();
    let slot = rig.won_slot(rig.other.tip.slot + 1);
    rig.node.add_blocks(blocks, slot).unwrap();
    assert_eq!(rig.produce(slot), Err(Idle::BetterChainWaiting));

    rig.node.set_feed(Feed::Synced);
    assert_eq!(rig.produce(slot).unwrap().bitcoin, Some(START));
}

#[test]
fn the_reference_moves_only_with_a_complete_view() {
    let mut rig = Rig::new();
    let block = BitcoinBlock { hash: BitcoinHash([2; 32]), time: 0, checkpoints: Vec::new() };
    rig.node.update_bitcoin(START, &[block], GENESIS_TIME).unwrap();
    let first = rig.produce(rig.won_slot(GENESIS_TIME + 1)).unwrap();
    assert_eq!(first.bitcoin, Some(START));

    rig.node.set_feed(Feed::Synced);
    let second = rig.produce(rig.won_slot(first.slot + 1)).unwrap();
    assert_eq!(second.bitcoin, rig.node.chain.bitcoin().tip());
}
