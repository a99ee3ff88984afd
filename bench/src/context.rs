//! What the benchmarks of one run share.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::chains::{ChainFile, make_chain};

/// How large the benchmarks are.
#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Sizes {
    /// Full blocks to import, sync and switch to
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u64).range(2..))]
    pub blocks: u64,
    /// Empty blocks to import
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..))]
    pub empty_blocks: u64,
    /// The larger number of delegations
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1_000..))]
    pub delegations: u64,
}

pub(crate) struct Bench<'a> {
    /// The binary, for the figures of a whole process.
    pub pulsar: &'a Path,
    pub scratch: &'a Path,
    pub sizes: Sizes,
    pub full_chain: Option<ChainFile>,
}

impl Bench<'_> {
    /// The chain of full blocks, made when it is first needed.
    pub(crate) fn full_chain(&mut self) -> Result<ChainFile> {
        let chain = match self.full_chain.take() {
            Some(chain) => chain,
            None => make_chain(&self.scratch.join("full.chain"), self.sizes.blocks)?,
        };
        Ok(self.full_chain.insert(chain).clone())
    }

    pub(crate) fn new_dir(&self) -> Result<PathBuf> {
        Ok(tempfile::tempdir_in(self.scratch)?.keep())
    }
}

pub(crate) fn now() -> u64 {
    pulsar_host::system_time().as_secs()
}
