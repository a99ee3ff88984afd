//! The bridge service: atomic swaps between Pulsar coins and BTC, and the participant's BTC wallet.
//!
//! In a swap, both sides lock their funds under the hash of one secret. The side that knows the
//! secret locks first and claims first, and its claim shows the secret to the other side. If either
//! walks away, both get their funds back after a time-out. `docs/swaps.md` is the manual, and section
//! numbers refer to `docs/protocol.md`.
//!
//! [`run_with`] is the whole service. Inside, read the modules in this order:
//!
//! | module | job |
//! |---|---|
//! | `machine` | makes every decision about money, and does no I/O |
//! | `executor` | runs the agreed swaps: it observes, saves and performs, with a worker for each swap and chain |
//! | `maker`, `taker` | agree on new swaps. They share `admission`, which selects the coins |
//! | `quote`, `notice` | the signed messages between the two |
//! | `chains` | polls Bitcoin Core, the node and the wallets, each in a task of its own |
//! | `rpc` | parses requests, and turns typed errors into gRPC statuses |
//!
//! # Example
//!
//! A maker is set up before its bridge first runs, and a taker is told where to find it:
//!
//! ```
//! use pulsar_bridge::{BridgeConfig, Keys, MakerAddress, Market};
//!
//! // The maker asks 100,000 sats a coin. Its key derives from its seed's swap root.
//! let dir = tempfile::tempdir()?;
//! Market::new("100000".parse()?).save(dir.path())?;
//! assert!(dir.path().join("market.json").exists());
//! let key = Keys::new([7; 32]).maker_key();
//!
//! // A taker accepts only quotes that this key has signed, so an address must name one.
//! let maker: MakerAddress = format!("{key}@maker.example:9645").parse()?;
//! let mut taker = BridgeConfig::default();
//! taker.makers.push(maker);
//! assert!("maker.example:9645".parse::<MakerAddress>().is_err());
//!
//! // Coins that are locked first time out last.
//! assert!(taker.pulsar_timeout >= taker.bitcoin_timeout + 2 * taker.margin);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod admission;
mod chains;
mod config;
mod deprecated;
mod executor;
mod health;
mod htlc;
mod keys;
mod machine;
mod maker;
mod market;
#[cfg(test)]
mod model;
mod notice;
mod poller;
mod quote;
mod rescue;
mod restore;
mod rpc;
mod services;
mod store;
mod taker;
mod terms;
mod upgrades;

use std::future::pending;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::FeeRate;
use bitcoin::bip32::Xpriv;
use pulsar_consensus::Network;
use pulsar_host::{Clock, DirectoryLock, FileError, LockError};
use pulsar_proto::{ServeError, Server, Target};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use self::admission::Admission;
use self::chains::Chains;
use self::chains::bitcoind::Bitcoind;
use self::chains::btc_wallet::BtcWallet;
use self::chains::coin_wallet::CoinWallet;
use self::chains::node::Node;
use self::chains::watches::Watches;
pub use self::config::{BridgeConfig, MakerAddress, MakerAddressError};
#[allow(deprecated)]
pub use self::deprecated::{Config, run};
use self::executor::Executor;
use self::health::Health;
pub use self::keys::Keys;
use self::machine::fees::FeeLimits;
use self::maker::Maker;
pub use self::market::Market;
pub use self::restore::disarm_restored;
use self::rpc::OwnerService;
use self::services::Services;
use self::store::Store;
pub use self::store::StoreError;
use self::taker::{Courier, Taker};

/// What a bridge runs on. `C` is [`BridgeConfig`], unless for the released `run`.
#[allow(deprecated)]
pub struct Setup<C = Config> {
    /// The bridge's own directory.
    pub dir: PathBuf,
    /// The `[bridge]` section.
    pub config: C,
    /// The `[bitcoin]` section.
    pub bitcoin: pulsar_mainchain::Config,
    /// The Pulsar network.
    pub network: Network,
    /// Says when a quote expires and when a chain has stalled. No swap's time-out depends on it.
    pub clock: Clock,
    /// The BIP86 account of the participant's BTC.
    pub account: Xpriv,
    /// The root of the swap keys.
    pub keys: Keys,
    /// The participant's coins.
    pub wallet: pulsar_wallet::Wallet,
    /// Their keys.
    pub signer: pulsar_wallet::Signer,
    /// The participant's own node.
    pub node: Target,
}

/// Why a bridge does not run. The operator must act; the bridge itself waits out any passing fault.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("this network stands alone, without Bitcoin, so it has no swaps")]
    StandAlone,
    #[error("in the [bridge] section of pulsar.toml, {0}")]
    Config(&'static str),
    #[error(transparent)]
    BitcoinConfig(#[from] pulsar_mainchain::ConfigError),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Wallet(#[from] pulsar_mainchain::WalletError),
    #[error(transparent)]
    Serve(#[from] ServeError),
}

/// Runs until `shutdown`, on a multi-threaded runtime. The node and Bitcoin Core may come and go.
pub async fn run_with(
    setup: Setup<BridgeConfig>,
    shutdown: CancellationToken,
) -> Result<(), Error> {
    let Setup { dir, config, bitcoin, network, clock, account, keys, wallet, signer, node } = setup;
    config.check(network.is_regtest()).map_err(Error::Config)?;
    let mainchain = network.file().bitcoin.ok_or(Error::StandAlone)?;
    let chain = pulsar_proto::bitcoin_network(mainchain.network);
    let core = pulsar_mainchain::Client::new(&bitcoin, chain)?;

    let _lock = DirectoryLock::try_acquire(&dir)?;
    let birthday = config.wallet_birthday.unwrap_or(mainchain.start.height);
    let file = dir.join("wallet.json");
    let btc = pulsar_mainchain::Wallet::open_or_recover(&file, account, chain, birthday)?;
    let btc = btc.spending_at_depth(config.safety(network.is_regtest(), 0).bitcoin_depth);
    let (store, keys) = (Arc::new(Store::open(dir.join("swaps"))?), Arc::new(keys));
    let limits = FeeLimits {
        floor: FeeRate::from_sat_per_vb_u32(config.min_sats_per_vbyte),
        cap: FeeRate::from_sat_per_vb_u32(config.max_sats_per_vbyte),
    };
    let bitcoind = Arc::new(Bitcoind::new(core, chain, limits));
    let chains = Arc::new(Chains {
        btc_wallet: BtcWallet::new(bitcoind.clone(), btc),
        bitcoind,
        watches: Watches::open(dir.join("watches.json"), &store.records()),
        node: Node::new(node.node()?, network),
        coin_wallet: CoinWallet::new(wallet, signer),
        clock,
    });
    let executor = Arc::new(Executor::new(chains.clone(), store.clone(), keys.clone()));
    let admission = Admission::new(chains.clone(), store.clone(), keys.clone(), config.clone());
    let services =
        Services { chains, keys, admission: admission.into(), executor: executor.clone() };
    let maker = Arc::new(Maker::open(services.clone(), dir.clone(), &config)?);

    // Open swaps have deadlines, so a port that is taken must not stop them.
    let has_open_swaps = store.records().values().any(|record| !record.swap.state.is_final());
    let bind = if has_open_swaps { Server::bind_anywhere } else { Server::bind_leniently };
    let server = bind(&dir, config.rpc, config.tls.as_ref())?;
    let mut startup_warnings = store.warnings().to_vec();
    let network = &services.chains.node.network;
    let makers = config.known_makers(network);
    startup_warnings.extend(network.definition().makers.iter().filter_map(|text| {
        let error = text.parse::<MakerAddress>().err()?;
        Some(format!("{text:?} in `makers` of network.toml is not asked for quotes: {error}"))
    }));
    let takers = match listen(config.maker_listen).await {
        Err(error) if has_open_swaps => {
            startup_warnings.push(format!("takers cannot reach us until a restart: {error}"));
            None
        }
        listener => listener?,
    };
    let health = Arc::new(Health {
        services: services.clone(),
        maker: maker.clone(),
        startup_warnings,
        server_warnings: server.warnings(),
        logged: Default::default(),
    });
    tracing::info!(rpc = %server.address(), "bridge started");

    let mut tasks = JoinSet::new();
    services.chains.spawn_pollers(&mut tasks);
    tasks.spawn(executor.clone().run());
    tasks.spawn(health.clone().run());
    tasks.spawn(maker.clone().fill_swaps());
    if config.price_command.is_some() {
        tasks.spawn(maker.clone().renew_price());
    }
    tasks.spawn(Courier::new(services.clone()).run());
    let owner = OwnerService {
        taker: Taker::new(services.clone(), makers),
        maker: maker.clone(),
        maker_listen: takers.as_ref().and_then(|listener| listener.local_addr().ok()),
        services,
        health,
    };
    let takers = async {
        match takers {
            Some(listener) => rpc::serve_takers(maker, listener).await,
            None => pending().await,
        }
    };
    let result = tokio::select! {
        served = server.serve(owner.routes(), shutdown) => served,
        served = takers => served.map_err(ServeError::from),
        Some(Err(crash)) = tasks.join_next() => std::panic::resume_unwind(crash.into_panic()),
    };
    tasks.shutdown().await;
    executor.stop().await;
    Ok(result?)
}

async fn listen(address: Option<SocketAddr>) -> Result<Option<TcpListener>, ServeError> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).map_err(|error| ServeError::Listen(address, error))
}
