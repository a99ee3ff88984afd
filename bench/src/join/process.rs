//! A node in a process of its own, so that its memory is its own.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, Target, v1};
use rustix::process::{Pid, Signal, kill_process};

use crate::import::peak_memory;

pub(super) const POLL: Duration = Duration::from_millis(10);

/// `pulsar node run` on loopback. It is killed when dropped.
pub(super) struct NodeProcess {
    child: Child,
    pub target: Target,
    pub client: NodeClient<Connection>,
    /// Where peers can reach it.
    pub addresses: Vec<String>,
}

impl NodeProcess {
    /// Starts the node of a directory that has a network file, and waits until it listens.
    /// `settings` are more lines for the `[node]` section.
    pub(super) async fn start(pulsar: &Path, dir: &Path, settings: &str) -> Result<Self> {
        let config = "[node]\nrpc = \"127.0.0.1:0\"\nlisten = [\"/ip4/127.0.0.1/tcp/0\"]\n";
        fs::write(dir.join("pulsar.toml"), [config, settings].concat())?;
        let target = Target::Local(dir.join("node"));
        let client = target.node()?;
        let child = Command::new(pulsar)
            .args(["--log", "error", "node", "run", "--supervisor"])
            .arg(std::process::id().to_string())
            .arg("--dir")
            .arg(dir)
            .stdout(Stdio::null())
            .spawn()?;
        let mut node = Self { child, target, client, addresses: Vec::new() };
        while node.addresses.is_empty() {
            if let Some(status) = node.child.try_wait()? {
                bail!("a node stopped as it started, with {status}");
            }
            tokio::time::sleep(POLL).await;
            let peers = node.client.list_peers(v1::ListPeersRequest {}).await;
            node.addresses =
                peers.map(|peers| peers.into_inner().own_addresses).unwrap_or_default();
        }
        Ok(node)
    }

    pub(super) async fn status(&mut self) -> Result<v1::NodeStatus> {
        Ok(self.client.get_status(v1::GetNodeStatusRequest {}).await?.into_inner())
    }

    pub(super) async fn state_digest(&mut self) -> Result<String> {
        Ok(self.client.audit(v1::AuditRequest {}).await?.into_inner().state_digest)
    }

    pub(super) fn peak_megabytes(&self) -> Option<f64> {
        peak_memory(self.child.id())
    }

    pub(super) async fn stop(mut self) -> Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        while self.child.try_wait()?.is_none() {
            tokio::time::sleep(POLL).await;
        }
        ensure!(self.child.wait()?.success(), "a node failed as it stopped");
        Ok(())
    }
}

impl Drop for NodeProcess {
    fn drop(&mut self) {
        // Both do nothing to a process that has been waited for.
        self.child.kill().ok();
        self.child.wait().ok();
    }
}
