//! A network's directory, and the ways to reach what runs in it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use pulsar_host::{Clock, FileError};
use pulsar_proto::v1::anchor_client::AnchorClient;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, Target, v1};
use serde::Serialize;

use crate::backend::Backend;
use crate::bitcoin::Bitcoin;
use crate::host::Host;
use crate::manifest::Manifest;
use crate::process::Process;
use crate::service::{Role, Service};

pub const NETWORK_FILE: &str = "network.toml";
pub const CLOCK_FILE: &str = "clock";
pub const CONFIG_FILE: &str = "pulsar.toml";

/// A regtest network: Bitcoin and some participants, all under one directory.
pub struct Network {
    pub(crate) host: Host,
    pub(crate) dir: PathBuf,
    pub(crate) manifest: Manifest,
}

/// A network's directories, addresses and processes. A stopped process has no pid.
#[derive(Serialize)]
#[expect(missing_docs, reason = "the JSON of `regtest up`, described in docs/regtest.md")]
pub struct Overview {
    pub manual: bool,
    pub bitcoin: BitcoinOverview,
    pub miner_pid: Option<i32>,
    pub nodes: Vec<ParticipantOverview>,
    pub dashboard: Option<DashboardOverview>,
}

/// See [`Overview`].
#[derive(Serialize)]
#[expect(missing_docs, reason = "as for `Overview`")]
pub struct DashboardOverview {
    pub url: String,
    pub pid: Option<i32>,
}

/// See [`Overview`].
#[derive(Serialize)]
#[expect(missing_docs, reason = "as for `Overview`")]
pub struct BitcoinOverview {
    pub backend: Backend,
    pub rpc_url: String,
    pub cookie_file: PathBuf,
    pub pid: Option<i32>,
}

/// See [`Overview`].
#[derive(Serialize)]
#[expect(missing_docs, reason = "as for `Overview`")]
pub struct ParticipantOverview {
    pub dir: PathBuf,
    pub pids: Pids,
}

/// See [`Overview`].
#[derive(Serialize)]
#[expect(missing_docs, reason = "as for `Overview`")]
pub struct Pids {
    pub node: Option<i32>,
    pub anchor: Option<i32>,
    pub bridge: Option<i32>,
}

impl Network {
    /// The network in `dir`, or the one of which `dir` is a participant.
    pub fn open(host: Host, dir: &Path) -> Result<Self> {
        Self::find(host, dir)?.with_context(|| {
            format!(
                "there is no regtest network in {}; start one with `pulsar regtest up`, or name \
                 its directory with --dir",
                dir.display()
            )
        })
    }

    pub(crate) fn find(host: Host, dir: &Path) -> Result<Option<Self>> {
        let parent = dir.parent().filter(|_| dir.join(CONFIG_FILE).exists());
        for dir in [Some(dir), parent].into_iter().flatten() {
            if let Some(manifest) = Manifest::read(dir)? {
                let dir = dir.canonicalize().map_err(FileError::at("resolve", dir))?;
                return Ok(Some(Self { host, dir, manifest }));
            }
        }
        Ok(None)
    }

    /// Lists the network's directories and addresses, and the pid of each running process.
    pub fn overview(&self) -> Result<Overview> {
        let pid = |service| anyhow::Ok(self.process(service).pid()?.map(|pid| pid.as_raw_pid()));
        let participant = |index| {
            let [node, anchor, bridge] = Service::of(index).map(pid);
            let pids = Pids { node: node?, anchor: anchor?, bridge: bridge? };
            Ok(ParticipantOverview { dir: self.participant_dir(index), pids })
        };
        let config = Bitcoin::config(&self.bitcoin_dir(), self.manifest.bitcoin_port);
        let dashboard = |address| {
            let url = format!("http://{address}/");
            anyhow::Ok(DashboardOverview { url, pid: pid(Service::Dashboard)? })
        };
        Ok(Overview {
            manual: self.manifest.manual,
            bitcoin: BitcoinOverview {
                backend: self.manifest.backend,
                rpc_url: config.rpc_url.unwrap_or_default(),
                cookie_file: config.cookie_file.unwrap_or_default(),
                pid: pid(Service::Bitcoin)?,
            },
            miner_pid: pid(Service::Miner)?,
            nodes: (0..self.manifest.participants).map(participant).collect::<Result<_>>()?,
            dashboard: self.manifest.dashboard.as_ref().map(dashboard).transpose()?,
        })
    }

    pub(crate) fn participant_dir(&self, index: usize) -> PathBuf {
        self.dir.join(format!("node{index}"))
    }

    pub(crate) fn bitcoin_dir(&self) -> PathBuf {
        self.dir.join("bitcoin")
    }

    pub(crate) fn clock_file(&self) -> PathBuf {
        self.dir.join(CLOCK_FILE)
    }

    /// The network as its own file defines it.
    pub(crate) fn genesis(&self) -> Result<pulsar_consensus::Network> {
        Ok(pulsar_operations::read_network(&self.dir.join(NETWORK_FILE))?)
    }

    /// The height of the Bitcoin block at which the network starts.
    pub(crate) fn start_height(&self) -> Result<u32> {
        Ok(self.genesis()?.file().bitcoin.map_or(0, |mainchain| mainchain.start.height))
    }

    pub(crate) fn process(&self, service: Service) -> Process {
        Process::new(&self.dir, &service.to_string().replace('/', "-"))
    }

    pub(crate) fn runs(&self, service: Service) -> Result<bool> {
        Ok(self.process(service).pid()?.is_some())
    }

    /// A client of the network's Bitcoin node. Fails at once if that is stopped.
    pub(crate) fn bitcoin(&self) -> Result<Bitcoin> {
        ensure!(self.runs(Service::Bitcoin)?, "Bitcoin is stopped; run `pulsar regtest up`");
        let Manifest { backend, bitcoin_port, .. } = self.manifest;
        Bitcoin::new(backend, self.bitcoin_dir(), bitcoin_port, Clock::Regtest(self.clock_file()))
    }

    pub(crate) fn connect(&self, index: usize, role: Role) -> Result<Connection> {
        let _inside = self.host.runtime.enter();
        Ok(Target::Local(self.participant_dir(index).join(role.name())).connect()?)
    }

    pub(crate) fn node(&self, index: usize) -> Result<Node<'_>> {
        Ok(Node { network: self, index, connection: self.connect(index, Role::Node)? })
    }

    pub(crate) fn anchor_status(&self, index: usize) -> Result<v1::AnchorStatus> {
        let mut anchor = AnchorClient::new(self.connect(index, Role::Anchor)?);
        self.host.call(anchor.get_status(v1::GetAnchorStatusRequest {}))
    }

    /// Fails unless the bridge's wallet has read every Bitcoin block.
    pub(crate) fn check_bridge_synced(&self, index: usize) -> Result<()> {
        let mut bridge = BridgeClient::new(self.connect(index, Role::Bridge)?);
        let balance =
            self.host.call(bridge.get_bitcoin_balance(v1::GetBitcoinBalanceRequest {}))?;
        ensure!(balance.synced, "the bridge of node{index} is still reading Bitcoin");
        Ok(())
    }

    pub(crate) fn running_nodes(&self) -> Result<Vec<Node<'_>>> {
        let mut nodes = Vec::new();
        for index in 0..self.manifest.participants {
            if self.runs(Service::Participant(index, Role::Node))? {
                nodes.push(self.node(index)?);
            }
        }
        Ok(nodes)
    }
}

/// A connection to one participant's node.
pub struct Node<'a> {
    network: &'a Network,
    pub index: usize,
    pub connection: Connection,
}

impl Node<'_> {
    pub fn client(&self) -> NodeClient<Connection> {
        NodeClient::new(self.connection.clone())
    }

    pub fn status(&self) -> Result<v1::NodeStatus> {
        let status = self.network.host.call(self.client().get_status(v1::GetNodeStatusRequest {}));
        status.with_context(|| format!("node{} does not answer", self.index))
    }

    pub fn runs(&self, role: Role) -> Result<bool> {
        self.network.runs(Service::Participant(self.index, role))
    }

    /// Fails unless the node's view of Bitcoin has reached Bitcoin's tip.
    pub fn check_bitcoin_view(&self, bitcoin: &Bitcoin) -> Result<()> {
        let (status, tip) = (self.status()?, bitcoin.tip()?);
        let seen = status.bitcoin.is_some_and(|view| view.hash == tip.hash.to_string());
        ensure!(
            seen && status.bitcoin_synced,
            "node{} has not seen Bitcoin block {}; look at the log of its anchor",
            self.index,
            tip.height
        );
        Ok(())
    }
}
