//! The anchor service: it streams Bitcoin's blocks, reorgs and checkpoints to a node, and posts
//! checkpoints if it has funds. Section numbers refer to `docs/protocol.md`.

mod api;
mod config;
mod encoding;
mod follower;
mod poster;
mod posting;
mod proof;
mod prover;
mod reader;
mod schedule;
mod sweep;

use std::future::pending;
use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::bip32::Xpriv;
use pulsar_consensus::Network;
use pulsar_host::{Clock, DirectoryLock, FileError, LockError};
use pulsar_mainchain::{BlockRef, Client, Wallet, WalletError};
use pulsar_proto::v1::anchor_server::AnchorServer;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use pulsar_proto::{ServeError, Server, Target};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub use self::config::{Config, ConfigError};
pub use self::encoding::checkpoint_output;
pub use self::proof::{Proof, ProofError, Proven};

/// What an anchor runs on.
pub struct Setup {
    /// The anchor's own directory.
    pub dir: PathBuf,
    /// The `[anchor]` section.
    pub config: Config,
    /// The `[bitcoin]` section.
    pub bitcoin: pulsar_mainchain::Config,
    /// The Pulsar network.
    pub network: Network,
    /// Times the schedule and the budget.
    pub clock: Clock,
    /// The BIP86 account that pays for checkpoints. Without one the anchor only watches.
    pub account: Option<Xpriv>,
    /// The node to serve.
    pub node: Target,
}

/// Why an anchor does not run. The operator must act; anything that can pass is waited out.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say it")]
pub enum Error {
    #[error("this network stands alone, without Bitcoin, so it needs no anchor")]
    StandAlone,
    #[error(transparent)]
    WrongNetwork(pulsar_mainchain::Error),
    #[error(
        "Bitcoin Core's chain does not hold this network's start block, {} at height {}; set \
         rpc_url in the [bitcoin] section of pulsar.toml to a node on the right chain",
        .0.hash, .0.height
    )]
    OtherChain(BlockRef),
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    BitcoinConfig(#[from] pulsar_mainchain::ConfigError),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    Wallet(#[from] WalletError),
    #[error(transparent)]
    Serve(#[from] ServeError),
}

/// Runs until `shutdown`. The node and Bitcoin Core may come and go.
pub async fn run(setup: Setup, shutdown: CancellationToken) -> Result<(), Error> {
    let Setup { dir, config, bitcoin, network, clock, account, node } = setup;
    config.check()?;
    let mainchain = network.file().bitcoin.ok_or(Error::StandAlone)?;
    let chain = pulsar_proto::bitcoin_network(mainchain.network);
    let start =
        BlockRef { height: mainchain.start.height, hash: encoding::native(mainchain.start.hash) };
    let genesis = network.genesis_id();
    let core = Client::new(&bitcoin, chain)?;

    let _lock = DirectoryLock::try_acquire(&dir)?;
    let birthday = config.wallet_birthday.unwrap_or(start.height);
    let file = dir.join("wallet.json");
    let open = |account| Wallet::open_or_recover(&file, account, chain, birthday);
    let wallet = account.map(open).transpose()?.map(Wallet::chaining_payments);
    let server = Server::bind_leniently(&dir, config.rpc, config.tls.as_ref())?;
    tracing::info!(rpc = %server.address(), "anchor started");

    let (report, following) = watch::channel(Default::default());
    let feed = BitcoinFeedClient::new(node.connect()?);
    let follower = follower::Follower { core: core.clone(), feed, genesis, start, report };

    let node = node.node()?;
    let (report, posted) = watch::channel(Default::default());
    let (requests, inbox) = mpsc::channel(16);
    let posting = wallet.map(|wallet| {
        let poster = poster::Poster::new(core.clone(), wallet, chain, config.clone(), genesis);
        let (poster, node) = (Arc::new(poster.into()), node.clone());
        posting::Posting { poster, node, network, config, clock, report }
            .run(inbox, following.clone())
    });
    let posting = async {
        match posting {
            Some(posting) => posting.await,
            None => pending().await,
        }
    };

    let prover = prover::Prover { core, node, genesis };
    let server_warnings = server.warnings();
    let api = api::Api { following, posting: posted, requests, prover, server_warnings };
    tokio::select! {
        served = server.serve(Routes::new(AnchorServer::new(api)), shutdown) => Ok(served?),
        Err(error) = follower.run() => Err(error),
        never = posting => match never {},
    }
}

/// Runs a call to Bitcoin Core or the disk off the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        Err(error) => match error.try_into_panic() {
            Ok(panic) => std::panic::resume_unwind(panic),
            // The runtime is shutting down.
            Err(_) => pending().await,
        },
    }
}
