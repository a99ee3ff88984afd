//! A participant's directory, and what is found through it.

use std::path::{Path, PathBuf};
use std::sync::Once;

use pulsar_consensus::Network;
use pulsar_health::Service;
use pulsar_host::Clock;
use pulsar_proto::Target;

use crate::config::{CONFIG_FILE, Config, Setting};
use crate::error::Error;
use crate::input::{self, InputError};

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
    pub fn config(&self) -> Result<Config, Error> {
        let config = Config::load(&self.dir, std::env::vars_os(), &self.settings)?;
        let log = || {
            config
                .remarks
                .iter()
                .for_each(|text| tracing::warn!(target: "pulsar::context", "{text}"))
        };
        self.remarks_logged.call_once(log);
        Ok(config)
    }

    /// The network that this participant has joined.
    pub fn network(&self) -> Result<Network, Error> {
        self.network_if_any()?.ok_or_else(|| Error::NoNetwork(self.dir.clone()))
    }

    /// The same, but `None` if it has not joined one.
    pub fn network_if_any(&self) -> Result<Option<Network>, Error> {
        let path = self.dir.join(NETWORK_FILE);
        let network = input::is_present(&path).then(|| read_network(&path)).transpose();
        network.map_err(Error::DamagedNetwork)
    }

    /// The system's clock, unless this is a regtest network whose processes share a set one.
    pub fn clock(&self) -> Result<Clock, Error> {
        let Some(file) = self.config()?.regtest.clock_file else { return Ok(Clock::System) };
        if !self.network()?.is_regtest() {
            return Err(Error::Input(InputError::Invalid(format!(
                "only a regtest network can have its clock set; remove regtest.clock_file from \
                 {CONFIG_FILE}"
            ))));
        }
        Ok(Clock::Regtest(file))
    }

    /// Where a service is: under `[remote]`, or else in this directory.
    pub fn target(&self, service: Service) -> Result<Target, Error> {
        let remote = self.config()?.remote;
        let remote = match service {
            Service::Node => remote.node,
            Service::Anchor => remote.anchor,
            Service::Bridge => remote.bridge,
        };
        Ok(remote.map_or_else(|| Target::Local(self.dir_of(service)), Target::Remote))
    }

    /// Whether a service belongs on this machine.
    pub fn is_local(&self, service: Service) -> Result<bool, Error> {
        Ok(matches!(self.target(service)?, Target::Local(_)))
    }
}

/// Reads and checks a network file.
pub fn read_network(path: &Path) -> Result<Network, InputError> {
    Network::new(input::read_toml(path)?).map_err(InputError::at(path.display()))
}
