//! `pulsar regtest`: a local network on Bitcoin regtest.

mod answers;

use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use bitcoin::address::{Address, NetworkUnchecked};
use clap::{Subcommand, value_parser};
use pulsar_consensus::{Amount, Parameters};
use pulsar_operations::config::Setting;
use pulsar_regtest_network::demo::{self, Story};
use pulsar_regtest_network::{
    Backend, Founding, Host, MAX_PARTICIPANTS, Network, Options, Proposal, Services, find_engine,
};

use self::answers::Outcome::{Clock, DemoPassed, Done, Funded, Generated, Joined, Mined, Pruned};
use crate::context::Context;
use crate::network::{Entry, Rules, Scheduled};
use crate::report::{Noted, Report};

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
        /// `tour`, `long-range`, `refund` or `join`
        #[arg(long, default_value = "tour")]
        scenario: Story,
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
        #[command(flatten)]
        rules: Rules,
    },
    /// Schedule a change of rules for every participant, and restart their running services
    Upgrade(Entry),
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
    #[command(hide = true)]
    FindEngine,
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
    tokio::task::block_in_place(|| execute(command, bitcoin, context))
}

fn execute(command: Command, backend: Option<Backend>, context: &Context) -> Result<Report> {
    let dir = network_dir(context);
    let exe = std::env::current_exe().context("cannot find the pulsar binary")?;
    // Making a host installs signal handlers, so it is put off until a command needs one. The
    // engine must not get them: a SIGTERM that they caught just before the exec would be lost.
    let host = || {
        let runtime = tokio::runtime::Handle::current();
        anyhow::Ok(Host { exe: exe.clone(), runtime, interrupt: context.shutdown()? })
    };
    let open = || Network::open(host()?, &dir);
    match command {
        Command::Demo { scenario } => {
            let print = |line: &str| {
                let mut out: Box<dyn Write> =
                    if context.json() { Box::new(io::stderr()) } else { Box::new(io::stdout()) };
                out.write_all(format!("{line}\n").as_bytes()).ok();
            };
            let backend = demo::tell(host()?, scenario, context.chosen_dir(), backend, &print)?;
            Report::of(&DemoPassed { ok: true, backend })
        }
        Command::Up { nodes, manual, prune, changes, rules } => {
            let change =
                |parameters, change: &Setting| change.apply(&parameters).context("--param");
            let parameters = changes.iter().try_fold(Parameters::regtest(), change)?;
            let parameters = (!changes.is_empty()).then_some(parameters);
            let options = Options { nodes, manual, backend, parameters, dashboard: true };
            let mut founding = Founding::default();
            founding.prune = prune;
            (founding.rules, founding.ceiling) = (rules.rules, rules.threshold_ceiling);
            let overview = Network::up_with(host()?, &dir, &options, founding)?.overview()?;
            Report::of(&Noted(overview, vec![next_steps(&dir)]))
        }
        Command::Upgrade(entry) => {
            let proposal = Proposal::from(entry);
            Report::of(&Scheduled::new(&open()?.upgrade(&proposal)?, proposal.height))
        }
        Command::Down { when_stdin_closes } => {
            let host = host()?;
            if when_stdin_closes {
                io::copy(&mut io::stdin(), &mut io::sink())?;
            }
            Network::open(host, &dir)?.down()?;
            let note = format!("Stopped. The data stays in {}.", dir.display());
            Report::of(&Noted(Done {}, vec![note]))
        }
        Command::Status => Report::of(&open()?.overview()?),
        Command::Generate { blocks, nodes } => {
            let tip = open()?.generate(blocks, &nodes)?;
            Report::of(&Generated { height: tip.height, tip: tip.id })
        }
        Command::Mine { blocks, empty } => Report::of(&Mined(open()?.mine(blocks, empty)?)),
        Command::Reorg { depth } => Report::of(&Mined(open()?.reorg(depth)?)),
        Command::Prune => Report::of(&Pruned { prune_height: open()?.prune()? }),
        Command::Fund { address, btc } => {
            let address = address.require_network(bitcoin::Network::Regtest);
            let address = address.context("the faucet pays only regtest addresses")?;
            Report::of(&Funded { txid: open()?.fund(&address, bitcoin::Amount::from_sat(btc.0))? })
        }
        Command::Clock { advance } => Report::of(&Clock { time: open()?.advance_clock(advance)? }),
        Command::Join { stopped } => Report::of(&Joined { dir: open()?.join(!stopped)? }),
        Command::Start { part } => open()?.start(&part).and(Report::of(&Done {})),
        Command::Stop { part, kill } => open()?.stop(&part, kill).and(Report::of(&Done {})),
        Command::Miner => {
            open()?.run_miner();
            Report::of(&Done {})
        }
        Command::FindEngine => find_engine(&exe).and(Report::of(&Done {})),
        Command::Engine { port, time, prune } => {
            tracing::info!(port, "starting the embedded Bitcoin engine");
            let program = find_engine(&exe)?;
            let mut engine = std::process::Command::new(&program);
            engine.arg("--dir").arg(dir).args([format!("--port={port}"), format!("--time={time}")]);
            // The engine takes over this process, with its pid and the lock on its pid file.
            let error = engine.args(prune.then_some("--prune")).exec();
            Err(error).with_context(|| format!("cannot run {}", program.display()))
        }
    }
}

/// The default is beside the default participant's directory, so that regtest files never mix with
/// real ones.
fn network_dir(context: &Context) -> PathBuf {
    context
        .chosen_dir()
        .map_or_else(|| context.dir().with_file_name(".pulsar-regtest"), Path::to_owned)
}

fn next_steps(dir: &Path) -> String {
    let dir = dir.display();
    format!(
        "Try `pulsar --dir {dir}/node0 node status`. Stop with `pulsar --dir {dir} regtest down`."
    )
}
