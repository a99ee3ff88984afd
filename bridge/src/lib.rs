//! The bridge service: atomic swaps between Pulsar coins and BTC, and the participant's BTC wallet.
//!
//! Start at `machine`, which makes every decision and does no I/O. The `driver`s read the chains and
//! send transactions, and the `engine` joins them to the `store`. `docs/swaps.md` is the manual, and
//! section numbers refer to `docs/protocol.md`.

mod config;
mod driver;
mod engine;
mod escalation;
mod htlc;
mod keys;
mod machine;
mod market;
#[cfg(test)]
mod model;
mod observation;
mod obstacle;
mod quote;
mod restore;
mod rpc;
mod store;
mod terms;

use std::future::pending;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::bip32::Xpriv;
use pulsar_consensus::Network;
use pulsar_host::{Clock, DirectoryLock, FileError, LockError};
use pulsar_proto::{ServeError, Server, Target};
use tokio::net::TcpListener;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

pub use self::config::{Config, MakerAddress, MakerAddressError};
use self::driver::{Btc, Coins, Watches};
use self::engine::{Engine, Maker};
pub use self::keys::Keys;
pub use self::market::Market;
pub use self::restore::disarm_restored;
use self::store::Store;
pub use self::store::StoreError;

/// What a bridge runs on.
pub struct Setup {
    /// The bridge's own directory.
    pub dir: PathBuf,
    /// The `[bridge]` section.
    pub config: Config,
    /// The `[bitcoin]` section.
    pub bitcoin: pulsar_mainchain::Config,
    /// The Pulsar network.
    pub network: Network,
    /// Times quotes, and tells a stalled chain. No time-out depends on it.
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

/// Why a bridge does not run. The operator must act; anything that can pass is waited out.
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
pub async fn run(setup: Setup, shutdown: CancellationToken) -> Result<(), Error> {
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
    let (store, mut maker) = (Store::open(dir.join("swaps"))?, Maker::open(&dir)?);
    // Open swaps have deadlines, so a port that is taken must not stop them.
    let has_open_swaps = store.records().any(|record| !record.swap.state.is_final());
    let bind = if has_open_swaps { Server::bind_anywhere } else { Server::bind_leniently };
    let server = bind(&dir, config.rpc, config.tls.as_ref())?;
    let takers = match listen(config.maker_listen).await {
        Err(error) if has_open_swaps => {
            maker.listen_problem = Some(error.to_string());
            None
        }
        listener => listener?,
    };
    let watches = Watches::open(dir.join("watches.json"), store.watched());
    let engine = Arc::new(Mutex::new(Engine {
        store,
        maker,
        btc: Btc::new(core, chain, btc, watches, &config),
        coins: Coins::new(node.node()?, network.clone(), wallet, signer),
        keys: Arc::new(keys),
        taker: Default::default(),
        refreshed: Default::default(),
        passes: Default::default(),
        payment_problem: None,
        server_warnings: server.warnings(),
        logged: Default::default(),
        dir,
        config,
        network,
        clock,
    }));
    tracing::info!(rpc = %server.address(), "bridge started");

    let takers = async {
        match takers {
            Some(listener) => rpc::serve_takers(engine.clone(), listener).await,
            None => pending().await,
        }
    };
    // A task of its own, so that waiting for Bitcoin Core never holds up the listeners.
    let mut swaps = tokio::task::JoinSet::new();
    swaps.spawn(engine::run(engine.clone()));
    let result = tokio::select! {
        served = server.serve(rpc::routes(engine.clone()), shutdown) => served,
        served = takers => served.map_err(ServeError::from),
        Some(Err(crash)) = swaps.join_next() => std::panic::resume_unwind(crash.into_panic()),
    };
    swaps.shutdown().await;
    Ok(result?)
}

async fn listen(address: Option<SocketAddr>) -> Result<Option<TcpListener>, ServeError> {
    let Some(address) = address else { return Ok(None) };
    TcpListener::bind(address).await.map(Some).map_err(|error| ServeError::Listen(address, error))
}
