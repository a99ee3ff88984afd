//! `pulsar bench`.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::{Subcommand, ValueEnum};
use pulsar_bench::{Benchmark, ChainFile, Figure, Sizes};
use serde::Serialize;

use crate::report::{Answer, Noted, Report, layout};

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
    match command {
        Command::Run { benchmarks, sizes } => {
            let chosen =
                if benchmarks.is_empty() { Benchmark::value_variants() } else { &benchmarks };
            let pulsar = std::env::current_exe().context("cannot find the pulsar binary")?;
            report(Figures(pulsar_bench::run(&pulsar, chosen, sizes)?))
        }
        Command::MakeChain { file, blocks } => {
            let ChainFile { height, transactions, signatures, .. } =
                pulsar_bench::make_chain(&file, blocks)?;
            report(MadeChain { height, transactions, signatures })
        }
        Command::Limit => {
            report(Limit { signatures_per_second: pulsar_bench::signature_limit()?.round() as u64 })
        }
    }
}

fn report(answer: impl Answer) -> Result<Report> {
    let note = cfg!(debug_assertions)
        .then(|| "This build is not optimised; time one made with --release.".into());
    Report::of(&Noted(answer, Vec::from_iter(note)))
}

#[derive(Serialize)]
struct MadeChain {
    height: u64,
    transactions: u64,
    signatures: u64,
}

impl Answer for MadeChain {}

#[derive(Serialize)]
struct Limit {
    signatures_per_second: u64,
}

impl Answer for Limit {}

#[derive(Serialize)]
struct Figures(Vec<Figure>);

impl Answer for Figures {
    fn text(&self) -> Option<String> {
        Some(layout(&Vec::from_iter(self.0.iter().map(Row::of))))
    }
}

/// A figure, rounded for people.
#[derive(Serialize)]
struct Row<'a> {
    work: &'a str,
    result: String,
    against: Option<String>,
}

impl<'a> Row<'a> {
    fn of(Figure { work, value, unit, ratio, yardstick }: &'a Figure) -> Self {
        let decimals = if *value < 100.0 { 2 } else { 0 };
        let against =
            ratio.zip(*yardstick).map(|(ratio, yardstick)| format!("{ratio:.2} × {yardstick}"));
        Self { work, result: format!("{value:.decimals$} {unit}"), against }
    }
}
