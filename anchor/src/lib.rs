//! The anchor service, which connects a Pulsar node to Bitcoin. Section numbers refer to
//! `docs/protocol.md`.
//!
//! [`run`] does three jobs:
//!
//! - It streams Bitcoin's blocks, reorgs and checkpoints from Bitcoin Core to the node, with a proof
//!   of each checkpoint. For a block that Core has pruned it gives the header, and the node asks
//!   its peers.
//! - If it has a funded wallet, it posts a checkpoint of the node's tip whenever one is due.
//! - It builds a [`Proof`] that a Pulsar transaction existed by the time of a Bitcoin block. Anyone
//!   can check that with [`Proof::verify`] and a Bitcoin node.
//!
//! # Example
//!
//! A checkpoint is an `OP_RETURN` output, so any Bitcoin wallet can post one:
//!
//! ```
//! use pulsar_anchor::checkpoint_output;
//! use pulsar_consensus::{BlockId, Checkpoint};
//!
//! let genesis = BlockId([0xab; 32]);
//! let checkpoint = Checkpoint { height: 7, block: BlockId([0xcd; 32]) };
//! let output = checkpoint_output(checkpoint, genesis);
//! assert!(output.script_pubkey.is_op_return());
//!
//! // The payload follows `OP_RETURN` and its length. Only nodes of the same network accept it.
//! let payload = &output.script_pubkey.as_bytes()[2..];
//! assert_eq!(Checkpoint::from_payload(payload, genesis), Some(checkpoint));
//! assert_eq!(Checkpoint::from_payload(payload, BlockId([0xef; 32])), None);
//! ```

mod api;
mod backfill;
mod blocking;
mod config;
mod encoding;
mod error;
mod feed;
mod follower;
mod merkle;
mod payments;
mod poster;
mod posting;
mod proof;
mod prover;
mod reader;
mod schedule;
mod summary;

use std::path::PathBuf;
use std::sync::Arc;

use bitcoin::bip32::Xpriv;
use pulsar_consensus::Network;
use pulsar_host::{Clock, DirectoryLock};
use pulsar_mainchain::{BlockRef, Client, Wallet};
use pulsar_proto::v1::anchor_server::AnchorServer;
use pulsar_proto::v1::bitcoin_feed_client::BitcoinFeedClient;
use pulsar_proto::{Server, Target};
use tokio::sync::{mpsc, watch};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub use self::config::{Config, ConfigError};
pub use self::encoding::checkpoint_output;
pub use self::error::Error;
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
    /// The clock for the schedule and the daily budget.
    pub clock: Clock,
    /// The BIP86 account that pays for checkpoints. Without one the anchor only watches.
    pub account: Option<Xpriv>,
    /// The node to serve.
    pub node: Target,
}

/// Runs the anchor until `shutdown`. It keeps running while the node or Bitcoin Core is down.
pub async fn run(setup: Setup, shutdown: CancellationToken) -> Result<(), Error> {
    let Setup { dir, config, bitcoin, network, clock, account, node } = setup;
    config.check()?;
    let mainchain = network.file().bitcoin.ok_or(Error::StandAlone)?;
    let chain = pulsar_proto::bitcoin_network(mainchain.network);
    let start = BlockRef {
        height: mainchain.start.height,
        hash: encoding::from_display_order(mainchain.start.hash),
    };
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
    let reader = reader::Reader { core: core.clone(), genesis };
    let follower = follower::Follower { reader, node: feed.clone(), start, report };

    let node = node.node()?;
    let (report, posted) = watch::channel(Default::default());
    let (requests, inbox) = mpsc::channel(16);
    let posting = wallet.map(|wallet| {
        let poster = poster::Poster::new(core.clone(), wallet, chain, config.clone(), genesis);
        let (poster, node) = (Arc::new(poster.into()), node.clone());
        posting::PostingTask { poster, node, network, config, clock, report }
            .run(inbox, following.clone())
    });
    // A watch-only anchor has no posting task, and `select!` then skips that branch.
    let posting = async { Some(posting?.await) };

    let prover = prover::Prover { core, node, feed, genesis };
    let server_warnings = server.warnings();
    let api = api::Api { following, posting: posted, requests, prover, server_warnings };
    tokio::select! {
        served = server.serve(Routes::new(AnchorServer::new(api)), shutdown) => Ok(served?),
        Err(error) = follower.run() => Err(error),
        Some(never) = posting => match never {},
    }
}
