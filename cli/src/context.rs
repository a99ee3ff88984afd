//! The global options, and the participant that they name.

use std::ffi::OsString;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use clap::Args;
use pulsar_consensus::Network;
use pulsar_health::Service;
use pulsar_operations::Participant;
use pulsar_operations::addresses::bad_makers;
use pulsar_operations::config::Setting;
pub use pulsar_operations::{CONFIG_FILE, NETWORK_FILE, read_network};
use pulsar_proto::Connection;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_wallet::{Seed, SeedFile, Wallet};
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use crate::{prompt, signals};

#[derive(Args)]
pub struct Options {
    /// The participant's directory [default: ~/.pulsar]
    #[arg(long, global = true, env = "PULSAR_DIR")]
    dir: Option<PathBuf>,
    /// Print one JSON value
    #[arg(long, global = true)]
    json: bool,
    /// Override a key of pulsar.toml, as in node.produce=false
    #[arg(long = "set", global = true, value_name = "KEY=VALUE")]
    settings: Vec<Setting>,
    /// Read the wallet's password from this file instead of asking
    #[arg(long, global = true, env = "PULSAR_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Stop once this process is no longer the parent
    #[arg(long, global = true, hide = true, value_name = "PID")]
    supervisor: Option<u32>,
}

/// What every command is given: the [`Participant`], with the options that concern the terminal
/// and the process.
pub struct Context {
    participant: Participant,
    options: Options,
}

impl Deref for Context {
    type Target = Participant;

    fn deref(&self) -> &Participant {
        &self.participant
    }
}

impl Context {
    pub fn new(options: Options) -> Result<Self> {
        let dir = options.dir.clone().or_else(|| Some(std::env::home_dir()?.join(".pulsar")));
        let dir = dir.context("there is no home directory; name a directory with --dir")?;
        let dir = std::path::absolute(dir).context("--dir is not a usable path")?;
        Ok(Self { participant: Participant::new(dir, all_settings(std::env::args_os())), options })
    }

    /// The directory, unless it is only the default.
    pub fn chosen_dir(&self) -> Option<&Path> {
        self.options.dir.as_ref().map(|_| self.dir())
    }

    /// The flags that give another `pulsar` process the same directory and settings.
    pub fn flags(&self) -> impl Iterator<Item = OsString> {
        let settings = self.settings().iter().map(|setting| setting.flag().into());
        ["--dir".into(), self.dir().into()].into_iter().chain(settings)
    }

    pub fn json(&self) -> bool {
        self.options.json
    }

    /// Warns that `--set` is useless to a command that only calls running services, because those
    /// read their settings when they start.
    pub fn warn_of_idle_settings(&self) {
        for setting in self.settings().iter().filter(|setting| setting.is_for_a_service()) {
            tracing::warn!(
                "--set {} has no effect on this command; set it in {CONFIG_FILE}, and restart the \
                 service",
                setting.key()
            );
        }
    }

    /// What a generated client takes.
    pub fn connect(&self, service: Service) -> Result<Connection> {
        Ok(self.target(service)?.connect()?)
    }

    pub fn node(&self) -> Result<NodeClient<Connection>> {
        Ok(self.target(Service::Node)?.node()?)
    }

    pub fn wallet(&self) -> Result<Wallet> {
        Ok(Wallet::open(&self.wallet_dir(), self.network()?, &self.target(Service::Node)?)?)
    }

    /// Asks for the password if the seed has one.
    pub fn seed(&self) -> Result<Seed> {
        let file = SeedFile::open(&self.wallet_dir())?;
        Ok(file.unlock(self.password_of(&file)?.as_deref().map(String::as_str))?)
    }

    pub fn password_of(&self, file: &SeedFile) -> Result<Option<Zeroizing<String>>> {
        file.is_encrypted().then(|| prompt::password(self.password_file())).transpose()
    }

    pub fn password_file(&self) -> Option<&Path> {
        self.options.password_file.as_deref()
    }

    /// From here on, SIGTERM and Ctrl-C cancel the token instead of ending the process, and so does
    /// the death of the supervisor. A third signal ends the process at once.
    pub fn shutdown(&self) -> Result<CancellationToken> {
        let token = signals::shutdown()?;
        if let Some(supervisor) = self.options.supervisor {
            let stop = token.clone();
            tokio::spawn(async move {
                while std::os::unix::process::parent_id() == supervisor {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                stop.cancel();
            });
        }
        Ok(token)
    }
}

/// Refuses a network file, read from `path`, that lists something other than a maker in `makers`.
pub fn check_makers(network: &Network, path: &Path) -> Result<()> {
    if let Some(mistake) = bad_makers(network).next() {
        bail!("{}: {mistake}", path.display());
    }
    Ok(())
}

/// Collects every `--set` from the raw arguments. When a global flag is given both before and after
/// a subcommand, clap keeps only the later uses.
fn all_settings(arguments: impl Iterator<Item = OsString>) -> Vec<Setting> {
    let arguments = arguments.map(|argument| argument.to_string_lossy().into_owned());
    let mut flags = arguments.take_while(|argument| argument != "--");
    let mut settings = Vec::new();
    while let Some(flag) = flags.next() {
        let value = if flag == "--set" {
            flags.next()
        } else {
            flag.strip_prefix("--set=").map(Into::into)
        };
        settings.extend(value.and_then(|value| value.parse::<Setting>().ok()));
    }
    settings
}
