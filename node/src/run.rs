//! A running node: its tasks, and their start and stop.

use std::path::Path;
use std::sync::Arc;

use pulsar_consensus::Network;
use pulsar_host::Clock;
use pulsar_proto::Server;
use tokio_util::sync::CancellationToken;

use crate::handle::NodeHandle;
use crate::producer::task::ProducerTask;
use crate::state::NodeState;
use crate::{KeyStore, NodeConfig, NodeError, directory, net, notices, rpc};

/// Runs a node on its own directory until `shutdown`, or until its store fails. When it returns,
/// the store is closed and the directory is free.
pub async fn run(
    dir: &Path,
    config: impl Into<NodeConfig>,
    network: Network,
    clock: Clock,
    shutdown: CancellationToken,
) -> Result<(), NodeError> {
    let config = config.into();
    let network = network.with_checkpoints(&config.checkpoints)?;
    let (_lock, store) = directory::open(dir, &network)?;
    let server = Server::bind_leniently(dir, config.rpc, config.tls.as_ref())?;
    let mut state = NodeState::open(store, network, config.mempool_bytes(), clock.now()?)?;
    state.configure(config.prune, config.sync, clock.now()?)?;
    let tip = state.chain.tip();
    tracing::info!(rpc = %server.address(), tip.height, block = %tip.id, "the node has started");

    let stop = shutdown.child_token();
    let (node, close) = NodeHandle::start(state, clock, stop.clone());
    let tasks = async {
        let producer = ProducerTask::new(Arc::clone(&node), KeyStore::new(dir))?;
        let routes = rpc::routes(&node, &producer, server.warnings());
        let api = async { Ok(server.serve(routes, stop.clone()).await?) };
        let peers = net::run(Arc::clone(&node), dir, &config, stop.clone());
        let background = async {
            let slots = Arc::clone(&producer).run(config.produce);
            let work = async {
                tokio::join!(
                    slots,
                    notices::log(&node, &producer),
                    node.validate_rivals(),
                    node.maintain()
                )
            };
            stop.run_until_cancelled(work).await;
            Ok(())
        };
        tokio::try_join!(api, peers, background).map(drop)
    };
    let result = tasks.await;
    close.await?;
    result
}
