//! The `pulsar` command: parse, call, print. Each group of commands has a module.

mod anchor;
mod arguments;
mod bench;
mod bridge;
mod calc;
mod context;
mod dashboard;
mod exit;
mod init;
mod logging;
mod maker;
mod network;
mod node;
mod operations;
mod pool;
mod prompt;
mod qr;
mod regtest;
mod report;
mod service;
mod signals;
mod spending;
mod stake;
mod swap;
mod wallet;

use std::io::{self, Write as _};

use anyhow::{Context as _, Result};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::context::Context;
use crate::exit::exit;
use crate::logging::Logging;
use crate::report::Report;

/// Validation makes many small values on one thread and frees them on another, which glibc's
/// allocator does slowly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A proof-of-stake sidechain for Bitcoin.
#[derive(Parser)]
#[command(name = "pulsar", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Global options")]
    options: context::Options,
    #[command(flatten, next_help_heading = "Global options")]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Make a participant's directory: its wallet, configuration and network file
    Init(init::Command),
    #[command(flatten)]
    Operations(operations::Command),
    /// Start a network, and upgrade it
    #[command(subcommand)]
    Network(network::Command),
    /// Run a node, and look at its chain
    #[command(subcommand)]
    Node(node::Command),
    /// Receive, send and sign
    #[command(subcommand)]
    Wallet(wallet::Command),
    /// Delegate coins, and see rewards
    #[command(subcommand)]
    Stake(stake::Command),
    /// Look at stake pools, and run one
    #[command(subcommand)]
    Pool(pool::Command),
    /// Follow Bitcoin, post checkpoints, and prove transactions
    #[command(subcommand)]
    Anchor(anchor::Command),
    /// Run the service that swaps, and that holds your BTC
    #[command(subcommand)]
    Bridge(bridge::Command),
    /// Trade coins for BTC, trusting nobody with either
    #[command(subcommand)]
    Swap(swap::Command),
    /// Offer swaps to others
    #[command(subcommand)]
    Maker(maker::Command),
    /// Serve the explorer and the Prometheus metrics, read-only, until SIGTERM or Ctrl-C
    Dashboard,
    /// Run a whole network on this machine, on Bitcoin regtest
    Regtest(regtest::Arguments),
    /// Work out stake, trust and risk, without a node
    Calc(calc::Command),
    /// Measure this machine and this build
    #[command(subcommand)]
    Bench(bench::Command),
}

async fn run(command: Command, context: &Context, logging: &Logging) -> Result<Report> {
    if let Command::Wallet(_)
    | Command::Stake(_)
    | Command::Pool(_)
    | Command::Swap(_)
    | Command::Maker(_)
    | Command::Anchor(anchor::Command::Post | anchor::Command::Sweep { .. }) = command
    {
        context.warn_of_idle_settings();
    }
    match command {
        Command::Init(command) => init::run(command, context).await,
        Command::Operations(command) => {
            operations::run(command, context, logging, Cli::command).await
        }
        Command::Network(command) => network::run(command, context).await,
        Command::Node(command) => node::run(command, context).await,
        Command::Wallet(command) => wallet::run(command, context).await,
        Command::Stake(command) => stake::run(command, context).await,
        Command::Pool(command) => pool::run(command, context).await,
        Command::Anchor(command) => anchor::run(command, context).await,
        Command::Bridge(command) => bridge::run(command, context).await,
        Command::Swap(command) => swap::run(command, context).await,
        Command::Maker(command) => maker::run(command, context).await,
        Command::Dashboard => dashboard::run(context).await,
        Command::Regtest(arguments) => regtest::run(arguments, context).await,
        Command::Calc(command) => calc::run(command.or_network_of(context)),
        // Some benchmarks start a runtime of their own.
        Command::Bench(command) => tokio::task::spawn_blocking(|| bench::run(command)).await?,
    }
}

fn main() {
    let matches = arguments::with_typed_paths(Cli::command()).get_matches();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (logging, panic_log) = (cli.logging.clone(), cli.logging.clone());
    // A panic in any thread ends the whole process, which could otherwise go on looking healthy.
    // That is safe, because every store is written to survive a crash.
    std::panic::set_hook(Box::new(move |panic| {
        panic_log.complain(&format!("pulsar {panic}\nThis is a bug; please report it."));
        exit(1);
    }));
    let status = match execute(cli) {
        Ok(()) => 0,
        Err(error) => {
            logging.complain(&service::explain(&error));
            if error.is::<arguments::Usage>() { 2 } else { 1 }
        }
    };
    io::stdout().flush().ok();
    exit(status);
}

fn execute(Cli { command, options, logging }: Cli) -> Result<()> {
    logging.start()?;
    pulsar_host::raise_descriptor_limit();
    let context = Context::new(options)?;
    let runtime = tokio::runtime::Runtime::new().context("cannot start the async runtime")?;
    let report = runtime.block_on(run(command, &context, &logging));
    // The command has finished its own work. Any task that is left only waits for another process,
    // so it is not waited for.
    runtime.shutdown_background();
    report?.print(context.json())
}
