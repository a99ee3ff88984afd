//! A node that stops while clients still hold streams open.

use std::net::Ipv4Addr;

use pulsar_host::Clock;
use pulsar_node::NodeConfig;
use pulsar_proto::v1;
use rustix::process::{Pid, Signal, kill_process};
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

use super::cluster::{Cluster, Node, ask, block_on};
use crate::harness::wait_for;

fn watch(node: &Node) -> Streaming<v1::ChainEvent> {
    node.address();
    ask(node.client().watch_chain(v1::WatchChainRequest::default())).unwrap()
}

#[test]
fn the_store_is_closed_when_run_returns_although_a_client_still_watches() {
    let cluster = Cluster::new(1);
    let node = cluster.node("library");
    let (dir, network) = (node.pulsar.dir().join("node"), cluster.network());
    let (rpc, listen) = ((Ipv4Addr::LOCALHOST, 0).into(), vec!["/ip4/127.0.0.1/tcp/0".into()]);
    let mut config = NodeConfig::default();
    config.rpc = rpc;
    config.listen = listen;

    let shutdown = CancellationToken::new();
    let _stream = std::thread::scope(|scope| {
        let run = pulsar_node::run(&dir, config, network.clone(), Clock::System, shutdown.clone());
        scope.spawn(|| block_on(run).unwrap());
        let _stop = shutdown.drop_guard();
        watch(&node)
    });
    // RocksDB refuses to open a database twice.
    pulsar_node::take_snapshot(&dir, &network).unwrap();
}

/// RocksDB aborts a process whose C++ statics are destroyed while another thread uses it.
#[test]
fn a_node_that_is_stopped_gently_or_by_force_exits_and_never_crashes() {
    let cluster = Cluster::new(1);
    let mut node = cluster.pool(0);
    for round in 0..10 {
        node.start(&[]);
        let _stream = watch(&node);
        let process = node.process.as_mut().unwrap();
        let (pid, by_force) = (Pid::from_child(process), round % 2 == 1);
        kill_process(pid, Signal::TERM).unwrap();
        let exit = wait_for("the node to stop", || {
            if by_force {
                kill_process(pid, Signal::TERM).unwrap();
            }
            process.try_wait().unwrap()
        });
        // A forced stop may still be in time to be a clean one.
        assert!(exit.success() || by_force && exit.code() == Some(1), "{exit}\n{}", node.log());
    }
}
