//! The `[node]` section of `pulsar.toml`.

use std::net::{Ipv4Addr, SocketAddr};

use pulsar_consensus::Checkpoint;
use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};

/// How a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The loopback address of the gRPC API. Port 0 takes any free port.
    pub rpc: SocketAddr,
    /// The same API for other machines.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsListener>,
    /// Multiaddresses on which peers can connect.
    pub listen: Vec<String>,
    /// Multiaddresses of peers to stay connected to.
    pub peers: Vec<String>,
    /// Whether to dial the network's boot nodes, and peers that others tell of. By default it does
    /// if the network has boot nodes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub discover: Option<bool>,
    /// The memory that pending transactions may take.
    pub mempool_megabytes: u32,
    /// Whether the pools here make their blocks by themselves.
    pub produce: bool,
    /// The operator's own hard checkpoints.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub checkpoints: Vec<Checkpoint>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            rpc: (Ipv4Addr::LOCALHOST, 9640).into(),
            tls: None,
            listen: vec!["/ip4/127.0.0.1/tcp/9641".into()],
            peers: Vec::new(),
            discover: None,
            mempool_megabytes: 100,
            produce: true,
            checkpoints: Vec::new(),
        }
    }
}

impl Config {
    pub(crate) fn mempool_bytes(&self) -> usize {
        (self.mempool_megabytes as usize).saturating_mul(1_000_000)
    }
}
