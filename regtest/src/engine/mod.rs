//! A stand-in for `bitcoind -regtest`: Bitcoin Core's validation, a small mempool, and the
//! JSON-RPC calls that Pulsar uses.

mod chain;
#[cfg(test)]
mod conformance;
mod descriptor;
mod http;
mod journal;
mod kernel;
mod mempool;
mod miner;
mod rpc;
mod scan;

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hex::DisplayHex;
use bitcoin::{Block, BlockHash, ScriptBuf, Transaction};
use parking_lot::Mutex;
use pulsar_host::{DirectoryLock, read_optional, system_time, write_private};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use self::chain::Chain;
use self::journal::{Journal, Record};
use self::mempool::Mempool;
use self::rpc::{Answer, Arguments};
use self::scan::Scanner;

/// Core returns transactions to the mempool from at most this many invalidated blocks.
const RESURRECTED_BLOCKS: usize = 10;

/// Serves the chain in `dir` on a loopback port until `shutdown`.
///
/// As with Core, the mempool is saved by a clean stop and lost by a crash.
pub async fn run(dir: &Path, port: u16, time: u32, shutdown: CancellationToken) -> Result<()> {
    serve(dir, port, time, false, shutdown).await
}

/// The same, like a Core with `-prune=1`: `pruneblockchain` makes old blocks unavailable.
pub async fn run_pruned(
    dir: &Path,
    port: u16,
    time: u32,
    shutdown: CancellationToken,
) -> Result<()> {
    serve(dir, port, time, true, shutdown).await
}

async fn serve(
    dir: &Path,
    port: u16,
    time: u32,
    prunes: bool,
    shutdown: CancellationToken,
) -> Result<()> {
    let _lock = DirectoryLock::try_acquire(dir)?;
    let mempool_file = dir.join("mempool");
    let mut engine = Engine::open(dir, time, prunes, shutdown.clone())?;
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

    let server = Arc::new(Server { engine: Mutex::new(engine), scanner: Scanner::default() });
    http::serve(listener, &cookie, server.clone(), shutdown).await;
    server.scanner.abort();
    let pending: Vec<Transaction> = server.engine.lock().mempool.transactions().cloned().collect();
    Ok(write_private(&mempool_file, &serialize(&pending))?)
}

/// What the connections share.
struct Server {
    engine: Mutex<Engine>,
    scanner: Scanner,
}

impl Server {
    fn call(&self, method: &str, arguments: &[Value]) -> Answer {
        match method {
            "scantxoutset" => self.scanner.call(Arguments(arguments), &self.engine),
            _ => self.engine.lock().call(method, Arguments(arguments)),
        }
    }
}

struct Engine {
    chain: Chain,
    journal: Journal,
    mempool: Mempool,
    /// Zero stands for the system clock, as in Core.
    mock_time: u32,
    prunes: bool,
    shutdown: CancellationToken,
}

impl Engine {
    fn open(dir: &Path, mock_time: u32, prunes: bool, shutdown: CancellationToken) -> Result<Self> {
        let (journal, records) = Journal::open(&dir.join("journal"))?;
        let chain = Chain::restore(dir.join("kernel"), records)?;
        Ok(Self { chain, journal, mempool: Mempool::default(), mock_time, prunes, shutdown })
    }

    fn assemble(&self, payee: ScriptBuf, transactions: Vec<Transaction>) -> Block {
        let now = match self.mock_time {
            0 => u32::try_from(system_time().as_secs()).unwrap_or(u32::MAX),
            time => time,
        };
        miner::assemble(&self.chain, now, payee, transactions)
    }

    /// Extends the best chain, if the kernel accepts the block.
    fn connect(&mut self, block: Block) -> Result<BlockHash> {
        let hash = block.block_hash();
        self.chain.extend(block.clone())?;
        self.save(&Record::Block(block))?;
        self.mempool.refresh(Vec::new(), &self.chain);
        Ok(hash)
    }

    /// Invalidates or reconsiders a block, and moves to the chain that is then best.
    fn reorganise(&mut self, record: Record) -> Result<()> {
        self.save(&record)?;
        let disconnected = self.chain.apply(record)?;
        let too_deep = disconnected.len().saturating_sub(RESURRECTED_BLOCKS);
        let blocks = disconnected.into_iter().skip(too_deep);
        let returning = blocks.flat_map(|block| block.txdata.into_iter().skip(1)).collect();
        self.mempool.refresh(returning, &self.chain);
        Ok(())
    }

    /// Withholds the blocks up to `height`. The journal keeps them, as every start replays it.
    fn prune(&mut self, height: usize) -> Result<()> {
        self.save(&Record::Prune(height))?;
        self.chain.prune(height);
        Ok(())
    }

    /// Stops the engine on failure, as its memory and its journal would part.
    fn save(&mut self, record: &Record) -> Result<()> {
        self.journal.append(record).inspect_err(|_| self.shutdown.cancel())
    }
}
