//! One JSON-RPC call to Bitcoin Core, and the ways in which it fails.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::{BlockHash, Network};
use bitcoincore_rpc::RpcApi;
use bitcoincore_rpc::jsonrpc::{self, minreq_http, simple_http};
use parking_lot::Mutex;
use pulsar_host::read_trimmed;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::access::Access;
use crate::config::{Config, ConfigError, Credentials};

const IN_WARMUP: i32 = -28;
const UNAUTHORIZED: i32 = 401;
/// Core's own error codes are negative, so this HTTP status can stand among them.
const FORBIDDEN: i32 = 403;

/// Why Bitcoin Core gave no usable answer. None of these says anything about a block's validity.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Down, starting, busy or timed out: try again. The call may still have taken effect.
    #[error("Bitcoin Core at {url} is unavailable: {cause}")]
    Unavailable {
        /// Where it was sought.
        url: String,
        /// What happened.
        cause: String,
    },
    /// The operator must mend the credentials, unless Core was just replacing its cookie.
    #[error(
        "Bitcoin Core at {0} refused our credentials; check cookie_file, or rpc_user and \
         rpc_password, in the [bitcoin] section of pulsar.toml"
    )]
    Unauthorized(String),
    /// The operator must name another Core.
    #[error(
        "Bitcoin Core runs on `{found}`, but this network is anchored to `{}`; set rpc_url in the \
         [bitcoin] section of pulsar.toml to a node on that chain",
        expected.to_core_arg()
    )]
    WrongNetwork {
        /// What the network file says.
        expected: Network,
        /// What Core says.
        found: String,
    },
    /// The operator must supply the block.
    #[error(
        "Bitcoin Core has pruned block {0}, which is still needed; fetch it with `bitcoin-cli \
         getblockfrompeer`, or use an unpruned node until Pulsar has caught up"
    )]
    Pruned(BlockHash),
    /// Core refused the call.
    #[error("Bitcoin Core answered with error {code}: {message}")]
    Rpc {
        /// Core's error code, or 403 if it forbids the call: see [`Error::forbidden_call`].
        code: i32,
        /// Core's words.
        message: String,
    },
    /// The answer lacks something that we need.
    #[error("cannot read Bitcoin Core's answer to {method}: {cause}; Core 28 or later is needed")]
    Malformed {
        /// The call.
        method: String,
        /// What was wrong with the answer.
        cause: String,
    },
}

impl Error {
    /// The call that Core's `rpcwhitelist` or `rpcallowip` forbids, if that is the error. Such a
    /// call has had no effect.
    pub fn forbidden_call(&self) -> Option<&str> {
        match self {
            Self::Rpc { code: FORBIDDEN, message } => message.split('`').nth(1),
            _ => None,
        }
    }

    fn forbidden(method: &str) -> Self {
        let message = format!(
            "the call `{method}` is forbidden; in bitcoin.conf, add it to rpcwhitelist (or this \
             machine to rpcallowip), and restart Core"
        );
        Self::Rpc { code: FORBIDDEN, message }
    }

    pub(crate) fn malformed(method: &str, cause: impl ToString) -> Self {
        Self::Malformed { method: method.to_owned(), cause: cause.to_string() }
    }
}

/// A blocking client of Bitcoin Core. It keeps no connection, so it outlives Core's restarts.
#[derive(Clone)]
pub struct Client {
    pub(crate) network: Network,
    url: String,
    credentials: Credentials,
    pub(crate) timeout: Duration,
    pub(crate) access: Arc<Mutex<Access>>,
}

impl Client {
    /// Checks the configuration without calling Core.
    pub fn new(config: &Config, network: Network) -> Result<Self, ConfigError> {
        Ok(Self {
            network,
            url: config.url(network)?,
            credentials: config.credentials(network)?,
            timeout: config.timeout()?,
            access: Arc::default(),
        })
    }

    /// Calls any method with positional parameters.
    pub fn call<T: DeserializeOwned>(&self, method: &str, params: &[Value]) -> Result<T, Error> {
        let ask = || self.connect()?.call(method, params).map_err(|e| self.classify(method, e));
        let answer = ask().inspect_err(|error| self.access.lock().note_failure(method, error))?;
        serde_json::from_value(answer).map_err(|cause| Error::malformed(method, cause))
    }

    /// Like [`Self::call`], where the error code `absent` means that there is no such thing.
    pub(crate) fn look_up<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &[Value],
        absent: i32,
    ) -> Result<Option<T>, Error> {
        match self.call(method, params) {
            Err(Error::Rpc { code, .. }) if code == absent => Ok(None),
            answer => answer.map(Some),
        }
    }

    fn connect(&self) -> Result<bitcoincore_rpc::Client, Error> {
        let (user, password) = self.login()?;
        let (url, password) = (&self.url, Some(password));
        // The first transport cannot parse an IPv6 address, and the second tells less of an error.
        let client = if !url.starts_with("http://[") {
            let builder = minreq_http::Builder::new().timeout(self.timeout).url(url);
            let builder = builder.map_err(|cause| self.unavailable(cause))?;
            jsonrpc::Client::with_transport(builder.basic_auth(user, password).build())
        } else {
            let builder = simple_http::Builder::new().timeout(self.timeout).url(url);
            let builder = builder.map_err(|cause| self.unavailable(cause))?;
            jsonrpc::Client::with_transport(builder.auth(user, password).build())
        };
        Ok(bitcoincore_rpc::Client::from_jsonrpc(client))
    }

    fn login(&self) -> Result<(String, String), Error> {
        match &self.credentials {
            Credentials::Password { user, password } => Ok((user.clone(), password.clone())),
            // Core removes its cookie when it stops.
            Credentials::Cookie(path) => {
                let cookie = read_trimmed(path).map_err(|cause| {
                    self.unavailable(format!("cannot read {}: {cause}", path.display()))
                })?;
                let (user, password) = cookie.split_once(':').unwrap_or((&cookie, ""));
                Ok((user.into(), password.into()))
            }
        }
    }

    fn classify(&self, method: &str, error: bitcoincore_rpc::Error) -> Error {
        match error {
            bitcoincore_rpc::Error::JsonRpc(jsonrpc::Error::Rpc(error)) => match error.code {
                IN_WARMUP => self.unavailable(error.message),
                code => Error::Rpc { code, message: error.message },
            },
            bitcoincore_rpc::Error::JsonRpc(jsonrpc::Error::Transport(cause)) => {
                let status = match (cause.downcast_ref(), cause.downcast_ref()) {
                    (Some(minreq_http::Error::Minreq(cause)), _) => return self.unavailable(cause),
                    (Some(minreq_http::Error::Http(http)), _) => http.status_code,
                    (_, Some(&simple_http::Error::HttpErrorCode(status))) => status.into(),
                    _ => return self.unavailable(cause),
                };
                match status {
                    UNAUTHORIZED => Error::Unauthorized(self.url.clone()),
                    FORBIDDEN => Error::forbidden(method),
                    _ => self.unavailable(cause),
                }
            }
            other => self.unavailable(other),
        }
    }

    fn unavailable(&self, cause: impl ToString) -> Error {
        Error::Unavailable { url: self.url.clone(), cause: cause.to_string() }
    }
}
