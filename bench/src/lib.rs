//! The benchmarks behind `pulsar bench`. Every check is on, and every cache starts cold.

mod chains;
mod delegations;
mod import;
mod latency;
mod limits;
mod running;
mod switch;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

pub use self::chains::{ChainFile, make_chain};
pub use self::limits::signature_limit;

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Benchmark {
    /// Full blocks imported by a whole process
    Import,
    /// The same blocks synced from a peer on loopback
    Sync,
    /// Empty blocks imported by a whole process
    Empty,
    /// A rival branch of 1,000 empty blocks, and a deep switch between histories of full blocks
    Rival,
    /// A full block whose transactions are in the mempool
    Warm,
    /// Payments submitted over gRPC
    Submit,
    /// The search for a pool's slots
    Slots,
    /// A block and an epoch's end, with few and with many delegations
    Delegations,
}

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

/// One result.
#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    /// What was measured.
    pub work: String,
    /// The result.
    pub value: f64,
    /// Its unit.
    pub unit: &'static str,
    /// The result divided by its yardstick, which was measured in the same run.
    pub ratio: Option<f64>,
    /// What that yardstick is.
    pub yardstick: Option<&'static str>,
}

impl Figure {
    fn new(work: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self { work: work.into(), value, unit, ratio: None, yardstick: None }
    }

    fn against(self, yardstick: &'static str, value: f64) -> Self {
        Self { ratio: Some(self.value / value), yardstick: Some(yardstick), ..self }
    }
}

/// Runs benchmarks in a temporary directory. `pulsar` is the binary, for whole-process figures.
pub fn run(pulsar: &Path, benchmarks: &[Benchmark], sizes: Sizes) -> Result<Vec<Figure>> {
    let scratch = tempfile::tempdir()?;
    let mut bench = Bench { pulsar, scratch: scratch.path(), sizes, full_chain: None };
    let mut figures = Vec::new();
    for benchmark in benchmarks {
        tracing::info!("running {benchmark:?}");
        figures.extend(match benchmark {
            Benchmark::Import => bench.import_full()?,
            Benchmark::Sync => bench.sync()?,
            Benchmark::Empty => bench.import_empty()?,
            Benchmark::Rival => [bench.rival()?, bench.deep_switch()?].concat(),
            Benchmark::Warm => bench.warm_block()?,
            Benchmark::Submit => bench.submit()?,
            Benchmark::Slots => limits::slot_search()?,
            Benchmark::Delegations => bench.delegations()?,
        });
    }
    Ok(figures)
}

struct Bench<'a> {
    pulsar: &'a Path,
    scratch: &'a Path,
    sizes: Sizes,
    full_chain: Option<ChainFile>,
}

impl Bench<'_> {
    /// The chain of full blocks, made when it is first needed.
    fn full_chain(&mut self) -> Result<ChainFile> {
        let chain = match self.full_chain.take() {
            Some(chain) => chain,
            None => make_chain(&self.scratch.join("full.chain"), self.sizes.blocks)?,
        };
        Ok(self.full_chain.insert(chain).clone())
    }

    fn new_dir(&self) -> Result<PathBuf> {
        Ok(tempfile::tempdir_in(self.scratch)?.keep())
    }
}

/// The seconds that some work takes.
fn timed(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work()?;
    Ok(start.elapsed().as_secs_f64())
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied().unwrap_or(f64::NAN)
}

fn now() -> u64 {
    pulsar_host::system_time().as_secs()
}
