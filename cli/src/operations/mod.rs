//! The commands that keep a participant running, across its services.

mod backup;
mod doctor;
mod status;

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use clap::Subcommand;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap_complete::Shell;
use pulsar_operations::supervisor::{Launcher, Process, Supervisor};
use serde::Serialize;

use crate::context::Context;
use crate::logging::Logging;
use crate::report::{Answer, Report};

#[derive(Subcommand)]
pub enum Command {
    /// Run a participant's services, and restart any that ends
    Run {
        /// Only these [default: all that belong on this machine]
        #[arg(value_name = "SERVICE", value_parser = process_parser())]
        parts: Vec<Process>,
    },
    /// Show the chain, the pools, the funds and every problem, on one screen
    Status,
    /// Check Bitcoin Core, clock, keys, ports, disk and funds, and say how to mend each
    Doctor,
    /// Copy this participant to a new directory; its services may be running
    Backup {
        #[arg(value_name = "BACKUP")]
        to: PathBuf,
    },
    /// Make a participant from a backup, in an empty --dir
    Restore {
        #[arg(value_name = "BACKUP")]
        from: PathBuf,
    },
    /// Print a completion script for a shell
    Completions { shell: Shell },
}

fn process_parser() -> impl TypedValueParser<Value = Process> {
    PossibleValuesParser::new(Process::all().map(Process::name))
        .try_map(|name| Process::all().find(|it| it.name() == name).ok_or("no such service"))
}

/// `grammar` gives the whole command line, for the completion scripts.
pub async fn run(
    command: Command,
    context: &Context,
    logging: &Logging,
    grammar: fn() -> clap::Command,
) -> Result<Report> {
    match command {
        Command::Run { parts } => supervise(&parts, context, logging).await,
        Command::Status => status::run(context).await,
        Command::Doctor => doctor::run(context).await,
        Command::Backup { to } => backup::create(context, &to).await,
        Command::Restore { from } => backup::restore(context, &from),
        Command::Completions { shell } => completions(shell, grammar()),
    }
}

async fn supervise(named: &[Process], context: &Context, logging: &Logging) -> Result<Report> {
    let supervisor = Supervisor::new(context, named)?;
    let mut password = None;
    if let Some(seed) = &supervisor.seed {
        password = context.password_of(seed)?;
        seed.unlock(password.as_deref().map(String::as_str))?;
    }
    let program = std::env::current_exe().context("cannot find this program's own file")?;
    let flags = context.flags().chain(logging.flags()).collect();
    supervisor.run(&Launcher { program, flags, password }, &context.shutdown()?).await?;
    Report::of(&())
}

#[derive(Serialize)]
struct Completions {
    script: String,
}

impl Answer for Completions {
    fn text(&self) -> Option<String> {
        Some(self.script.clone())
    }
}

fn completions(shell: Shell, mut grammar: clap::Command) -> Result<Report> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "pulsar", &mut script);
    // A report prints no control characters, and the scripts use tabs only as white space.
    Report::of(&Completions { script: String::from_utf8(script)?.replace('\t', " ") })
}
