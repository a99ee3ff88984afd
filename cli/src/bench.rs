//! `pulsar bench`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Subcommand, ValueEnum};
use pulsar_bench::{Benchmark, Figure, Sizes};
use serde_json::json;

use crate::report::Report;

#[derive(Subcommand)]
pub enum Command {
    /// Run the benchmarks, each beside its yardstick
    Run {
        /// Which ones [default: all]
        benchmarks: Vec<Benchmark>,
        #[command(flatten)]
        sizes: Sizes,
    },
    /// Write a stand-alone chain of full blocks of payments, for `pulsar node import`
    MakeChain {
        /// The file to write
        file: PathBuf,
        /// How many blocks
        #[arg(long)]
        blocks: u64,
    },
    /// Time plain libsecp256k1 BIP340 verification on all cores
    Limit,
}

pub fn run(command: Command) -> Result<Report> {
    let report = match command {
        Command::Run { benchmarks, sizes } => {
            let chosen =
                if benchmarks.is_empty() { Benchmark::value_variants() } else { &benchmarks };
            let pulsar = std::env::current_exe().context("cannot find the pulsar binary")?;
            let figures = pulsar_bench::run(&pulsar, chosen, sizes)?;
            let table = Report::from(figures.iter().map(row).collect::<serde_json::Value>());
            Report::from(json!(figures)).text(table.to_text())
        }
        Command::MakeChain { file, blocks } => {
            let chain = pulsar_bench::make_chain(&crate::input::typed_path(&file), blocks)?;
            json!({"height": chain.height, "transactions": chain.transactions, "signatures": chain.signatures}).into()
        }
        Command::Limit => {
            json!({"signatures_per_second": pulsar_bench::signature_limit()?.round() as u64}).into()
        }
    };
    Ok(if cfg!(debug_assertions) {
        report.note("This build is not optimised; time one made with --release.")
    } else {
        report
    })
}

fn row(Figure { work, value, unit, ratio, yardstick }: &Figure) -> serde_json::Value {
    let decimals = if *value < 100.0 { 2 } else { 0 };
    let against =
        ratio.zip(*yardstick).map(|(ratio, yardstick)| format!("{ratio:.2} × {yardstick}"));
    json!({"work": work, "result": format!("{value:.decimals$} {unit}"), "against": against})
}
