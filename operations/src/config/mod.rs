//! `pulsar.toml`. Flags override the environment, which overrides the file.

#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pulsar_health::Service;
use pulsar_proto::Remote;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::error::{Error, Result};
use crate::{addresses, input};

/// The file of a participant's settings.
pub const CONFIG_FILE: &str = "pulsar.toml";

const SECTIONS: [&str; 7] =
    ["node", "bitcoin", "anchor", "bridge", "dashboard", "remote", "regtest"];

const HISTORY_KEYS: &str = "prune = false\n\
    # \"snapshot\" is faster, but trusts the majority of the stake that old blocks were valid.\n\
    sync = \"full\"\n";

/// Keys that have no default, and so would not appear.
const MAKER_KEYS: &str = "# The makers to ask besides those of network.toml, each as \"KEY@HOST:PORT\".\n\
    makers = []\n\
    # To be a maker, set maker_listen, and perhaps a command that prints the price in sats a coin:\n\
    # maker_listen = \"0.0.0.0:9645\"\n\
    # price_command = \"cat price.txt\"\n\
    # price_max_age_seconds = 600\n";

/// Every section of `pulsar.toml`. `docs/configuration.md` describes the keys.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The `[node]` section.
    pub node: pulsar_node::NodeConfig,
    /// The `[bitcoin]` section.
    pub bitcoin: pulsar_mainchain::Config,
    /// The `[anchor]` section.
    pub anchor: pulsar_anchor::Config,
    /// The `[bridge]` section.
    pub bridge: pulsar_bridge::BridgeConfig,
    /// The `[dashboard]` section.
    pub dashboard: pulsar_dashboard::Config,
    /// The `[remote]` section.
    pub remote: Remotes,
    /// The `[regtest]` section.
    pub regtest: Regtest,
    /// Warnings about variables that override a key of the file, or that look mistyped.
    #[serde(skip)]
    pub remarks: Vec<String>,
}

/// The services that run on other machines.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Remotes {
    /// The node, unless it is on this machine.
    pub node: Option<Remote>,
    /// The anchor, unless it is on this machine.
    pub anchor: Option<Remote>,
    /// The bridge, unless it is on this machine.
    pub bridge: Option<Remote>,
}

impl Remotes {
    /// Where a service is, unless it belongs on this machine.
    pub fn of(&self, service: Service) -> Option<&Remote> {
        match service {
            Service::Node => self.node.as_ref(),
            Service::Anchor => self.anchor.as_ref(),
            Service::Bridge => self.bridge.as_ref(),
        }
    }
}

/// The settings that only a regtest network accepts.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Regtest {
    /// The file of the clock that the network's processes share.
    pub clock_file: Option<PathBuf>,
}

impl Config {
    /// Reads the file in `dir`. Without a file, every key has its default.
    pub fn load(
        dir: &Path,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
        flags: &[Setting],
    ) -> Result<Self> {
        let path = dir.join(CONFIG_FILE);
        let (mut config, in_file): (Self, toml::Table) = if input::is_present(&path) {
            (input::read_toml(&path)?, input::read_toml(&path)?)
        } else {
            Default::default()
        };
        let in_file = Value::Table(in_file);
        let mut remarks = Vec::new();
        for (name, value) in environment {
            let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
            if let Some(setting) = Setting::from_variable(&name, &value) {
                config = setting.apply(&config).map_err(Error::at(&name))?;
                let (written, now) = (setting.value_in(&in_file), to_toml(&config)?);
                if written.is_some() && written != setting.value_in(&now) {
                    remarks.push(format!("{name} overrides {} in {CONFIG_FILE}", setting.key));
                }
            } else if let Some(section) = mistyped_section(&name) {
                remarks.push(format!("{name} sets nothing; the nearest section is `{section}`"));
            }
        }
        for setting in flags {
            config = setting.apply(&config).map_err(Error::at(format!("--set {}", setting.key)))?;
        }
        config.check_private_apis()?;
        config.resolve_paths(dir);
        Ok(Self { remarks, ..config })
    }

    /// The text of a new file. Each default is only a comment, so that a later version's applies.
    pub fn template() -> Result<String, toml::ser::Error> {
        let mut defaults = toml::Table::try_from(Self::default())?;
        defaults.retain(|_, section| section.as_table().is_some_and(|keys| !keys.is_empty()));
        let line = |line: &str| {
            let mark = if line.is_empty() || line.starts_with('[') { "" } else { "# " };
            format!("{mark}{line}\n")
        };
        // The node's settings leave these keys out at their defaults.
        let node = format!("[node]\n{HISTORY_KEYS}");
        let bridge = format!("[bridge]\n{MAKER_KEYS}");
        let keys = defaults.to_string().replace("[node]\n", &node).replace("[bridge]\n", &bridge);
        let keys: String = keys.lines().map(line).collect();
        Ok(format!("# Every key is described in docs/configuration.md.\n\n{keys}"))
    }

    /// A token must never cross a network in the clear.
    fn check_private_apis(&self) -> Result<()> {
        let addresses = [self.node.rpc, self.anchor.rpc, self.bridge.rpc];
        for (section, rpc) in Service::ALL.into_iter().zip(addresses) {
            if !rpc.ip().is_loopback() {
                return Err(Error::Invalid(format!(
                    "{section}.rpc is {rpc}, but without TLS only a loopback address is allowed; \
                     for other machines add [{section}.tls] to {CONFIG_FILE}"
                )));
            }
        }
        Ok(())
    }

    /// A relative path starts at the participant's directory, wherever the command is run.
    fn resolve_paths(&mut self, dir: &Path) {
        let Remotes { node, anchor, bridge } = &mut self.remote;
        let remotes = [node, anchor, bridge].into_iter().flatten();
        let listeners =
            [&mut self.node.tls, &mut self.anchor.tls, &mut self.bridge.tls].into_iter().flatten();
        let paths = remotes
            .flat_map(|remote| [&mut remote.ca_file, &mut remote.cookie_file])
            .chain(listeners.flat_map(|tls| [&mut tls.certificate_file, &mut tls.key_file]))
            .chain(&mut self.bitcoin.cookie_file)
            .chain(&mut self.regtest.clock_file);
        for path in paths {
            *path = match (path.strip_prefix("~"), std::env::home_dir()) {
                (Ok(rest), Some(home)) => home.join(rest),
                _ => dir.join(&path),
            };
        }
    }
}

fn to_toml(value: &impl Serialize) -> Result<Value> {
    Value::try_from(value).map_err(|error| Error::Invalid(error.to_string()))
}

/// The section that a variable was probably meant for. Other variables also start with `PULSAR_`,
/// so only a name that is one letter away from a section's counts as mistyped.
fn mistyped_section(variable: &str) -> Option<&'static str> {
    let name = variable.strip_prefix("PULSAR_")?.to_lowercase();
    let (given, _) = name.split_once('_')?;
    SECTIONS.into_iter().find(|section| strsim::damerau_levenshtein(given, section) == 1)
}

/// One key of a file, given on the command line or in the environment.
#[derive(Clone, Debug)]
pub struct Setting {
    key: String,
    value: String,
}

impl Setting {
    /// `file` with this key set. The value is tried as TOML, as text, and as a list of one text.
    pub fn apply<T: Serialize + DeserializeOwned>(&self, file: &T) -> Result<T> {
        let current = to_toml(file)?;
        let attempt = |mut value| {
            tidy_addresses(&self.key, &mut value);
            let mut file = current.clone();
            let place = self.key.split('.').try_fold(&mut file, |table, key| {
                Some(table.as_table_mut()?.entry(key).or_insert(toml::Table::new().into()))
            });
            *place.ok_or("there is no such section")? = value;
            file.try_into().map_err(|error| input::advise(error.message()))
        };
        let text = Value::from(self.value.as_str());
        let first = self.value.parse().unwrap_or_else(|_| text.clone());
        attempt(first).or_else(|error| {
            let others = attempt(text.clone()).or_else(|_| attempt(vec![text].into()));
            // For a key that holds a list, what is wrong with the one entry says more.
            let wants_list = error.ends_with("expected a sequence");
            others.map_err(|of_entry| Error::Invalid(if wants_list { of_entry } else { error }))
        })
    }

    /// Whether only a service reads this key, at its start.
    pub fn is_for_a_service(&self) -> bool {
        !matches!(self.key.split('.').next(), Some("remote" | "regtest"))
    }

    /// The dotted name of the key.
    pub fn key(&self) -> &str {
        &self.key
    }

    fn value_in<'a>(&self, file: &'a Value) -> Option<&'a Value> {
        self.key.split('.').try_fold(file, Value::get)
    }

    /// The flag that gives another `pulsar` process this setting.
    pub fn flag(&self) -> String {
        format!("--set={}={}", self.key, self.value)
    }

    /// `PULSAR_BITCOIN_RPC_URL` sets `bitcoin.rpc_url`.
    fn from_variable(name: &str, value: &str) -> Option<Self> {
        let name = name.strip_prefix("PULSAR_")?.to_lowercase();
        let (section, key) =
            name.split_once('_').filter(|(section, _)| SECTIONS.contains(section))?;
        Some(Self { key: format!("{section}.{key}"), value: value.trim().into() })
    }
}

fn tidy_addresses(key: &str, value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Some(address) = addresses::canonical(key, text) {
                *text = address;
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| tidy_addresses(key, item)),
        Value::Table(table) => {
            table.iter_mut().for_each(|(name, item)| tidy_addresses(&format!("{key}.{name}"), item))
        }
        _ => {}
    }
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
        Ok(Self { key: key.trim().into(), value: value.trim().into() })
    }
}
