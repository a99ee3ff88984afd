//! Released names that have been replaced.
#![allow(deprecated)]

use std::net::SocketAddr;

use pulsar_consensus::Checkpoint;
use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};

use crate::NodeConfig;

/// The released form of [`NodeConfig`], which cannot gain keys.
#[deprecated = "use `NodeConfig`"]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the fields are those of `NodeConfig`")]
pub struct Config {
    pub rpc: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsListener>,
    pub listen: Vec<String>,
    pub peers: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub discover: Option<bool>,
    pub mempool_megabytes: u32,
    pub produce: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub checkpoints: Vec<Checkpoint>,
}

impl Default for Config {
    fn default() -> Self {
        let NodeConfig {
            rpc,
            tls,
            listen,
            peers,
            discover,
            mempool_megabytes,
            produce,
            checkpoints,
            ..
        } = NodeConfig::default();
        Self { rpc, tls, listen, peers, discover, mempool_megabytes, produce, checkpoints }
    }
}

impl From<Config> for NodeConfig {
    fn from(config: Config) -> Self {
        let Config { rpc, tls, listen, peers, discover, mempool_megabytes, produce, checkpoints } =
            config;
        Self {
            rpc,
            tls,
            listen,
            peers,
            discover,
            mempool_megabytes,
            produce,
            checkpoints,
            ..Self::default()
        }
    }
}
