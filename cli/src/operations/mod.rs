//! The commands that keep a participant running, across its services.

mod backup;
mod doctor;
mod status;
mod supervisor;
mod survey;
mod warnings;

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Subcommand};
use clap_complete::Shell;
use serde_json::json;

use crate::context::Context;
use crate::input::typed_path;
use crate::logging::Logging;
use crate::report::Report;

#[derive(Subcommand)]
pub enum Command {
    /// Run a participant's services, and restart any that ends
    Run {
        /// Only these [default: all that belong on this machine]
        #[arg(value_name = "SERVICE")]
        parts: Vec<supervisor::Part>,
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

pub async fn run(command: Command, context: &Context, logging: &Logging) -> Result<Report> {
    match command {
        Command::Run { parts } => supervisor::run(parts, context, logging).await,
        Command::Status => status::run(context).await,
        Command::Doctor => doctor::run(context).await,
        Command::Backup { to } => backup::create(context, &typed_path(&to)).await,
        Command::Restore { from } => backup::restore(context, &typed_path(&from)),
        Command::Completions { shell } => completions(shell),
    }
}

fn completions(shell: Shell) -> Result<Report> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut crate::Cli::command(), "pulsar", &mut script);
    // A report shows no control character, and the scripts use tabs only as white space.
    let script = String::from_utf8(script)?.replace('\t', " ");
    Ok(Report::from(json!({"script": script})).text(script))
}
