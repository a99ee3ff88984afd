//! The benchmarks behind `pulsar bench`. Every check is on, and every cache starts cold.
//!
//! [`run`] takes a list of [`Benchmark`]s and returns their [`Figure`]s. Speeds differ from machine
//! to machine, so most figures also have a ratio to a yardstick that is measured in the same run,
//! such as [`signature_limit`]. [`run_join`] measures snapshot joins and the commitments behind them.
//! `docs/performance.md` describes each method.
//!
//! # Example
//!
//! The benchmarks of full blocks read a chain from [`make_chain`], which any node can import.
//!
//! ```
//! let dir = tempfile::tempdir()?;
//! let chain = pulsar_bench::make_chain(&dir.path().join("full.chain"), 1)?;
//! // A full block holds this many payments, each with one signature.
//! assert_eq!((chain.transactions, chain.signatures), (4_995, 4_995));
//!
//! let export = pulsar_node::Export::open(&chain.path)?;
//! assert_eq!(export.network(), &chain.network);
//! # Ok::<(), anyhow::Error>(())
//! ```

mod chains;
mod context;
mod delegations;
mod figure;
mod import;
mod join;
mod latency;
mod limits;
mod running;
mod switch;

use std::path::Path;

use anyhow::Result;

pub use self::chains::{ChainFile, make_chain};
use self::context::Bench;
pub use self::context::Sizes;
pub use self::figure::Figure;
pub use self::join::{JoinOptions, JoinPart, run_join};
pub use self::limits::signature_limit;

/// A group of measurements.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Benchmark {
    /// Full blocks imported by a whole process
    Import,
    /// The same blocks synced from a peer on loopback, and the time of a status call meanwhile
    Sync,
    /// Empty blocks imported by a whole process
    Empty,
    /// A rival branch of 1,000 empty blocks, and a deep switch of full blocks with its status calls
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
