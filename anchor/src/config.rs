//! The `[anchor]` section of `pulsar.toml`.

use std::net::{Ipv4Addr, SocketAddr};

use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};

/// When the anchor posts checkpoints, and what it may pay for them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The loopback address of the gRPC API. Port 0 takes any free port.
    pub rpc: SocketAddr,
    /// The same API for other machines.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TlsListener>,
    /// Whether to post unasked.
    pub schedule: bool,
    /// A checkpoint is due once the newest block that anyone has checkpointed is this old.
    pub interval_seconds: u64,
    /// The confirmation target of the fee estimate, in Bitcoin blocks.
    pub target_blocks: u16,
    /// The least fee rate, in sat/vB. It is also the rate when Core has no estimate.
    pub min_fee_rate: u32,
    /// The greatest fee rate, in sat/vB.
    pub max_fee_rate: u32,
    /// The most to pay in fees in any 24 hours.
    pub daily_budget_sats: u64,
    /// The Bitcoin height from which the wallet reads its history, if not the network's start block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wallet_birthday: Option<u32>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            rpc: (Ipv4Addr::LOCALHOST, 9642).into(),
            tls: None,
            schedule: true,
            interval_seconds: 3_600,
            target_blocks: 6,
            min_fee_rate: 1,
            max_fee_rate: 100,
            daily_budget_sats: 100_000,
            wallet_birthday: None,
        }
    }
}

/// An `[anchor]` section that cannot work.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("in the [anchor] section of pulsar.toml: {0}")]
pub struct ConfigError(&'static str);

impl Config {
    pub(crate) fn check(&self) -> Result<(), ConfigError> {
        let require = |holds: bool, rule| holds.then_some(()).ok_or(ConfigError(rule));
        require(self.interval_seconds > 0, "interval_seconds must be at least 1")?;
        require((1..=1008).contains(&self.target_blocks), "target_blocks must be from 1 to 1008")?;
        require(self.min_fee_rate > 0, "min_fee_rate must be at least 1")?;
        require(self.min_fee_rate <= self.max_fee_rate, "min_fee_rate is above max_fee_rate")
    }
}
