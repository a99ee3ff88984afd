use std::path::Path;
use std::{fmt, fs};

use pulsar_mainchain::{Client, Config};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Pulsar, Sandbox, number, text};

/// One process of a network, or all three of a participant.
#[derive(Clone, Copy, Debug)]
pub enum Service {
    Bitcoin,
    Node(usize),
    Anchor(usize),
    Bridge(usize),
    Participant(usize),
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bitcoin => write!(f, "bitcoin"),
            Self::Node(index) => write!(f, "node{index}/node"),
            Self::Anchor(index) => write!(f, "node{index}/anchor"),
            Self::Bridge(index) => write!(f, "node{index}/bridge"),
            Self::Participant(index) => write!(f, "node{index}"),
        }
    }
}

pub struct Frozen(Pid);

impl Drop for Frozen {
    fn drop(&mut self) {
        kill_process(self.0, Signal::CONT).ok();
    }
}

/// A regtest network in a temporary directory, which ends with the test however that ends.
pub struct Network {
    root: Pulsar,
    bitcoin: Client,
    _sandbox: Sandbox,
}

impl Network {
    /// Two participants, and no block until one is asked for.
    pub fn start() -> Self {
        Self::with("--manual")
    }

    /// Takes the options of `regtest up`.
    #[track_caller]
    pub fn with(options: &str) -> Self {
        Self::started_by(Path::new(env!("CARGO_BIN_EXE_pulsar")), options)
    }

    /// A network whose files and first processes are those of another build of `pulsar`.
    #[track_caller]
    pub fn started_by(program: &Path, options: &str) -> Self {
        let sandbox = Sandbox::new();
        let root = Pulsar::at(sandbox.dir());
        let bitcoin = &root.run_by(program).json(&format!("regtest up {options}"))["bitcoin"];
        let config = Config {
            rpc_url: Some(text(&bitcoin["rpc_url"]).into()),
            cookie_file: Some(text(&bitcoin["cookie_file"]).into()),
            timeout_seconds: 240,
            ..Config::default()
        };
        let bitcoin = Client::new(&config, bitcoin::Network::Regtest).unwrap();
        Self { root, bitcoin, _sandbox: sandbox }
    }

    pub fn dir(&self) -> &Path {
        self.root.dir()
    }

    pub fn node(&self, index: usize) -> Pulsar {
        Pulsar::at(self.dir().join(format!("node{index}")))
    }

    /// Any `pulsar regtest` command.
    #[track_caller]
    pub fn regtest(&self, arguments: &str) -> Value {
        self.root.json(&format!("regtest {arguments}"))
    }

    /// Starts whatever is stopped.
    #[track_caller]
    pub fn up(&self) -> Value {
        self.regtest("up")
    }

    /// Adds and starts a participant with no pool and no funds.
    #[track_caller]
    pub fn join(&self) -> Pulsar {
        Pulsar::at(text(&self.regtest("join")["dir"]))
    }

    #[track_caller]
    pub fn generate(&self, blocks: u64) -> u64 {
        number(&self.regtest(&format!("generate {blocks}"))["height"])
    }

    #[track_caller]
    pub fn mine(&self, blocks: u64) -> u64 {
        number(&self.regtest(&format!("mine {blocks}"))["height"])
    }

    #[track_caller]
    pub fn mine_empty(&self, blocks: u64) -> u64 {
        number(&self.regtest(&format!("mine {blocks} --empty"))["height"])
    }

    #[track_caller]
    pub fn reorg(&self, depth: u64) -> u64 {
        number(&self.regtest(&format!("reorg {depth}"))["height"])
    }

    /// Prunes every Bitcoin block that exists now, once the running services have read it, and
    /// returns the height of the first that is kept. It mines 289 empty blocks, and needs `--prune`.
    #[track_caller]
    pub fn prune(&self) -> u64 {
        number(&self.regtest("prune")["prune_height"])
    }

    /// Returns the new time.
    #[track_caller]
    pub fn advance_clock(&self, seconds: u64) -> u64 {
        number(&self.regtest(&format!("clock --advance {seconds}"))["time"])
    }

    /// Ends a service with SIGKILL.
    #[track_caller]
    pub fn kill(&self, service: Service) {
        self.regtest(&format!("stop {service} --kill"));
    }

    #[track_caller]
    pub fn stop(&self, service: Service) {
        self.regtest(&format!("stop {service}"));
    }

    /// Makes a node hang until the answer is dropped.
    pub fn freeze_node(&self, index: usize) -> Frozen {
        let pid = fs::read_to_string(self.dir().join(format!("run/node{index}-node.pid"))).unwrap();
        let pid = Pid::from_raw(pid.trim().parse().unwrap()).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        Frozen(pid)
    }

    /// Stops a service if it runs, starts it, and waits until it answers.
    #[track_caller]
    pub fn restart(&self, service: Service) {
        self.stop(service);
        self.regtest(&format!("start {service}"));
    }

    pub fn bitcoin_client(&self) -> &Client {
        &self.bitcoin
    }

    pub fn try_bitcoin(
        &self,
        method: &str,
        params: Value,
    ) -> Result<Value, pulsar_mainchain::Error> {
        self.bitcoin.call(method, params.as_array().unwrap())
    }

    #[track_caller]
    pub fn bitcoin(&self, method: &str, params: Value) -> Value {
        self.try_bitcoin(method, params).unwrap()
    }
}
