//! Fifty nodes under every fault at once. `PULSAR_SIM_SEEDS=7` or `=0..100` chooses the seeds.
//!
//! The network is some way into edition 1, and moves to edition 2 during the storm. Some nodes
//! prune, and some join from a snapshot beside a pruned Bitcoin Core.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pulsar_consensus::synthetic::{Forge, GENESIS_TIME, Producer, owner_key, with_edition_2};
use pulsar_consensus::{
    Audit, BlockBuilder, BlockId, Certificate, Checkpoint, Hash, KesSecretKey, LeaderElection,
    Network, SealedBlock, TxId, WonSlot,
};
use rand::Rng;

use super::world::World;
use crate::SyncMode;
use crate::chain::ReferenceStatus;
use crate::fixtures::{COINS, coin, forge, parameters, pay};
use crate::state::NodeState;
use crate::store::Table;

/// Three times what a partition lets either side make, so that the protocol's assumptions hold.
const MAX_REORG: u64 = 30;
const PARTITION_SECONDS: u64 = 30;
const STORM_SECONDS: u64 = 300;
const HEALING_SECONDS: u64 = 300;

/// The chain's height at the start. It is nearly old enough to be pruned.
const FIRST_HEIGHT: u64 = 150;
const UPGRADE: u64 = 175;
/// Within this time every node is restarted with the upgrade in its network file.
const ROLLOUT_SECONDS: u64 = 20;

/// Node n runs pool n. Pool 0 runs on node `TWIN` too, and so signs its slots twice.
const POOLS: usize = 10;
const TWIN: usize = POOLS;
const WITHHOLDER: usize = 1;
/// Down from the start until after some blocks are final.
const LATECOMER: usize = POOLS + 1;

fn prunes(node: usize) -> bool {
    node % 6 == 2
}

/// Such a node starts once the first commitment is final, with a hard checkpoint on it.
fn joins_from_snapshot(node: usize) -> bool {
    node > LATECOMER && node % 10 == 4
}

struct Simulation {
    world: World,
    /// The nodes that have yet to start for their snapshot.
    newcomers: Vec<usize>,
    /// Each with the last slot that it has signed.
    producers: Vec<(Producer, u64)>,
    /// Who dials whom.
    edges: Vec<[usize; 2]>,
    /// The side that each node is on, while there is a partition.
    sides: Option<Vec<bool>>,
    restart_at: BTreeMap<usize, u64>,
    /// For each coin that was spent, the transactions of which one must confirm.
    payments: Vec<Vec<TxId>>,
    finalised: BTreeMap<u64, BlockId>,
}

impl Simulation {
    fn new(nodes: usize, seed: u64) -> Self {
        // Another genesis time gives other leaders.
        let mut file = forge(parameters(MAX_REORG), POOLS).network.file().clone();
        file.genesis_time = GENESIS_TIME + seed % 1_000_000;
        let mut forge = Forge::new(file.clone()).unwrap();
        let history = forge.extend_by(FIRST_HEIGHT).unwrap();
        let mut world = World::new(&forge.network, nodes, forge.tip.slot + 30, seed);
        (world.latency, world.loss) = (5..250, 0.02);
        world.network = Network::new(with_edition_2(file, UPGRADE)).unwrap();
        world.mine_empty(1_001);
        let newcomers = Vec::from_iter((0..nodes).filter(|&node| joins_from_snapshot(node)));
        for node in 0..nodes {
            world.nodes[node].prune = prunes(node);
            if node == LATECOMER || newcomers.contains(&node) {
                world.crash(node);
            } else {
                world.read_bitcoin(node);
                world.add_blocks(node, &history);
            }
        }

        let (first, kes) = (forge.producers[0].clone(), KesSecretKey::from_seed(&[7; 32]));
        let certificate =
            Certificate::issue(&forge.network, first.pool, &owner_key(0), kes.public_key(), 0, 0);
        let producers = forge.producers.into_iter().chain([Producer { kes, certificate, ..first }]);
        let mut edges = Vec::new();
        for node in 0..nodes {
            edges.push([node, (node + 1) % nodes]);
            edges.push([node, (node + world.rng.gen_range(2..nodes - 1)) % nodes]);
        }
        Self {
            world,
            newcomers,
            producers: producers.map(|producer| (producer, 0)).collect(),
            edges,
            sides: None,
            restart_at: BTreeMap::from([(LATECOMER, STORM_SECONDS * 2 / 3)]),
            payments: Vec::new(),
            finalised: BTreeMap::new(),
        }
    }

    /// Returns a hash of all that was said.
    fn run(mut self, storm_seconds: u64) -> Hash {
        for second in 0..storm_seconds {
            self.roll_out_upgrade(second);
            self.cause_faults(second);
            self.move_bitcoin(second);
            self.make_payment();
            self.live_one_second(second);
        }
        self.sides = None;
        self.restart_at.values_mut().for_each(|second| *second = 0);
        self.world.nodes.iter_mut().for_each(|node| node.skew = 0);
        for second in storm_seconds.. {
            assert!(second < storm_seconds + HEALING_SECONDS, "{}", self.unsettled().unwrap());
            self.live_one_second(second);
            if self.unsettled().is_none() {
                break;
            }
        }

        let audit = |state: &NodeState| {
            let records = state.chain.store().scan(Table::State, &[], &[]).unwrap();
            Audit::of(state.chain.network(), records).unwrap()
        };
        let first = audit(self.world.state(0));
        assert!(first.supply_ok());
        (1..self.world.nodes.len())
            .for_each(|node| assert_eq!(audit(self.world.state(node)), first));
        for node in 0..self.world.nodes.len() {
            let has_all = self.world.state(node).chain.history_from() == 1;
            assert_eq!(has_all, !prunes(node) && !joins_from_snapshot(node), "node {node}");
        }
        self.world.trace
    }

    fn roll_out_upgrade(&mut self, second: u64) {
        let world = &mut self.world;
        for node in (0..world.nodes.len()).filter(|&node| node as u64 % ROLLOUT_SECONDS == second) {
            world.nodes[node].network = world.network.clone();
            if world.is_up(node) {
                world.restart(node);
            }
        }
    }

    fn start_newcomers(&mut self) {
        let world = &mut self.world;
        let height = world.network.first_commitment().unwrap();
        let Some(&block) = self.finalised.get(&height) else { return };
        let Some(node) = self.newcomers.pop() else { return };
        let network = world.network.with_checkpoints(&[Checkpoint { height, block }]).unwrap();
        (world.nodes[node].network, world.nodes[node].sync) = (network, SyncMode::Snapshot);
        world.prune_core(node);
        world.start(node);
    }

    fn cause_faults(&mut self, second: u64) {
        let (world, nodes) = (&mut self.world, self.edges.len() / 2);
        if second % 100 == 20 {
            let sides: Vec<bool> = (0..nodes).map(|_| world.rng.r#gen()).collect();
            // Nothing crosses until it heals, whether or not the connection is seen to break.
            let healed = world.millis + PARTITION_SECONDS * 1_000;
            for connection in world.connections.values_mut() {
                if sides[connection.ends[0]] != sides[connection.ends[1]] {
                    connection.clear_at = connection.clear_at.map(|time| time.max(healed));
                }
            }
            self.sides = Some(sides);
        } else if second % 100 == 20 + PARTITION_SECONDS {
            self.sides = None;
        }

        let place = world.rng.gen_range(0..self.edges.len());
        world.connections.keys().copied().nth(place).into_iter().for_each(|key| world.reset(key));
        let node = world.rng.gen_range(0..nodes);
        if world.is_up(node) && world.rng.gen_bool(0.15) {
            world.crash(node);
            self.restart_at.insert(node, second + world.rng.gen_range(1..20));
        }
        // Jobs wait behind other work, while the protocol goes on.
        let node = world.rng.gen_range(0..nodes);
        world.nodes[node].busy_until = world.millis + world.rng.gen_range(0..3_000);
        // Most clocks are within the allowed lead, and a few step well beyond it, either way.
        for node in &mut world.nodes {
            if world.rng.gen_bool(0.05) {
                let reach = if world.rng.gen_bool(0.1) { 10 } else { 1 };
                node.skew = world.rng.gen_range(-reach..=reach);
            }
        }
    }

    /// A block every 15 seconds, which now and then replaces the last or names a node's tip.
    fn move_bitcoin(&mut self, second: u64) {
        if second % 15 != 14 {
            return;
        }
        let world = &mut self.world;
        if world.rng.gen_bool(0.15) && world.bitcoin.pop().is_some() {
            world.mine(&[]);
        }
        let node = world.rng.gen_range(0..world.nodes.len());
        let tip = world.is_up(node).then(|| world.state(node).chain.tip());
        world.mine(tip.map(|tip| Checkpoint { height: tip.height, block: tip.id }).as_slice());
    }

    /// A payment and its child on one node, and sometimes a rival of both on another.
    fn make_payment(&mut self) {
        let world = &mut self.world;
        let [node, other] = [(); 2].map(|()| world.rng.gen_range(0..world.nodes.len()));
        if !world.is_up(node) || self.payments.len() == COINS || !world.rng.gen_bool(0.2) {
            return;
        }
        let coin = coin(&world.network, self.payments.len());
        let (parent, change) = pay(&world.network, &coin, 1_000);
        let (child, _) = pay(&world.network, &change, 1_000);
        let (rival, _) = pay(&world.network, &coin, 5_000);
        let mut outcomes = vec![child.id()];
        let results = world.act(node, |state, _, _| state.submit(vec![parent, child]).unwrap());
        assert!(results.iter().all(Result::is_ok), "{results:?}");
        if world.is_up(other) && world.rng.gen_bool(0.3) {
            outcomes.push(rival.id());
            world.act(other, |state, _, _| state.submit(vec![rival]).unwrap());
        }
        self.payments.push(outcomes);
    }

    fn live_one_second(&mut self, second: u64) {
        self.start_newcomers();
        let world = &mut self.world;
        self.restart_at
            .extract_if(.., |_, at| *at <= second)
            .for_each(|(node, _)| world.start(node));
        for &[from, to] in &self.edges {
            let reachable = self.sides.as_ref().is_none_or(|sides| sides[from] == sides[to]);
            let connected = world.connections.values().any(|c| c.ends == [from, to]);
            if reachable && !connected && world.is_up(from) && world.is_up(to) {
                world.dial(from, to);
            }
        }
        for node in 0..world.nodes.len() {
            // Anchors lag, so blocks often come before the Bitcoin blocks that they reference.
            if world.is_up(node) && world.rng.gen_bool(0.4) {
                world.read_bitcoin(node);
            }
        }
        (0..self.producers.len()).for_each(|node| self.produce(node));
        self.world.run(1);
        self.check_safety();
    }

    fn produce(&mut self, node: usize) {
        let (world, (producer, last_signed)) = (&mut self.world, &mut self.producers[node]);
        let now = world.now(node);
        if !world.is_up(node)
            || now.slot <= *last_signed
            || world.protocol(node).sync_progress(&world.state(node).view(), now).is_some()
        {
            return;
        }
        let Some(block) = make_block(world.state(node), producer, now.slot) else { return };
        *last_signed = now.slot;
        if node == WITHHOLDER && world.nodes[node].muted_until < world.millis {
            world.nodes[node].muted_until = world.millis + 10_000;
        }
        world.add_blocks(node, &[block]);
    }

    fn check_safety(&mut self) {
        assert_eq!(self.world.bans, [], "a node that keeps to the protocol was banned");
        for (node, (state, _)) in self
            .world
            .nodes
            .iter()
            .enumerate()
            .filter_map(|(n, node)| Some((n, node.running.as_ref()?)))
        {
            let chain = &state.chain;
            assert!(
                !chain.pin_conflict()
                    && chain.lost_reference().or(chain.unsettled_fork()).is_none(),
                "node {node} raised an alarm"
            );
            // Several blocks can become final in one second.
            for height in chain.final_height().saturating_sub(3)..=chain.final_height() {
                let id = chain.active_at(height).unwrap().unwrap().id;
                let first = self.finalised.entry(height).or_insert(id);
                assert_eq!(id, *first, "node {node} finalised another block at height {height}");
            }
        }
    }

    /// What is still to happen.
    fn unsettled(&self) -> Option<String> {
        let (world, state) = (&self.world, self.world.state(0));
        let equivocator = state.chain.state().pool(self.producers[TWIN].0.pool).unwrap().unwrap();
        let is_lost =
            |txids: &&Vec<TxId>| !txids.iter().any(|txid| state.chain.is_confirmed(*txid).unwrap());
        let differs =
            |node: &usize| world.tip(*node) != world.tip(0) || world.state(*node).mempool.len() > 0;
        if !self.newcomers.is_empty() {
            Some("the first commitment is not final".into())
        } else if let Some(txids) = self.payments.iter().find(is_lost) {
            Some(format!("none of {txids:?} confirmed"))
        } else if let Some(node) = (0..world.nodes.len()).find(differs) {
            Some(format!("node {node} has another tip than node 0, or pending transactions"))
        } else if state.chain.final_height() <= FIRST_HEIGHT {
            Some("no new block is final".into())
        } else {
            (!equivocator.slashed).then(|| "the equivocator was not slashed".into())
        }
    }
}

/// For the current slot only, on the best block before it.
fn make_block(state: &NodeState, producer: &Producer, slot: u64) -> Option<SealedBlock> {
    let (chain, network) = (&state.chain, state.chain.network());
    let (parent, undone) = chain.state_before(slot).unwrap();
    let ledger = undone.over(chain.state());
    let election = LeaderElection::new(network, &ledger, producer.pool).unwrap()?;
    let bitcoin = [chain.bitcoin().referenceable(), parent.bitcoin]
        .into_iter()
        .max_by_key(|block| block.map(|b| b.height))?;
    let may_build = !network.is_early(chain.tip().slot, slot)
        && chain.bitcoin().status(bitcoin) == ReferenceStatus::Selectable;
    if !may_build || !election.wins(&producer.vrf, slot) {
        return None;
    }
    let vrf = election.prove(&producer.vrf, slot);
    let won =
        WonSlot { pool: producer.pool, slot, vrf, certificate: producer.certificate, bitcoin };
    let mut builder = BlockBuilder::new(network, &ledger, won).unwrap();
    state.mempool.fill(&mut builder).unwrap();
    Some(SealedBlock::new(builder.sign(&producer.kes), network, chain.signature_cache()).unwrap())
}

/// On one thread, since handing such small jobs to others costs more than it saves.
fn simulate(nodes: usize, storm_seconds: u64, seed: u64) -> Hash {
    let thread = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    let run = || thread.install(|| Simulation::new(nodes, seed).run(storm_seconds));
    catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| panic!("failed with PULSAR_SIM_SEEDS={seed}"))
}

#[test]
fn fifty_nodes_agree_after_every_fault() {
    let seeds = std::env::var("PULSAR_SIM_SEEDS").unwrap_or_else(|_| "0..2".into());
    let parse = |text: &str| text.parse::<u64>().expect("PULSAR_SIM_SEEDS is a number or a range");
    let seeds = match seeds.split_once("..") {
        Some((first, end)) => parse(first)..parse(end),
        None => parse(&seeds)..parse(&seeds) + 1,
    };
    for seed in seeds {
        simulate(50, STORM_SECONDS, seed);
    }
}

#[test]
fn a_seed_decides_every_byte_of_a_run() {
    assert_eq!(simulate(12, 60, 1_000), simulate(12, 60, 1_000));
}
