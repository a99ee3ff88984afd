//! The log on standard error, as text or as one JSON object a line.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use pulsar_host::system_time;
use pulsar_operations::date;
use serde::Serialize;
use tracing_subscriber::EnvFilter;

use crate::report::printable;

#[derive(Args, Clone)]
pub struct Logging {
    /// What to log to standard error: a level, or a filter such as `info,pulsar_node=debug`
    #[arg(long, global = true, env = "PULSAR_LOG", default_value = "info", value_name = "FILTER")]
    log: String,
    /// How to write the logs
    #[arg(
        long,
        global = true,
        env = "PULSAR_LOG_FORMAT",
        default_value = "text",
        value_name = "FORMAT"
    )]
    log_format: LogFormat,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// A line of the JSON log, in the form that `tracing_subscriber` gives the others.
#[derive(Serialize)]
struct Entry<'a> {
    timestamp: String,
    level: &'a str,
    fields: BTreeMap<&'a str, &'a str>,
    target: &'a str,
}

impl Logging {
    pub fn start(&self) -> Result<()> {
        let text = Some(self.log.trim()).filter(|text| !text.is_empty()).unwrap_or("info");
        let meant = mistyped_level(text);
        let filter = EnvFilter::try_new(meant.unwrap_or(text))
            .context("--log is not a level or a filter")?;
        // `bitcoincore_rpc` logs whole requests. A claim holds its swap's secret, which must stay
        // private if Bitcoin Core refuses the claim.
        let filter = filter.add_directive("bitcoincore_rpc=off".parse()?);
        let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
        // Reporting a failed write would be another write to the same closed stream.
        let logs = logs.log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
            LogFormat::Json => logs.json().init(),
        }
        if let Some(level) = meant {
            tracing::warn!("`{text}` is not a log level, so it is taken for `{level}`");
        }
        Ok(())
    }

    /// The flags that make another `pulsar` process log in the same way.
    pub fn flags(&self) -> [OsString; 2] {
        let format = match self.log_format {
            LogFormat::Text => "--log-format=text",
            LogFormat::Json => "--log-format=json",
        };
        [format!("--log={}", self.log).into(), format.into()]
    }

    /// Writes the error that ends the process, whatever the filter.
    pub fn complain(&self, message: &str) {
        let line = match self.log_format {
            LogFormat::Text => format!("error: {}\n", printable(message)),
            LogFormat::Json => {
                let (timestamp, fields) =
                    (date(system_time().as_secs()), [("message", message)].into());
                let entry = Entry { timestamp, level: "ERROR", fields, target: "pulsar" };
                serde_json::to_string(&entry).unwrap_or_default() + "\n"
            }
        };
        // Write the line in one call, because supervised services share the stream.
        io::stderr().write_all(line.as_bytes()).ok();
    }
}

/// The level that a mistyped word was probably meant for. `EnvFilter` would take the word for the
/// name of a module, and log nothing.
fn mistyped_level(filter: &str) -> Option<&'static str> {
    let word = filter.to_lowercase();
    let is_near = |level: &&str| word != *level && strsim::jaro_winkler(&word, level) > 0.9;
    let levels = ["error", "warn", "info", "debug", "trace"];
    levels.into_iter().find(is_near).filter(|_| word.chars().all(char::is_alphabetic))
}
