//! `pulsar bench`.

use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context as _, Result};
use clap::builder::PossibleValue;
use clap::{Subcommand, ValueEnum};
use pulsar_bench::{Benchmark, ChainFile, Figure, JoinOptions, Sizes};
use serde::Serialize;

use crate::arguments::Usage;
use crate::report::{Answer, Noted, Report, layout};

const JOIN: &str = "join";

#[derive(Subcommand)]
pub enum Command {
    /// Run the benchmarks, each beside its yardstick
    ///
    /// When `join` is named, --blocks is 400 and --empty-blocks is 262800, a year, unless given.
    #[command(
        mut_arg("blocks", |arg| arg.default_value_if("benchmarks", JOIN, "400")),
        mut_arg("empty_blocks", |arg| arg.default_value_if("benchmarks", JOIN, "262800")),
    )]
    Run {
        /// Which ones [default: all]
        benchmarks: Vec<Name>,
        #[command(flatten)]
        sizes: Sizes,
        #[command(flatten)]
        join: JoinOptions,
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

/// What `bench run` can be asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Name {
    Group(Benchmark),
    Join,
}

impl ValueEnum for Name {
    fn value_variants<'a>() -> &'a [Self] {
        static NAMES: LazyLock<Vec<Name>> = LazyLock::new(|| {
            Benchmark::value_variants()
                .iter()
                .copied()
                .map(Name::Group)
                .chain([Name::Join])
                .collect()
        });
        &NAMES
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        match self {
            Self::Group(benchmark) => benchmark.to_possible_value(),
            Self::Join => Some(
                PossibleValue::new(JOIN)
                    .help("A snapshot join beside a full sync, and what commitments cost"),
            ),
        }
    }
}

pub fn run(command: Command) -> Result<Report> {
    match command {
        Command::Run { benchmarks, sizes, join } => report(measure(&benchmarks, sizes, &join)?),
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

fn measure(names: &[Name], sizes: Sizes, join: &JoinOptions) -> Result<Figures> {
    let chosen = if names.is_empty() { Name::value_variants() } else { names };
    if !join.parts.is_empty() && !chosen.contains(&Name::Join) {
        return Err(Usage("--part chooses among the parts of `join`, which is not named").into());
    }
    let groups = Vec::from_iter(chosen.iter().filter_map(|name| match name {
        Name::Group(benchmark) => Some(*benchmark),
        Name::Join => None,
    }));
    let pulsar = std::env::current_exe().context("cannot find the pulsar binary")?;
    let mut figures = pulsar_bench::run(&pulsar, &groups, sizes)?;
    if chosen.contains(&Name::Join) {
        figures.extend(pulsar_bench::run_join(&pulsar, sizes, join)?);
    }
    Ok(Figures(figures))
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
