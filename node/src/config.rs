//! The `[node]` section of `pulsar.toml`.

use std::net::{Ipv4Addr, SocketAddr};

use pulsar_consensus::Checkpoint;
use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};

/// How a node runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NodeConfig {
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
    /// Whether to keep only recent blocks.
    #[serde(skip_serializing_if = "is_default")]
    pub prune: bool,
    /// How an empty node joins.
    #[serde(skip_serializing_if = "is_default")]
    pub sync: SyncMode,
}

/// How an empty node joins a network.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SyncMode {
    /// It validates every block from genesis.
    #[default]
    Full,
    /// It checks every header, loads a committed state, and validates the blocks after that. So it
    /// trusts the majority of the stake that the older blocks were valid.
    Snapshot,
}

/// A key that is left out at its default lets the first release read the same file.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Default for NodeConfig {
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
            prune: false,
            sync: SyncMode::Full,
        }
    }
}

impl NodeConfig {
    pub(crate) fn mempool_bytes(&self) -> usize {
        (self.mempool_megabytes as usize).saturating_mul(1_000_000)
    }
}
