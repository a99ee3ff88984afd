//! Nodes joined by ordered, unreliable connections, under one simulated clock and one seed.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::path::Path;

use pulsar_consensus::{BlockId, Hash, Network, SealedBlock, encode, tagged_hash};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64;
use rocksdb::Env;

use super::bitcoin::MinedBlock;
use crate::SyncMode;
use crate::net::greeting;
use crate::net::protocol::{Action, Fault, Job, Now, PeerKey, Protocol};
use crate::net::wire::{Features, Message, Received};
use crate::state::NodeState;
use crate::store::{Location, Store};

pub(super) const TICK_MILLIS: u64 = 250;

/// Changes or swallows what a faulty node sends.
type Tamper = Box<dyn FnMut(Message) -> Option<Message> + Send>;

pub(super) struct Node {
    pub disk: Env,
    /// `None` while it is down.
    pub running: Option<(NodeState, Protocol)>,
    /// How far its clock is ahead, in seconds.
    pub skew: i64,
    /// What it sends is held back until then.
    pub muted_until: u64,
    /// Its writer runs none of the protocol's jobs until then.
    pub busy_until: u64,
    jobs: VecDeque<Job>,
    pub tamper: Option<Tamper>,
    /// The blocks that it has sent to peers.
    pub served: usize,
    /// What it is configured with at its next start.
    pub network: Network,
    pub prune: bool,
    pub sync: SyncMode,
    /// Whether it greets as the first release does.
    pub is_released: bool,
    /// Its Bitcoin Core has pruned the blocks below this height.
    pub core_from: u32,
    /// The revision of its state at which it was last found to need no maintenance.
    maintained: Option<u64>,
}

pub(super) struct Connection {
    /// The dialler first.
    pub ends: [usize; 2],
    /// For each sender, the earliest that its next message can arrive.
    pub clear_at: [u64; 2],
}

pub(super) struct World {
    pub network: Network,
    pub rng: Pcg64,
    pub millis: u64,
    /// The slot at millisecond 0.
    first_slot: u64,
    pub nodes: Vec<Node>,
    pub connections: BTreeMap<PeerKey, Connection>,
    /// The ends of every connection that there has been.
    ends: BTreeMap<PeerKey, [usize; 2]>,
    pub latency: Range<u64>,
    /// The chance that a packet is lost, which holds up its connection until it is sent again.
    pub loss: f64,
    /// Bitcoin's best chain after the start block.
    pub bitcoin: Vec<MinedBlock>,
    /// Who was banned, and why.
    pub bans: Vec<(usize, Fault)>,
    /// A hash of every delivery so far.
    pub trace: Hash,
    /// By time of arrival and serial number: the connection, the receiver and the bytes.
    in_transit: BTreeMap<(u64, u64), (PeerKey, usize, Vec<u8>)>,
    serial: u64,
}

impl World {
    pub(super) fn new(network: &Network, nodes: usize, first_slot: u64, seed: u64) -> Self {
        let node = |_| {
            let disk = Env::mem_env().unwrap();
            Node {
                disk,
                running: None,
                skew: 0,
                muted_until: 0,
                busy_until: 0,
                jobs: VecDeque::new(),
                tamper: None,
                served: 0,
                network: network.clone(),
                prune: false,
                sync: SyncMode::Full,
                is_released: false,
                core_from: 0,
                maintained: None,
            }
        };
        let mut world = Self {
            network: network.clone(),
            rng: Pcg64::seed_from_u64(seed),
            millis: 0,
            first_slot,
            nodes: (0..nodes).map(node).collect(),
            connections: BTreeMap::new(),
            ends: BTreeMap::new(),
            latency: 10..50,
            loss: 0.0,
            bitcoin: Vec::new(),
            bans: Vec::new(),
            trace: Hash::ZERO,
            in_transit: BTreeMap::new(),
            serial: 0,
        };
        (0..nodes).for_each(|node| world.start(node));
        world
    }

    /// The true time.
    pub(super) fn slot(&self) -> u64 {
        self.first_slot + self.millis / 1_000
    }

    pub(super) fn now(&self, node: usize) -> Now {
        Now { slot: self.slot().saturating_add_signed(self.nodes[node].skew), millis: self.millis }
    }

    pub(super) fn is_up(&self, node: usize) -> bool {
        self.nodes[node].running.is_some()
    }

    pub(super) fn state(&self, node: usize) -> &NodeState {
        &self.nodes[node].running.as_ref().unwrap().0
    }

    pub(super) fn protocol(&self, node: usize) -> &Protocol {
        &self.nodes[node].running.as_ref().unwrap().1
    }

    pub(super) fn tip(&self, node: usize) -> BlockId {
        self.state(node).chain.tip().id
    }

    pub(super) fn start(&mut self, node: usize) {
        let (Node { disk, network, prune, sync, .. }, now) =
            (&self.nodes[node], self.now(node).slot);
        let store = Store::open_in_use(Location::at(disk, Path::new("/chain")), network).unwrap();
        let mut state = NodeState::open(store, network.clone(), 50_000_000, now).unwrap();
        state.configure(*prune, *sync, now).unwrap();
        self.nodes[node].running = Some((state, Protocol::default()));
        self.read_bitcoin(node);
    }

    /// What `node` makes of the greeting of `other`. The first release reads no features, and takes
    /// it for granted that a peer has its own rules.
    fn features(&self, node: usize, other: usize) -> Features {
        let (ours, theirs) = (&self.nodes[node], &self.nodes[other]);
        if ours.is_released {
            Features { upgrades: greeting::features(&ours.network).upgrades, ..Features::RELEASED }
        } else if theirs.is_released {
            Features::RELEASED
        } else {
            greeting::features(&theirs.network)
        }
    }

    pub(super) fn crash(&mut self, node: usize) {
        self.nodes[node].running = None;
        self.nodes[node].jobs.clear();
        self.nodes[node].maintained = None;
        let its = self.connections.iter().filter(|(_, c)| c.ends.contains(&node));
        its.map(|(key, _)| *key).collect::<Vec<_>>().into_iter().for_each(|key| self.reset(key));
    }

    pub(super) fn dial(&mut self, from: usize, to: usize) -> PeerKey {
        self.serial += 1;
        let key = self.serial;
        self.connections.insert(key, Connection { ends: [from, to], clear_at: [0; 2] });
        self.ends.insert(key, [from, to]);
        for (node, other) in [(from, to), (to, from)] {
            let features = self.features(node, other);
            self.act(node, |state, protocol, now| {
                protocol.connect(&state.chain, key, node == from, features, now)
            });
        }
        key
    }

    /// Breaks a connection. What is on its way is lost.
    pub(super) fn reset(&mut self, key: PeerKey) {
        for node in self.connections.remove(&key).into_iter().flat_map(|c| c.ends) {
            if let Some((_, protocol)) = &mut self.nodes[node].running {
                protocol.disconnect(key);
            }
        }
    }

    /// Gives a node blocks, which it must take.
    pub(super) fn add_blocks(&mut self, node: usize, blocks: &[SealedBlock]) {
        let added = self.act(node, |state, _, now| state.add_blocks(blocks.to_vec(), now.slot));
        assert_eq!(added.unwrap().0, vec![Ok(()); blocks.len()]);
    }

    /// Does something on a node, and then what its driver would do.
    pub(super) fn act<T>(
        &mut self,
        node: usize,
        work: impl FnOnce(&mut NodeState, &mut Protocol, Now) -> T,
    ) -> T {
        let now = self.now(node);
        let Node { running, jobs, busy_until, .. } = &mut self.nodes[node];
        let (state, protocol) = running.as_mut().unwrap();
        let result = work(state, protocol, now);
        loop {
            protocol.advance(&state.view(), now).unwrap();
            jobs.extend(std::iter::from_fn(|| protocol.next_job()));
            let Some(job) = jobs.pop_front_if(|_| now.millis >= *busy_until) else { break };
            let outcome = job.run(state, now.slot).unwrap();
            protocol.finish(&state.view(), outcome, now).unwrap();
        }
        for action in protocol.take_actions() {
            match action {
                Action::Send(key, message) => self.send(node, key, message),
                Action::Drop(key, _) => self.reset(key),
                Action::Ban(key, fault) => {
                    let other = self.ends[&key].into_iter().find(|end| *end != node);
                    self.bans.push((other.unwrap(), fault));
                    self.reset(key);
                }
            }
        }
        result
    }

    pub(super) fn send(&mut self, from: usize, key: PeerKey, message: Message) {
        let sender = &mut self.nodes[from];
        let message = match &mut sender.tamper {
            Some(tamper) => tamper(message),
            None => Some(message),
        };
        let (Some(message), Some(connection)) = (message, self.connections.get_mut(&key)) else {
            return;
        };
        if let Message::Blocks(blocks) = &message {
            sender.served += blocks.len();
        }
        let mut arrival =
            self.millis.max(sender.muted_until) + self.rng.gen_range(self.latency.clone());
        while self.rng.gen_bool(self.loss) {
            arrival += 1_000;
        }
        let side = usize::from(connection.ends[1] == from);
        connection.clear_at[side] = arrival.max(connection.clear_at[side]);
        self.serial += 1;
        let packet = (key, connection.ends[1 - side], encode(&message));
        self.in_transit.insert((connection.clear_at[side], self.serial), packet);
    }

    /// Delivers what arrives in the next tick, and then lets every node see the time.
    pub(super) fn tick(&mut self) {
        let end = self.millis + TICK_MILLIS;
        while let Some(next) = self.in_transit.first_entry().filter(|next| next.key().0 <= end) {
            let ((arrival, _), (key, node, bytes)) = next.remove_entry();
            self.millis = arrival;
            if self.connections.contains_key(&key) {
                self.trace = tagged_hash("trace", &(self.trace, arrival, key, &bytes));
                self.act(node, |state, protocol, now| {
                    let chain = &state.chain;
                    let received =
                        Received::decode(&bytes, chain.network(), chain.signature_cache());
                    protocol.receive(&state.view(), key, received, now).unwrap();
                });
            }
        }
        self.millis = end;
        for node in 0..self.nodes.len() {
            if self.is_up(node) {
                let maintained = self.nodes[node].maintained;
                self.nodes[node].maintained = self.act(node, |state, _, now| {
                    state.chain.tick(now.slot).unwrap();
                    if state.chain.has_rivals() {
                        state.validate_rivals(now.slot).unwrap();
                    }
                    let revision = Some(state.revision());
                    if revision != maintained && state.view().needs_maintenance(false).unwrap() {
                        state.maintain(false, now.slot).unwrap();
                        return None;
                    }
                    revision
                });
            }
        }
    }

    pub(super) fn run(&mut self, seconds: u64) {
        (0..seconds * 1_000 / TICK_MILLIS).for_each(|_| self.tick());
    }

    #[track_caller]
    pub(super) fn run_until(&mut self, seconds: u64, done: impl Fn(&Self) -> bool) {
        let deadline = self.millis + seconds * 1_000;
        while !done(self) {
            assert!(self.millis < deadline, "not done in {seconds} simulated seconds");
            self.tick();
        }
    }
}
