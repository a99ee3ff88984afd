//! Imports by a whole process, from its start until it has exited.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};
use pulsar_node::OfflineNode;

use crate::chains::{ChainFile, make_empty_chain};
use crate::context::{Bench, now};
use crate::figure::{Figure, timed};
use crate::limits::{empty_block_limit, signature_limit};

/// What one process took.
pub(crate) struct Cost {
    pub seconds: f64,
    /// Its peak memory, if the system reports that.
    pub megabytes: Option<f64>,
}

impl Bench<'_> {
    pub(crate) fn import_full(&mut self) -> Result<Vec<Figure>> {
        let chain = self.full_chain()?;
        let (limit, name) = (signature_limit()?, format!("{} full blocks", chain.height));
        let (seconds, mut figures) = self.import(&chain, &name)?;
        let rate =
            Figure::new(format!("import of {name}"), chain.transactions as f64 / seconds, "tx/s");
        figures.splice(..0, [Figure::new("L", limit, "signatures/s"), rate.against("L", limit)]);
        Ok(figures)
    }

    pub(crate) fn import_empty(&mut self) -> Result<Vec<Figure>> {
        let chain = make_empty_chain(&self.scratch.join("empty.chain"), self.sizes.empty_blocks)?;
        let (limit, name) = (empty_block_limit()?, format!("{} empty blocks", chain.height));
        let (seconds, mut figures) = self.import(&chain, &name)?;
        let rate =
            Figure::new(format!("import of {name}"), chain.height as f64 / seconds, "blocks/s");
        figures.insert(0, rate.against("their VRF and signature checks", limit));
        Ok(figures)
    }

    /// Imports a chain. Returns the seconds that it took, and figures for its peak memory, its disk
    /// and the time to reopen the node.
    fn import(&self, chain: &ChainFile, name: &str) -> Result<(f64, Vec<Figure>)> {
        let dir = self.new_dir()?;
        let Cost { seconds, megabytes } = self.import_into(&dir, chain)?;
        let node_dir = dir.join("node");
        let restart = timed(|| {
            let node = OfflineNode::open(&node_dir, &chain.network, now())?;
            ensure!(node.tip().height == chain.height, "the import stopped short");
            Ok(())
        })?;
        let sizes = fs::read_dir(node_dir.join("chain"))?.map(|file| Ok(file?.metadata()?.len()));
        let bytes = sizes.sum::<Result<u64>>()?;
        let memory = megabytes.map(|peak| Figure::new(format!("peak memory, {name}"), peak, "MB"));
        let rest = [
            Figure::new(format!("disk, {name}"), bytes as f64 / 1e6, "MB"),
            Figure::new(format!("reopening after {name}"), restart, "s"),
        ];
        Ok((seconds, memory.into_iter().chain(rest).collect()))
    }

    /// Runs `node import` on a participant's directory.
    pub(crate) fn import_into(&self, dir: &Path, chain: &ChainFile) -> Result<Cost> {
        let mut megabytes = None;
        let seconds = timed(|| {
            let mut command = Command::new(self.pulsar);
            command
                .args(["--log", "warn", "node", "import"])
                .arg(&chain.path)
                .arg("--dir")
                .arg(dir);
            let mut child = command.stdout(Stdio::null()).spawn()?;
            while child.try_wait()?.is_none() {
                megabytes = peak_memory(child.id()).or(megabytes);
                thread::sleep(Duration::from_millis(5));
            }
            ensure!(child.wait()?.success(), "the import failed");
            Ok(())
        })?;
        Ok(Cost { seconds, megabytes })
    }
}

/// The most that a running process has had resident, in megabytes. Only Linux reports it.
pub(crate) fn peak_memory(pid: u32) -> Option<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
    let kilobytes: f64 = line.split_whitespace().next()?.parse().ok()?;
    Some(kilobytes * 1_024e-6)
}
