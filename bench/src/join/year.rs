//! A snapshot join of empty blocks with hourly checkpoints, beside the check of their headers.

use std::path::Path;

use anyhow::{Context, Result};
use pulsar_consensus::synthetic::{Forge, network_file, with_edition_2};
use pulsar_consensus::{
    Amount, BitcoinNetwork, Checkpoint, CommitmentProof, Header, HeaderChain, Parameters,
    SignatureCache,
};
use pulsar_node::SyncMode;

use super::mainchain::{Core, Mainchain, START};
use super::newcomer::Source;
use super::short_epochs::fitted;
use crate::chains::{ChainFile, write_chain};
use crate::context::Bench;
use crate::figure::{Figure, timed};

/// The blocks of ten minutes and of an hour, at the default spacing.
const BLOCKS_PER_BITCOIN_BLOCK: u64 = 5;
const BLOCKS_PER_CHECKPOINT: u64 = 30;

/// A chain of empty blocks, and the Bitcoin chain that it follows.
struct AnchoredChain {
    file: ChainFile,
    mainchain: Mainchain,
    headers: Vec<Header>,
    proofs: Vec<CommitmentProof>,
}

impl Bench<'_> {
    pub(super) fn join_empty_blocks(&self) -> Result<Vec<Figure>> {
        let chain = AnchoredChain::make(&self.scratch.join("year.chain"), self.sizes.empty_blocks)?;
        let AnchoredChain { file, mainchain, .. } = &chain;
        let source = Source::prepare(self, file, Some(mainchain))?;
        let headers = chain.time_headers()?;

        let mut figures =
            vec![Figure::new(format!("check of {} headers", file.height), headers, "s")];
        let (blocks, checkpoints) = (file.height, mainchain.checkpoints());
        for (core, kind) in [(Core::Full, "full"), (Core::Pruned, "pruned")] {
            let joined = source.join(SyncMode::Snapshot, core)?;
            let join = format!("snapshot join of {blocks} empty blocks, {kind} Core");
            let feeding = format!(
                "of that, reading {} Bitcoin blocks with {checkpoints} checkpoints",
                mainchain.height()
            );
            figures.extend([
                Figure::new(&join, joined.seconds, "s")
                    .against("the check of its headers", headers),
                Figure::new(format!("{feeding}, {kind} Core"), joined.feeding_seconds, "s"),
            ]);
            let memory = |peak| Figure::new(format!("peak memory, {join}"), peak, "MB");
            figures.extend(joined.megabytes.map(memory));
        }
        Ok(figures)
    }
}

impl AnchoredChain {
    /// One pool leads every slot, so that making a block costs no search.
    fn make(path: &Path, blocks: u64) -> Result<Self> {
        let (parameters, blocks) =
            fitted(Parameters { block_spacing: 1, ..Parameters::default() }, blocks);
        tracing::info!(blocks, parameters.epoch, "making empty blocks");
        let confirmations = parameters.reference_confirmations;
        let bitcoin =
            pulsar_consensus::Mainchain { network: BitcoinNetwork::Regtest, start: START };
        let file = network_file(parameters, &[Amount::coins(100_000)], Some(bitcoin));
        let mut forge = Forge::new(with_edition_2(file, 1))?;
        let (mut mainchain, mut headers, mut proofs) =
            (Mainchain::default(), Vec::new(), Vec::new());
        let file = write_chain(path, forge.network.clone(), blocks, || {
            let connected = forge.extend(Vec::new())?;
            headers.push(connected.block.header.clone());
            proofs.extend(connected.committed.map(|committed| committed.proof.clone()));
            if forge.tip.height.is_multiple_of(BLOCKS_PER_BITCOIN_BLOCK) {
                let is_due = forge.tip.height.is_multiple_of(BLOCKS_PER_CHECKPOINT);
                let payload = || Checkpoint::from(&forge.tip).payload(forge.network.genesis_id());
                mainchain.mine(forge.tip.slot, is_due.then(payload))?;
                forge.bitcoin = Some(mainchain.confirmed(confirmations));
            }
            Ok(connected.block)
        })?;
        Ok(Self { file, mainchain, headers, proofs })
    }

    /// The seconds that all cores take to check the headers, which are in memory and decoded.
    fn time_headers(&self) -> Result<f64> {
        let genesis =
            HeaderChain::genesis(&self.file.network)?.context("block 1 does not commit")?;
        timed(|| {
            genesis.extend(&self.headers, &self.proofs, &SignatureCache::default())?;
            Ok(())
        })
    }
}
