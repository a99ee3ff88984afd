//! A participant's directory, and everything that a command reaches through it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Once;
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::Args;
use pulsar_consensus::{Network, NetworkFile};
use pulsar_host::Clock;
use pulsar_proto::v1::node_client::NodeClient;
use pulsar_proto::{Connection, Target};
use pulsar_wallet::{Seed, SeedFile, Wallet};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use zeroize::Zeroizing;

use crate::config::{Config, Setting};
use crate::exit::exit;
use crate::service::Service;
use crate::{input, prompt};

pub const CONFIG_FILE: &str = "pulsar.toml";
pub const NETWORK_FILE: &str = "network.toml";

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

/// Reads nothing until it is asked, so a command needs only the files that it uses.
pub struct Context {
    dir: PathBuf,
    options: Options,
    remarked: Once,
}

impl Context {
    pub fn new(mut options: Options) -> Result<Self> {
        options.settings = all_settings(std::env::args_os());
        let dir = options
            .dir
            .as_deref()
            .map(input::typed_path)
            .or_else(|| Some(std::env::home_dir()?.join(".pulsar")));
        let dir = dir.context("there is no home directory; name a directory with --dir")?;
        let dir = std::path::absolute(dir).context("--dir is not a usable path")?;
        Ok(Self { dir, options, remarked: Once::new() })
    }

    /// An absolute path.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The directory, unless it is only the default.
    pub fn chosen_dir(&self) -> Option<&Path> {
        self.options.dir.as_ref().map(|_| self.dir())
    }

    /// The flags that give another `pulsar` process the same directory and settings.
    pub fn flags(&self) -> impl Iterator<Item = OsString> {
        let settings = self.options.settings.iter().map(|setting| setting.flag().into());
        ["--dir".into(), self.dir.clone().into()].into_iter().chain(settings)
    }

    pub fn json(&self) -> bool {
        self.options.json
    }

    pub fn dir_of(&self, service: Service) -> PathBuf {
        self.dir.join(service.to_string())
    }

    pub fn wallet_dir(&self) -> PathBuf {
        self.dir.join("wallet")
    }

    /// `pulsar.toml`, with the environment and the flags on top.
    pub fn config(&self) -> Result<Config> {
        let config = Config::load(&self.dir, std::env::vars_os(), &self.options.settings)?;
        self.remarked.call_once(|| config.remarks.iter().for_each(|text| tracing::warn!("{text}")));
        Ok(config)
    }

    /// For a command that only asks the running services, which read their settings at start.
    pub fn warn_of_idle_settings(&self) {
        for setting in self.options.settings.iter().filter(|setting| setting.is_for_a_service()) {
            tracing::warn!(
                "--set {} has no effect on this command; set it in {CONFIG_FILE}, and restart the \
                 service",
                setting.key()
            );
        }
    }

    pub fn network(&self) -> Result<Network> {
        self.network_if_any()?.with_context(|| {
            format!(
                "{} holds no {NETWORK_FILE}; name a participant's directory with --dir, or make \
                 one with `pulsar init --network FILE`",
                self.dir.display()
            )
        })
    }

    pub fn network_if_any(&self) -> Result<Option<Network>> {
        let path = self.dir.join(NETWORK_FILE);
        let network = input::is_present(&path).then(|| read_network(&path)).transpose();
        network.map_err(|error| {
            anyhow!(
                "{error:#}; if the file is damaged, move it away, and run `pulsar init --network \
                 FILE` with a copy from another participant"
            )
        })
    }

    pub fn clock(&self) -> Result<Clock> {
        let Some(file) = self.config()?.regtest.clock_file else { return Ok(Clock::System) };
        ensure!(
            self.network()?.is_regtest(),
            "only a regtest network can have its clock set; remove regtest.clock_file from \
             {CONFIG_FILE}"
        );
        Ok(Clock::Regtest(file))
    }

    /// Where a service is: under `[remote]`, or else in this directory.
    pub fn target(&self, service: Service) -> Result<Target> {
        let remote = self.config()?.remote;
        let remote = match service {
            Service::Node => remote.node,
            Service::Anchor => remote.anchor,
            Service::Bridge => remote.bridge,
        };
        Ok(remote.map_or_else(|| Target::Local(self.dir_of(service)), Target::Remote))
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

    /// From here on SIGTERM and Ctrl-C cancel the token instead of ending the process, which the
    /// third of them still does. So does the death of a supervisor.
    pub fn shutdown(&self) -> Result<CancellationToken> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let token = CancellationToken::new();
        let stop = token.clone();
        tokio::spawn(async move {
            for _ in 0..3 {
                tokio::select! {
                    _ = terminate.recv() => stop.cancel(),
                    _ = interrupt.recv() => stop.cancel(),
                }
            }
            exit(1);
        });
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

/// Of a repeated global flag, clap keeps only the uses after the last subcommand that has any.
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

/// Reads and checks a network file.
pub fn read_network(path: &Path) -> Result<Network> {
    let file: NetworkFile = input::read_toml(path)?;
    Network::new(file).map_err(|error| anyhow!("{}: {error}", path.display()))
}
