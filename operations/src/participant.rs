//! A participant's directory, and what is found through it.

use std::path::{Path, PathBuf};
use std::sync::Once;

use pulsar_consensus::Network;
use pulsar_health::Service;
use pulsar_host::Clock;
use pulsar_proto::Target;

use crate::config::{CONFIG_FILE, Config, Setting};
use crate::error::{Error, Result};
use crate::input;

/// The file that defines the network.
pub const NETWORK_FILE: &str = "network.toml";
/// The file of the genesis pools that were made in this directory.
pub const CONTRIBUTION_FILE: &str = "contribution.toml";

/// Reads no file until it is asked for one, so a command needs only the files that it uses.
pub struct Participant {
    dir: PathBuf,
    settings: Vec<Setting>,
    remarks_logged: Once,
}

impl Participant {
    /// `dir` must be absolute. `settings` override the environment and `pulsar.toml`.
    pub fn new(dir: PathBuf, settings: Vec<Setting>) -> Self {
        Self { dir, settings, remarks_logged: Once::new() }
    }

    /// The directory, as an absolute path.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The settings that override the environment and `pulsar.toml`.
    pub fn settings(&self) -> &[Setting] {
        &self.settings
    }

    /// The directory of a service that runs on this machine.
    pub fn dir_of(&self, service: Service) -> PathBuf {
        self.dir.join(service.name())
    }

    /// The directory of the seed and of the wallet's journal.
    pub fn wallet_dir(&self) -> PathBuf {
        self.dir.join("wallet")
    }

    /// `pulsar.toml`, with the environment and the settings on top.
    pub fn config(&self) -> Result<Config> {
        let config = Config::load(&self.dir, std::env::vars_os(), &self.settings)?;
        self.remarks_logged.call_once(|| {
            for remark in &config.remarks {
                tracing::warn!(target: "pulsar::context", "{remark}");
            }
        });
        Ok(config)
    }

    /// The network that this participant has joined.
    pub fn network(&self) -> Result<Network> {
        self.network_if_any()?.ok_or_else(|| Error::NoNetwork(self.dir.clone()))
    }

    /// The same, but `None` if it has not joined one.
    pub fn network_if_any(&self) -> Result<Option<Network>> {
        let path = self.dir.join(NETWORK_FILE);
        let network = input::is_present(&path).then(|| read_network(&path)).transpose();
        let remedy = "if the file is damaged, move it away, and run `pulsar init --network FILE` \
                      with a copy from another participant";
        network.map_err(|error| Error::Invalid(format!("{error}; {remedy}")))
    }

    /// The system's clock, unless this is a regtest network whose processes share a set one.
    pub fn clock(&self) -> Result<Clock> {
        let Some(file) = self.config()?.regtest.clock_file else { return Ok(Clock::System) };
        if !self.network()?.is_regtest() {
            return Err(Error::Invalid(format!(
                "only a regtest network can have its clock set; remove regtest.clock_file from \
                 {CONFIG_FILE}"
            )));
        }
        Ok(Clock::Regtest(file))
    }

    /// Where a service is: under `[remote]`, or else in this directory.
    pub fn target(&self, service: Service) -> Result<Target> {
        let remote = self.config()?.remote.of(service).cloned();
        Ok(remote.map_or_else(|| Target::Local(self.dir_of(service)), Target::Remote))
    }
}

/// Reads and checks a network file.
pub fn read_network(path: &Path) -> Result<Network> {
    Network::define(input::read_toml(path)?).map_err(Error::at(path.display()))
}
