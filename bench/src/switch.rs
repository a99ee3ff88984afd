//! A switch from one history of full blocks to another, by a whole process and by a running node.

use std::fs;

use anyhow::{Result, ensure};
use pulsar_consensus::{Checkpoint, Parameters};
use pulsar_node::OfflineNode;

use crate::chains::{GENESIS_COINS, Payer};
use crate::context::{Bench, now};
use crate::figure::Figure;
use crate::running::{catch_up, status_figures};

const YARDSTICK: &str = "a plain import of the same blocks";

impl Bench<'_> {
    /// A node has imported a forgery. It is given a hard checkpoint on the last block of the true
    /// chain, which is one block longer and shares only genesis, and imports that. A second
    /// such node gets the true chain from a peer instead, while its status calls are timed.
    pub(crate) fn deep_switch(&self) -> Result<Vec<Figure>> {
        // The forgery comes first and is pinned at once, so only the checkpoint can replace it.
        let parameters = Parameters { max_reorg: 1, ..Parameters::default() };
        let (mut honest, blocks) = (Payer::on(parameters, GENESIS_COINS)?, self.sizes.blocks);
        let mut forger = honest.rival();
        let forgery = forger.write_full_blocks(&self.scratch.join("forged.chain"), blocks - 1)?;
        honest.forge.earliest_slot = forger.forge.tip.slot + 1;
        drop(forger);
        let chain = honest.write_full_blocks(&self.scratch.join("true.chain"), blocks)?;
        let tip = honest.forge.tip.id;
        drop(honest);

        let [source_dir, dir, running_dir] = [self.new_dir()?, self.new_dir()?, self.new_dir()?];
        let plain = self.import_into(&source_dir, &chain)?;
        self.import_into(&dir, &forgery)?;
        let config =
            format!("[node]\ncheckpoints = [{{ height = {blocks}, block = \"{tip}\" }}]\n");
        fs::write(dir.join("pulsar.toml"), config)?;
        let switch = self.import_into(&dir, &chain)?;
        let network =
            chain.network.with_checkpoints(&[Checkpoint { height: blocks, block: tip }])?;
        let node = OfflineNode::open(&dir.join("node"), &network, now())?;
        ensure!(node.tip().id == tip, "the node did not switch");
        drop(node);

        self.import_into(&running_dir, &forgery)?;
        let (_, calls) =
            catch_up(source_dir.join("node"), running_dir.join("node"), &network, blocks)?;

        let name = format!("a switch from {} full blocks to {blocks}", forgery.height);
        let time = Figure::new(&name, switch.seconds, "s").against(YARDSTICK, plain.seconds);
        let memory = switch.megabytes.zip(plain.megabytes).map(|(switch, plain)| {
            Figure::new(format!("peak memory, {name}"), switch, "MB").against(YARDSTICK, plain)
        });
        Ok([time].into_iter().chain(memory).chain(status_figures(&name, &calls)).collect())
    }
}
