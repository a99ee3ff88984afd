//! The dashboard, the explorer and the Prometheus metrics.
//!
//! Each request is answered from the node, the anchor and the bridge, with their read-only tokens.
//! Only the makers' offers are kept for a while. Pages are HTML and SVG from templates that escape
//! all text, with no script.
//! The alarms, the warnings and their metrics come from [`pulsar_health`], as `pulsar status`'s do.
//!
//! To add a page, write a function in `pages/` that asks the services and fills a template, and give
//! it a path in `routes.rs`.
//!
//! [`run`] needs only its address. It dials no service until a page is asked for, so it can be
//! started before any of them:
//!
//! ```
//! use pulsar_consensus::{Amount, Network, Parameters, synthetic};
//! use pulsar_dashboard::{Config, Error, Setup};
//! use pulsar_proto::Target;
//! use tokio_util::sync::CancellationToken;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let file = synthetic::network_file(Parameters::default(), &[Amount::coins(50_000)], None);
//! let network = Network::new(file)?;
//! let setup = |listen| Setup {
//!     config: Config { listen },
//!     network: network.clone(),
//!     node: Target::Local("participant/node".into()),
//!     anchor: Target::Local("participant/anchor".into()),
//!     bridge: Target::Local("participant/bridge".into()),
//! };
//!
//! // It serves until the token is cancelled, which this one is already.
//! let shutdown = CancellationToken::new();
//! shutdown.cancel();
//! pulsar_dashboard::run(setup("127.0.0.1:0".parse()?), shutdown.clone()).await?;
//!
//! let taken = std::net::TcpListener::bind("127.0.0.1:0")?;
//! let refused = pulsar_dashboard::run(setup(taken.local_addr()?), shutdown).await;
//! assert!(matches!(refused, Err(Error::Listen(..))));
//! # Ok(())
//! # }
//! ```

mod cache;
mod diagram;
mod format;
mod layout;
mod majority;
mod metrics;
mod pages;
mod palette;
mod qr;
mod routes;
mod server;
mod services;
mod widgets;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use pulsar_consensus::Network;
use pulsar_host::FileError;
use pulsar_proto::Target;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::services::Services;

/// The `[dashboard]` section of `pulsar.toml`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Where to serve HTTP. Port 0 takes any free port.
    pub listen: SocketAddr,
}

impl Default for Config {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9644).into() }
    }
}

/// What a dashboard shows.
pub struct Setup {
    /// Its settings.
    pub config: Config,
    /// The network that the services are on.
    pub network: Network,
    /// Where the node is.
    pub node: Target,
    /// Where the anchor is. A stand-alone chain has none, and it is not asked.
    pub anchor: Target,
    /// Where the bridge is. A stand-alone chain has none either.
    pub bridge: Target,
}

/// Why a dashboard could not start.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The address is in use, or is not one of this machine's.
    #[error("cannot listen on {0}: {1}; choose another address as dashboard.listen in pulsar.toml")]
    Listen(SocketAddr, io::Error),
    /// The certificate of a remote service cannot be read.
    #[error(transparent)]
    File(#[from] FileError),
}

/// Serves until `shutdown` is cancelled, whether or not the services are running.
pub async fn run(setup: Setup, shutdown: CancellationToken) -> Result<(), Error> {
    let listen = setup.config.listen;
    let services = Services::connect(setup.network, [setup.node, setup.anchor, setup.bridge])?;
    let refused = |error| Error::Listen(listen, error);
    let listener = TcpListener::bind(listen).await.map_err(refused)?;
    let address = listener.local_addr().map_err(refused)?;
    tracing::info!("the dashboard is at http://{address}/");
    let on_loopback = address.ip().to_canonical().is_loopback();
    if !on_loopback {
        tracing::warn!("it has no login: whoever reaches it sees your swaps, pools and peers");
    }
    shutdown.run_until_cancelled(server::serve(listener, on_loopback, services)).await;
    Ok(())
}
