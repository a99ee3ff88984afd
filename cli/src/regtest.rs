//! `pulsar regtest`: a local network on Bitcoin regtest.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use bitcoin::address::{Address, NetworkUnchecked};
use clap::{Subcommand, value_parser};
use pulsar_consensus::{Amount, Parameters};
use pulsar_regtest::demo::{self, Scenario};
use pulsar_regtest::{Backend, Host, MAX_PARTICIPANTS, Network, Options, Services};
use serde_json::json;

use crate::config::Setting;
use crate::context::Context;
use crate::report::Report;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// `core` or `embedded` [default: BITCOIND_EXE, else bitcoind on the PATH, else embedded]
    #[arg(long, global = true, value_name = "BACKEND")]
    bitcoin: Option<Backend>,
}

#[derive(Subcommand)]
enum Command {
    /// Tell a story on a temporary network, checking every step
    Demo {
        /// `tour`, `long-range` or `refund`
        #[arg(long, default_value = "tour")]
        scenario: Scenario,
    },
    /// Create a network or start whatever is stopped [default directory: ~/.pulsar-regtest]
    Up {
        /// How many participants, each with a pool and funds [default: 2]
        #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=MAX_PARTICIPANTS.into()))]
        nodes: Option<u8>,
        /// Make no block on either chain, and no checkpoint, until asked
        #[arg(long)]
        manual: bool,
        /// Run Bitcoin in prune mode; `regtest prune` then deletes its old blocks
        #[arg(long)]
        prune: bool,
        /// Change a consensus parameter, as in max_reorg=10
        #[arg(long = "param", value_name = "KEY=VALUE")]
        changes: Vec<Setting>,
    },
    /// Stop everything and keep the data
    Down {
        #[arg(long, hide = true)]
        when_stdin_closes: bool,
    },
    /// Show where everything is, and what runs
    Status,
    /// Make Pulsar blocks at once, by moving the clock to slots that a pool wins
    Generate {
        #[arg(value_name = "N")]
        blocks: u32,
        /// Use and wait for only this participant, by number; repeat it for several
        #[arg(long = "node", value_name = "INDEX")]
        nodes: Vec<usize>,
    },
    /// Mine Bitcoin blocks
    Mine {
        #[arg(value_name = "N")]
        blocks: u32,
        /// Leave the mempool's transactions out
        #[arg(long)]
        empty: bool,
    },
    /// Replace the last Bitcoin blocks with a longer, empty branch
    Reorg { depth: u32 },
    /// Mine 289 empty Bitcoin blocks, and prune all before them
    Prune,
    /// Send BTC from the faucet; the next Bitcoin block confirms it
    Fund { address: Address<NetworkUnchecked>, btc: Amount },
    /// Show the regtest clock, or move it ahead
    Clock {
        #[arg(long, value_name = "SECONDS", default_value_t = 0)]
        advance: u32,
    },
    /// Add a participant that has no pool and no funds
    Join {
        /// Only make its directory
        #[arg(long)]
        stopped: bool,
    },
    /// Start one part of the network
    Start {
        /// `bitcoin`, `miner`, `dashboard`, a participant such as `node1`, or one process: `node1/anchor`
        part: Services,
    },
    /// Stop one part of the network
    Stop {
        /// `bitcoin`, `miner`, `dashboard`, a participant such as `node1`, or one process: `node1/anchor`
        part: Services,
        /// As a crash would
        #[arg(long)]
        kill: bool,
    },
    #[command(hide = true)]
    Miner,
    #[cfg(feature = "embedded-bitcoin")]
    #[command(hide = true)]
    Engine {
        #[arg(long)]
        port: u16,
        #[arg(long)]
        time: u32,
        #[arg(long)]
        prune: bool,
    },
}

pub async fn run(Arguments { command, bitcoin }: Arguments, context: &Context) -> Result<Report> {
    let host = Host {
        exe: std::env::current_exe().context("cannot find the pulsar binary")?,
        runtime: tokio::runtime::Handle::current(),
        interrupt: context.shutdown()?,
    };
    tokio::task::block_in_place(|| execute(command, bitcoin, host, context))
}

fn execute(
    command: Command,
    backend: Option<Backend>,
    host: Host,
    context: &Context,
) -> Result<Report> {
    let dir = network_dir(context);
    let open = || Network::open(host.clone(), &dir);
    Ok(match command {
        Command::Demo { scenario } => {
            let tell = |line: &str| {
                let line = format!("{line}\n");
                let mut out: Box<dyn Write> =
                    if context.json() { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
                out.write_all(line.as_bytes()).ok();
            };
            let backend = demo::run(host, scenario, context.chosen_dir(), backend, &tell)?;
            Report::from(json!({"ok": true, "backend": backend})).text("")
        }
        Command::Up { nodes, manual, prune, changes } => {
            let change =
                |parameters, change: &Setting| change.apply(&parameters).context("--param");
            let parameters = changes.iter().try_fold(Parameters::regtest(), change)?;
            let parameters = (!changes.is_empty()).then_some(parameters);
            let options = Options { nodes, manual, backend, parameters, dashboard: true };
            let up = if prune { Network::up_pruned } else { Network::up };
            overview(&up(host, &dir, &options)?)?.note(next_steps(&dir))
        }
        Command::Down { when_stdin_closes } => {
            if when_stdin_closes {
                io::copy(&mut io::stdin(), &mut io::sink())?;
            }
            open()?.down()?;
            done().note(format!("Stopped. The data stays in {}.", dir.display()))
        }
        Command::Status => overview(&open()?)?,
        Command::Generate { blocks, nodes } => {
            let tip = open()?.generate(blocks, &nodes)?;
            json!({"height": tip.height, "tip": tip.id}).into()
        }
        Command::Mine { blocks, empty } => {
            serde_json::to_value(open()?.mine(blocks, empty)?)?.into()
        }
        Command::Reorg { depth } => serde_json::to_value(open()?.reorg(depth)?)?.into(),
        Command::Prune => json!({"prune_height": open()?.prune()?}).into(),
        Command::Fund { address, btc } => {
            let address = address.require_network(bitcoin::Network::Regtest);
            let address = address.context("the faucet pays only regtest addresses")?;
            json!({"txid": open()?.fund(&address, bitcoin::Amount::from_sat(btc.0))?}).into()
        }
        Command::Clock { advance } => json!({"time": open()?.advance_clock(advance)?}).into(),
        Command::Join { stopped } => json!({"dir": open()?.join(!stopped)?}).into(),
        Command::Start { part } => open()?.start(&part).map(|()| done())?,
        Command::Stop { part, kill } => open()?.stop(&part, kill).map(|()| done())?,
        Command::Miner => {
            open()?.run_miner();
            done()
        }
        #[cfg(feature = "embedded-bitcoin")]
        Command::Engine { port, time, prune } => {
            tracing::info!(port, "starting the embedded Bitcoin engine");
            let stop = host.interrupt.clone();
            if prune {
                host.runtime.block_on(pulsar_regtest::run_pruned_engine(&dir, port, time, stop))?;
            } else {
                host.runtime.block_on(pulsar_regtest::run_engine(&dir, port, time, stop))?;
            }
            done()
        }
    })
}

/// An empty object for scripts, and silence for people.
fn done() -> Report {
    Report::from(json!({})).text("")
}

/// By default beside the default participant's directory, never in it.
fn network_dir(context: &Context) -> PathBuf {
    context
        .chosen_dir()
        .map_or_else(|| context.dir().with_file_name(".pulsar-regtest"), Path::to_owned)
}

fn overview(network: &Network) -> Result<Report> {
    let overview = network.overview()?;
    let pid = |pid: Option<i32>| pid.map_or("stopped".into(), |pid| format!("pid {pid}"));
    let bitcoin = &overview.bitcoin;
    let mut lines = vec![
        format!("bitcoin  {} at {} ({})", bitcoin.backend, bitcoin.rpc_url, pid(bitcoin.pid)),
        format!("cookie   {}", bitcoin.cookie_file.display()),
        match overview.manual {
            true => "blocks   only on `pulsar regtest generate` and `pulsar regtest mine`".into(),
            false => format!("blocks   come by themselves (miner {})", pid(overview.miner_pid)),
        },
    ];
    for (index, node) in overview.nodes.iter().enumerate() {
        let [dir, pids] = [
            node.dir.display().to_string(),
            format!(
                "node {}, anchor {}, bridge {}",
                pid(node.pids.node),
                pid(node.pids.anchor),
                pid(node.pids.bridge)
            ),
        ];
        lines.push(format!("node{index:<4} {dir} ({pids})"));
    }
    if let Some(dashboard) = &overview.dashboard {
        lines.push(format!("browse   {} (dashboard {})", dashboard.url, pid(dashboard.pid)));
    }
    Ok(Report::from(serde_json::to_value(&overview)?).text(lines.join("\n")))
}

fn next_steps(dir: &Path) -> String {
    let dir = dir.display();
    format!(
        "Try `pulsar --dir {dir}/node0 node status`. Stop with `pulsar --dir {dir} regtest down`."
    )
}
