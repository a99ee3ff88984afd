//! Node processes that a test starts and ends itself.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::LazyLock;

use pulsar_consensus::synthetic::{Producer, network_file, seed};
use pulsar_consensus::{Allocation, Amount, Network, NetworkFile, Parameters, Ratio};
use pulsar_node::KeyStore;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, Target, v1};
use tokio::runtime::Runtime;
use tonic::{Response, Status};

use crate::harness::{Pulsar, Sandbox, wait_for, wait_until};

/// The genesis outputs of one coin each, which come first and belong to user 0.
pub const COINS: usize = 50;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    RUNTIME.block_on(future)
}

pub fn ask<T>(call: impl Future<Output = Result<Response<T>, Status>>) -> Result<T, Status> {
    block_on(call).map(Response::into_inner)
}

pub struct Cluster {
    pub file: NetworkFile,
    sandbox: Sandbox,
}

impl Cluster {
    /// A chain that starts now, with a block a second if all its pools are online.
    pub fn new(pools: usize) -> Self {
        let sandbox = Sandbox::new();
        fs::create_dir(sandbox.dir().join("logs")).unwrap();
        let parameters =
            Parameters { block_spacing: 1, alpha: Ratio::ONE, ..Parameters::regtest() };
        let mut file = network_file(parameters, &vec![Amount::coins(100_000); pools], None);
        file.genesis_time = pulsar_host::system_time().as_secs();
        let mut rest = file.outputs.remove(0);
        rest.amount = rest.amount.minus(Amount::coins(COINS as u64)).unwrap();
        file.outputs = vec![Allocation { amount: Amount::coins(1), ..rest.clone() }; COINS];
        file.outputs.push(rest);
        Self { file, sandbox }
    }

    pub fn network(&self) -> Network {
        Network::new(self.file.clone()).unwrap()
    }

    /// A directory for the network file as it stands. The node is not started.
    pub fn node(&self, name: &str) -> Node {
        let pulsar = Pulsar::at(self.sandbox.dir().join(name));
        pulsar_host::create_private_dir(pulsar.dir()).unwrap();
        fs::write(pulsar.dir().join("network.toml"), toml::to_string(&self.file).unwrap()).unwrap();
        let config = "[node]\nrpc = \"127.0.0.1:0\"\nlisten = [\"/ip4/127.0.0.1/tcp/0\"]\n";
        fs::write(pulsar.dir().join("pulsar.toml"), config).unwrap();
        Node { pulsar, log: self.sandbox.dir().join(format!("logs/{name}.log")), process: None }
    }

    /// The same, with the keys of the nth pool.
    pub fn pool(&self, n: usize) -> Node {
        let (node, network) = (self.node(&format!("pool{n}")), self.network());
        let pool = network.genesis_pools().nth(n).unwrap().0;
        let Producer { kes, certificate, .. } = Producer::new(&network, pool, n as u64, 0);
        let keys = KeyStore::new(&node.pulsar.dir().join("node"));
        keys.add_vrf_key(&seed("vrf", n as u64)).unwrap();
        keys.add_kes_key(kes).unwrap();
        keys.install(&network, pool, &certificate).unwrap();
        node
    }
}

pub struct Node {
    pub pulsar: Pulsar,
    log: PathBuf,
    pub process: Option<Child>,
}

impl Node {
    /// Kills it if it runs, and starts it with these peers.
    pub fn start(&mut self, peers: &[String]) {
        self.pulsar.configure("node.peers", peers.to_vec());
        self.spawn(self.pulsar.command("node run"));
        self.address();
    }

    /// Does not wait for it.
    pub fn spawn(&mut self, mut command: Command) {
        self.kill();
        let log = File::options().create(true).append(true).open(&self.log).unwrap();
        self.process = Some(command.stderr(log).spawn().unwrap());
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().ok();
            process.wait().ok();
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn client(&self) -> NodeClient<Connection> {
        let _context = RUNTIME.enter();
        Target::Local(self.pulsar.dir().join("node")).node().unwrap()
    }

    /// Waits until it listens.
    pub fn address(&self) -> String {
        wait_for("a node to start", || {
            ask(self.client().list_peers(v1::ListPeersRequest {})).ok()?.own_addresses.pop()
        })
    }

    pub fn peers(&self) -> Vec<v1::Peer> {
        ask(self.client().list_peers(v1::ListPeersRequest {})).unwrap().peers
    }

    pub fn tip(&self) -> v1::Header {
        ask(self.client().get_status(v1::GetNodeStatusRequest {})).unwrap().tip.unwrap()
    }

    pub fn is_active(&self, id: &str) -> bool {
        let block = Some(v1::get_block_request::Block::Id(id.into()));
        let request = v1::GetBlockRequest { block, ..Default::default() };
        ask(self.client().get_block(request)).is_ok_and(|block| block.active)
    }

    pub fn audit(&self) -> v1::AuditReport {
        let report = ask(self.client().audit(v1::AuditRequest {})).unwrap();
        assert!(report.supply_ok);
        report
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Waits until the nodes have one tip.
pub fn agree(nodes: &[&Node]) {
    wait_until("one tip", || {
        let tips: Vec<_> = nodes.iter().map(|node| node.tip().id).collect();
        tips.iter().all(|tip| *tip == tips[0])
    });
}

/// Waits until two nodes are seen with one state.
pub fn share_state(a: &Node, b: &Node) {
    wait_until("one state", || a.audit().state_digest == b.audit().state_digest);
}
