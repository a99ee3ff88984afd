//! Benchmarks of running nodes, over loopback. Their clients and peers share the same cores.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use pulsar_consensus::{Network, encode};
use pulsar_host::Clock;
use pulsar_node::{Export, NodeConfig, NodeError};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, Target, v1};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::chains::Payer;
use crate::context::{Bench, now};
use crate::figure::{Figure, percentile};
use crate::limits::signature_limit;

const PAYMENTS: usize = 50_000;
const PAYMENTS_PER_CALL: usize = 5_000;
const POLL: Duration = Duration::from_millis(10);

impl Bench<'_> {
    pub(crate) fn sync(&mut self) -> Result<Vec<Figure>> {
        let (chain, source_dir, dir) = (self.full_chain()?, self.new_dir()?, self.new_dir()?);
        Export::open(&chain.path)?.import(&source_dir, &chain.network, now(), |_| ())?;
        let limit = signature_limit()?;
        let (seconds, calls) = catch_up(source_dir, dir, &chain.network, chain.height)?;
        let work = format!("sync of {} full blocks", chain.height);
        let rate =
            Figure::new(&work, chain.transactions as f64 / seconds, "tx/s").against("L", limit);
        Ok([rate].into_iter().chain(status_figures(&work, &calls)).collect())
    }

    pub(crate) fn submit(&self) -> Result<Vec<Figure>> {
        let mut payer = Payer::new(PAYMENTS as u64)?;
        let payments: Vec<Vec<u8>> = payer.payments(PAYMENTS).iter().map(encode).collect();
        let (dir, limit) = (self.new_dir()?, signature_limit()?);
        let seconds = Runtime::new()?.block_on(async {
            let mut node = Running::start(dir, &payer.forge.network, Vec::new()).await?;
            let start = Instant::now();
            for batch in payments.chunks(PAYMENTS_PER_CALL) {
                let request = v1::SubmitTransactionsRequest { raw: batch.to_vec() };
                for result in node.client.submit_transactions(request).await?.into_inner().results {
                    ensure!(result.code == 0, "a payment was refused: {}", result.error);
                }
            }
            let seconds = start.elapsed().as_secs_f64();
            node.stop().await.map(|()| seconds)
        })?;
        Ok(vec![
            Figure::new("payments over gRPC", PAYMENTS as f64 / seconds, "tx/s")
                .against("L", limit),
        ])
    }
}

/// Starts a node in `dir` with one in `source_dir` as its peer, and asks for its status until it
/// has reached `height`. Returns the seconds that this took, and the milliseconds of each status
/// call.
pub(crate) fn catch_up(
    source_dir: PathBuf,
    dir: PathBuf,
    network: &Network,
    height: u64,
) -> Result<(f64, Vec<f64>)> {
    Runtime::new()?.block_on(async {
        let mut source = Running::start(source_dir, network, Vec::new()).await?;
        let (start, mut calls) = (Instant::now(), Vec::new());
        let mut node = Running::start(dir, network, source.addresses.clone()).await?;
        loop {
            let call = Instant::now();
            let reached = node.height().await?;
            calls.push(call.elapsed().as_secs_f64() * 1e3);
            if reached >= height {
                break;
            }
            // Fails if the source has stopped, which would leave this loop waiting for ever.
            source.height().await?;
            tokio::time::sleep(POLL).await;
        }
        let seconds = start.elapsed().as_secs_f64();
        node.stop().await.and(source.stop().await).map(|()| (seconds, calls))
    })
}

pub(crate) fn status_figures(during: &str, calls: &[f64]) -> [Figure; 3] {
    [("p50", 50), ("p99", 99), ("max", 100)].map(|(name, percent)| {
        Figure::new(
            format!("status call, {name}, {during}"),
            percentile(calls.to_vec(), percent),
            "ms",
        )
    })
}

/// A node inside this process.
struct Running {
    client: NodeClient<Connection>,
    addresses: Vec<String>,
    shutdown: CancellationToken,
    task: JoinHandle<Result<(), NodeError>>,
}

impl Running {
    async fn start(dir: PathBuf, network: &Network, peers: Vec<String>) -> Result<Self> {
        let (rpc, listen) = ((Ipv4Addr::LOCALHOST, 0).into(), vec!["/ip4/127.0.0.1/tcp/0".into()]);
        let mut config = NodeConfig::default();
        (config.rpc, config.listen, config.peers) = (rpc, listen, peers);
        let mut client = Target::Local(dir.clone()).node()?;
        let shutdown = CancellationToken::new();
        let (network, stop) = (network.clone(), shutdown.clone());
        let task = tokio::spawn(async move {
            pulsar_node::run(&dir, config, network, Clock::System, stop).await
        });
        while !task.is_finished() {
            let peers = client.list_peers(v1::ListPeersRequest {}).await;
            let addresses = peers.map(|peers| peers.into_inner().own_addresses).unwrap_or_default();
            if !addresses.is_empty() {
                return Ok(Self { client, addresses, shutdown, task });
            }
            tokio::time::sleep(POLL).await;
        }
        task.await??;
        bail!("the node stopped by itself")
    }

    async fn height(&mut self) -> Result<u64> {
        let status = self.client.get_status(v1::GetNodeStatusRequest {}).await?.into_inner();
        Ok(status.tip.context("the status has no tip")?.height)
    }

    async fn stop(self) -> Result<()> {
        self.shutdown.cancel();
        Ok(self.task.await??)
    }
}
