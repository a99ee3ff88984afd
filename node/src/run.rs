//! A running node: its tasks, and their start and stop.

use std::path::Path;
use std::sync::Arc;

use pulsar_consensus::Network;
use pulsar_host::Clock;
use pulsar_proto::Server;
use tokio_util::sync::CancellationToken;

use crate::core::Core;
use crate::producer::task::ProducerTask;
use crate::shared::Shared;
use crate::{Config, KeyStore, NodeError, directory, net, notices, rpc};

/// Runs a node on its own directory until `shutdown`, or until its store fails. When it returns,
/// the store is closed and the directory is free.
pub async fn run(
    dir: &Path,
    config: Config,
    network: Network,
    clock: Clock,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    let network = network.with_checkpoints(&config.checkpoints)?;
    let (_lock, store) = directory::open(dir, &network)?;
    let server = Server::bind_leniently(dir, config.rpc, config.tls.as_ref())?;
    let core = Core::open(store, network, config.mempool_bytes(), clock.now()?)?;
    let tip = core.chain.tip();
    tracing::info!(rpc = %server.address(), tip.height, block = %tip.id, "the node has started");

    let stop = shutdown.child_token();
    let shared = Shared::new(core, clock, stop.clone());
    let producer = ProducerTask::new(Arc::clone(&shared), KeyStore::new(dir))?;
    let routes = rpc::routes(&shared, &producer, server.warnings());
    let api = async { Ok(server.serve(routes, stop.clone()).await?) };
    let peers = net::run(Arc::clone(&shared), dir, &config, stop.clone());
    let slots = async {
        let work = async {
            tokio::join!(
                Arc::clone(&producer).run(config.produce),
                notices::log(&producer),
                shared.validate_rivals()
            )
        };
        stop.run_until_cancelled(work).await;
        Ok(())
    };
    let result: Result<_, NodeError> = tokio::try_join!(api, peers, slots);
    shared.close().await;
    match shared.failure() {
        Some(error) => Err(error.clone().into()),
        None => result.map(drop),
    }
}
