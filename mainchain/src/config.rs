//! The `[bitcoin]` section of `pulsar.toml`.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::Network;
use serde::{Deserialize, Serialize};

/// How to reach Bitcoin Core. What is left out follows Core's own defaults for the network.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// For example `http://127.0.0.1:8332`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpc_url: Option<String>,
    /// Core's `.cookie`. It is read for every call, as Core rewrites it at each start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cookie_file: Option<PathBuf>,
    /// With `rpc_password`, instead of a cookie.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpc_user: Option<String>,
    /// With `rpc_user`, instead of a cookie.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rpc_password: Option<String>,
    /// How long to wait for one answer.
    pub timeout_seconds: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            rpc_url: None,
            cookie_file: None,
            rpc_user: None,
            rpc_password: None,
            timeout_seconds: 30,
        }
    }
}

/// Leaves out the password.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("rpc_url", &self.rpc_url)
            .field("cookie_file", &self.cookie_file)
            .field("rpc_user", &self.rpc_user)
            .field("timeout_seconds", &self.timeout_seconds)
            .finish_non_exhaustive()
    }
}

/// A `[bitcoin]` section that cannot work.
#[derive(Debug, thiserror::Error)]
#[error("in the [bitcoin] section of pulsar.toml: {0}")]
pub struct ConfigError(&'static str);

#[derive(Clone)]
pub(crate) enum Credentials {
    Cookie(PathBuf),
    Password { user: String, password: String },
}

impl Config {
    pub(crate) fn url(&self, network: Network) -> Result<String, ConfigError> {
        match self.rpc_url.as_deref().map(str::trim) {
            None => Ok(format!("http://127.0.0.1:{}", core_defaults(network).0)),
            Some(url) if url.contains('@') => {
                Err(ConfigError("move the credentials from rpc_url to rpc_user and rpc_password"))
            }
            Some(url) if url.strip_prefix("http://").is_some_and(names_a_host) => {
                Ok(url.to_owned())
            }
            Some(_) => Err(ConfigError(
                "rpc_url must start with http://, as in http://127.0.0.1:8332 or http://[::1]:8332",
            )),
        }
    }

    pub(crate) fn credentials(&self, network: Network) -> Result<Credentials, ConfigError> {
        match (self.cookie_file.clone(), self.rpc_user.clone(), self.rpc_password.clone()) {
            (Some(path), None, None) => Ok(Credentials::Cookie(path)),
            (None, Some(user), Some(password)) => Ok(Credentials::Password { user, password }),
            (None, None, None) => {
                let home = std::env::home_dir().ok_or(ConfigError("set cookie_file"))?;
                let data = home.join(".bitcoin").join(core_defaults(network).1);
                Ok(Credentials::Cookie(data.join(".cookie")))
            }
            _ => Err(ConfigError("set either cookie_file, or both rpc_user and rpc_password")),
        }
    }

    pub(crate) fn timeout(&self) -> Result<Duration, ConfigError> {
        match self.timeout_seconds {
            0 => Err(ConfigError("timeout_seconds must be at least 1")),
            seconds => Ok(Duration::from_secs(seconds.into())),
        }
    }
}

/// Whether the text starts with a host, and with a valid port if it has one. Given a port that it
/// cannot parse, the HTTP client would dial port 80 and send the credentials there.
fn names_a_host(text: &str) -> bool {
    let authority = text.split(['/', '?']).next().unwrap_or_default();
    let host_end = if authority.starts_with('[') {
        authority.find(']').map_or(0, |bracket| bracket + 1)
    } else {
        authority.find(':').unwrap_or(authority.len())
    };
    let (host, port) = authority.split_at(host_end);
    let is_port = port.strip_prefix(':').is_some_and(|port| port.parse::<u16>().is_ok());
    !host.is_empty() && (port.is_empty() || is_port)
}

/// Core's RPC port and data subdirectory.
fn core_defaults(network: Network) -> (u16, &'static str) {
    match network {
        Network::Bitcoin => (8332, ""),
        Network::Testnet => (18332, "testnet3"),
        Network::Testnet4 => (48332, "testnet4"),
        Network::Signet => (38332, "signet"),
        Network::Regtest => (18443, "regtest"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_whose_port_cannot_be_read_is_refused() {
        let is_taken = |rest| {
            let rpc_url = Some(format!("http://{rest}"));
            Config { rpc_url, ..Config::default() }.url(Network::Regtest).is_ok()
        };
        for good in ["127.0.0.1:8332", "[::1]:8332/", "localhost", "localhost:1/wallet/a:b"] {
            assert!(is_taken(good), "{good}");
        }
        for bad in ["", ":8332", "127.0.0.1:83320", "127.0.0.1:833x", "::1:8332", "[::1:8332"] {
            assert!(!is_taken(bad), "{bad}");
        }
    }
}
