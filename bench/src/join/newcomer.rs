//! A peer with a chain, and the timing of an empty node that joins from it.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use pulsar_node::SyncMode;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use super::mainchain::{Core, Mainchain};
use super::process::{NodeProcess, POLL};
use crate::chains::ChainFile;
use crate::context::Bench;

/// A join has failed once its status has shown no progress for this long.
const PATIENCE: Duration = Duration::from_secs(300);

/// What one join took.
pub(super) struct Joined {
    /// From the start of the process until the peer's tip is its own.
    pub seconds: f64,
    /// The part of those in which it started and was given Bitcoin's blocks.
    pub feeding_seconds: f64,
    pub megabytes: Option<f64>,
    /// The blocks that it validated in full.
    pub validated: u64,
}

/// The directory of a node that is ready to serve a chain and its committed states.
pub(super) struct Source<'a> {
    bench: &'a Bench<'a>,
    dir: TempDir,
    height: u64,
    mainchain: Option<&'a Mainchain>,
    runtime: Runtime,
}

impl<'a> Source<'a> {
    pub(super) fn prepare(
        bench: &'a Bench,
        chain: &ChainFile,
        mainchain: Option<&'a Mainchain>,
    ) -> Result<Self> {
        tracing::info!(chain.height, "preparing the peer");
        let dir = tempfile::tempdir_in(bench.scratch)?;
        bench.import_into(dir.path(), chain)?;
        let source = Self { bench, dir, height: chain.height, mainchain, runtime: Runtime::new()? };
        // After an import a node builds what it needs to serve a state. Only a join shows that it
        // has finished, so one is made and not timed.
        source.join(SyncMode::Snapshot, Core::Full)?;
        Ok(source)
    }

    /// Starts the peer afresh, so that its caches are cold, and times a new node's join.
    pub(super) fn join(&self, mode: SyncMode, core: Core) -> Result<Joined> {
        let dir = tempfile::tempdir_in(self.bench.scratch)?;
        fs::copy(self.dir.path().join("network.toml"), dir.path().join("network.toml"))?;
        self.runtime.block_on(async {
            let mut peer = NodeProcess::start(self.bench.pulsar, self.dir.path(), "").await?;
            self.feed(&mut peer, Core::Full).await?;
            let joined = self.time_join(dir.path(), &mut peer, mode, core).await?;
            peer.stop().await.map(|()| joined)
        })
    }

    async fn time_join(
        &self,
        dir: &Path,
        peer: &mut NodeProcess,
        mode: SyncMode,
        core: Core,
    ) -> Result<Joined> {
        let by_snapshot = mode == SyncMode::Snapshot;
        let sync = if by_snapshot { "snapshot" } else { "full" };
        let settings = format!("sync = \"{sync}\"\npeers = {:?}\n", peer.addresses);
        tracing::info!(sync, "a node joins");

        let start = Instant::now();
        let mut node = NodeProcess::start(self.bench.pulsar, dir, &settings).await?;
        self.feed(&mut node, core).await?;
        let feeding_seconds = start.elapsed().as_secs_f64();
        let history_from = self.reach_tip(&mut node, start).await?;
        let (seconds, megabytes) = (start.elapsed().as_secs_f64(), node.peak_megabytes());

        ensure!(by_snapshot == (history_from > 1), "the node did not do a {sync} sync");
        let digests = tokio::try_join!(node.state_digest(), peer.state_digest())?;
        ensure!(digests.0 == digests.1, "the node reached another state than its peer");
        node.stop().await?;
        let validated = self.height + 1 - history_from;
        Ok(Joined { seconds, feeding_seconds, megabytes, validated })
    }

    async fn feed(&self, node: &mut NodeProcess, core: Core) -> Result<()> {
        match self.mainchain {
            Some(mainchain) => mainchain.feed(node, core).await,
            None => Ok(()),
        }
    }

    /// Waits until a node has the whole chain, and returns the height of its oldest block.
    async fn reach_tip(&self, node: &mut NodeProcess, start: Instant) -> Result<u64> {
        let (mut last, mut moved) = ((0, None), Instant::now());
        loop {
            let status = node.status().await?;
            let height = status.tip.map_or(0, |tip| tip.height);
            if height >= self.height {
                return Ok(status.history_from);
            }
            let stage = status.join.as_ref().map(|join| join.stage.clone());
            let progress = (status.join.map_or(height, |join| join.done), stage);
            if let Some(stage) = progress.1.as_ref().filter(|_| progress.1 != last.1) {
                tracing::info!(stage, seconds = start.elapsed().as_secs_f64(), "the join moves on");
            }
            if progress != last {
                (last, moved) = (progress, Instant::now());
            }
            ensure!(moved.elapsed() < PATIENCE, "the join has stalled: {:?}", status.warnings);
            tokio::time::sleep(POLL).await;
        }
    }
}
