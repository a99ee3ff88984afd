//! Released names that have been replaced.
#![allow(deprecated)]

use std::net::SocketAddr;

use pulsar_proto::TlsListener;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::{BridgeConfig, Error, MakerAddress, Setup};

/// The released form of [`BridgeConfig`], which cannot gain keys.
#[deprecated = "use `BridgeConfig`"]
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the fields are those of `BridgeConfig`")]
pub struct Config {
    pub rpc: SocketAddr,
    pub tls: Option<TlsListener>,
    pub maker: Option<MakerAddress>,
    pub maker_listen: Option<SocketAddr>,
    pub bitcoin_timeout: u32,
    pub pulsar_timeout: u32,
    pub margin: u32,
    pub bitcoin_depth: Option<u32>,
    pub pulsar_depth: Option<u32>,
    pub large_swap_sats: u64,
    pub min_sats_per_vbyte: u32,
    pub max_sats_per_vbyte: u32,
    pub wallet_birthday: Option<u32>,
}

impl Default for Config {
    fn default() -> Self {
        let config = BridgeConfig::default();
        Self {
            rpc: config.rpc,
            tls: config.tls,
            maker: config.maker,
            maker_listen: config.maker_listen,
            bitcoin_timeout: config.bitcoin_timeout,
            pulsar_timeout: config.pulsar_timeout,
            margin: config.margin,
            bitcoin_depth: config.bitcoin_depth,
            pulsar_depth: config.pulsar_depth,
            large_swap_sats: config.large_swap_sats,
            min_sats_per_vbyte: config.min_sats_per_vbyte,
            max_sats_per_vbyte: config.max_sats_per_vbyte,
            wallet_birthday: config.wallet_birthday,
        }
    }
}

impl From<Config> for BridgeConfig {
    fn from(config: Config) -> Self {
        Self {
            rpc: config.rpc,
            tls: config.tls,
            maker: config.maker,
            maker_listen: config.maker_listen,
            bitcoin_timeout: config.bitcoin_timeout,
            pulsar_timeout: config.pulsar_timeout,
            margin: config.margin,
            bitcoin_depth: config.bitcoin_depth,
            pulsar_depth: config.pulsar_depth,
            large_swap_sats: config.large_swap_sats,
            min_sats_per_vbyte: config.min_sats_per_vbyte,
            max_sats_per_vbyte: config.max_sats_per_vbyte,
            wallet_birthday: config.wallet_birthday,
            ..Self::default()
        }
    }
}

/// The released form of [`run_with`](crate::run_with).
#[deprecated = "use `run_with`"]
pub async fn run(setup: Setup, shutdown: CancellationToken) -> Result<(), Error> {
    let Setup { dir, config, bitcoin, network, clock, account, keys, wallet, signer, node } = setup;
    let config = config.into();
    let setup = Setup { dir, config, bitcoin, network, clock, account, keys, wallet, signer, node };
    crate::run_with(setup, shutdown).await
}
