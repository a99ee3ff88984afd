#![cfg_attr(not(feature = "kernel"), allow(missing_docs))]
#![cfg(feature = "kernel")]
//! A stand-in for `bitcoind -regtest`, so that Pulsar's demo and tests run without Bitcoin Core.
//!
//! Blocks and scripts are validated by Core's own code, through `libbitcoinkernel`. Around it this
//! crate has a small mempool, a miner, and the JSON-RPC calls that Pulsar uses, with Core's field
//! names and error codes. Its only durable state is a journal, which every start replays.
//!
//! The kernel's static initialisers add 0.1 s to the start of any program that links it. `pulsar`
//! therefore runs this crate as a separate program, `pulsar-regtest-engine`.
//!
//! ```
//! use pulsar_mainchain::{Client, Config};
//! use pulsar_regtest_engine::{Options, run};
//! use serde_json::{Value, json};
//! use tokio_util::sync::CancellationToken;
//!
//! let dir = tempfile::tempdir()?;
//! # let [port] = pulsar_regtest_network::claim_ports(dir.path())?;
//! let (path, shutdown) = (dir.path().to_owned(), CancellationToken::new());
//! let (options, token) = (Options { port, time: 1_700_000_000, prune: false }, shutdown.clone());
//! let runtime = tokio::runtime::Runtime::new()?;
//! let engine = runtime.spawn(async move { run(&path, options, token).await });
//!
//! // Any client of Bitcoin Core can call it, with the cookie that it writes.
//! let rpc_url = Some(format!("http://127.0.0.1:{port}"));
//! let cookie_file = Some(dir.path().join(".cookie"));
//! let config = Config { rpc_url, cookie_file, ..Config::default() };
//! let client = Client::new(&config, bitcoin::Network::Regtest)?;
//! while client.chain_info().is_err() && !engine.is_finished() {
//!     std::thread::sleep(std::time::Duration::from_millis(10));
//! }
//! client.call::<Value>("generateblock", &[json!("raw(51)"), json!([])])?;
//! assert_eq!(client.chain_info()?.tip.height, 1);
//!
//! shutdown.cancel();
//! runtime.block_on(engine)??;
//! # anyhow::Ok(())
//! ```

mod chain;
#[cfg(test)]
mod conformance;
mod descriptor;
mod engine;
mod http;
mod journal;
mod kernel;
mod mempool;
mod miner;
mod rpc;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bitcoin::Transaction;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hex::DisplayHex;
use pulsar_host::{DirectoryLock, read_optional, write_private};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::engine::Engine;
use crate::rpc::Server;

/// How the engine starts.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// The loopback port on which it serves JSON-RPC.
    pub port: u16,
    /// The mock time, like Core's `-mocktime`. Zero stands for the system clock.
    pub time: u32,
    /// Whether `pruneblockchain` may make old blocks unavailable, like Core's `-prune=1`.
    pub prune: bool,
}

/// Serves the chain in `dir` until `shutdown` is cancelled.
///
/// As with Core, the mempool is saved by a clean stop and lost by a crash.
pub async fn run(dir: &Path, options: Options, shutdown: CancellationToken) -> Result<()> {
    let Options { port, time, prune } = options;
    let _lock = DirectoryLock::try_acquire(dir)?;
    let mempool_file = dir.join("mempool");
    let mut engine = Engine::open(dir, time, prune, shutdown.clone())?;
    if let Some(saved) = read_optional(&mempool_file)? {
        let saved = deserialize(&saved)
            .with_context(|| format!("{} is damaged; delete it", mempool_file.display()))?;
        engine.mempool.refresh(saved, &engine.chain);
    }

    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))
        .await
        .with_context(|| format!("cannot listen on port {port}"))?;
    let cookie = format!("__cookie__:{}", rand::random::<[u8; 32]>().as_hex());
    write_private(&dir.join(".cookie"), cookie.as_bytes())?;

    let server = Arc::new(Server::new(engine));
    http::serve(listener, &cookie, server.clone(), shutdown).await;
    let pending: Vec<Transaction> = server.stop().mempool.transactions().cloned().collect();
    Ok(write_private(&mempool_file, &serialize(&pending))?)
}
