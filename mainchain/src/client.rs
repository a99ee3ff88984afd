//! The JSON-RPC client: authentication, required and optional calls, and classifying failures.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::Network;
use bitcoincore_rpc::RpcApi;
use bitcoincore_rpc::jsonrpc::{self, minreq_http, simple_http};
use parking_lot::Mutex;
use pulsar_host::read_trimmed;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use crate::config::{Config, ConfigError, Credentials};
use crate::error::{Error, FORBIDDEN};

const IN_WARMUP: i32 = -28;
const UNAUTHORIZED: i32 = 401;

/// Every round of polling starts with this call, so its failure shows that Core went away.
const POLL: &str = "getblockchaininfo";

/// Without one of these, Bitcoin cannot be read or nothing can be sent.
const REQUIRED: [&str; 6] =
    ["sendrawtransaction", POLL, "getblockhash", "getblockheader", "getblock", "gettxout"];

/// These only improve a fee, show the mempool or restore a wallet.
const OPTIONAL: [&str; 5] = [
    "estimatesmartfee",
    "getmempoolinfo",
    "gettxspendingprevout",
    "getrawtransaction",
    "scantxoutset",
];

/// How long the result of a check or a failed call is remembered. `rpcwhitelist` changes only when
/// Core restarts, and a restart that we notice clears all results at once.
const RECHECK_AFTER: Duration = Duration::from_secs(600);

/// A blocking client of Bitcoin Core. It keeps no connection, so it outlives Core's restarts.
#[derive(Clone)]
pub struct Client {
    pub(crate) network: Network,
    url: String,
    credentials: Credentials,
    pub(crate) timeout: Duration,
    access: Arc<Mutex<Access>>,
}

/// What a client and its clones have learnt about the calls that Core allows.
#[derive(Default)]
struct Access {
    /// When every required call was last found to be allowed.
    checked: Option<Instant>,
    /// The optional calls whose last attempt failed.
    failures: BTreeMap<&'static str, Failure>,
}

struct Failure {
    warning: String,
    at: Instant,
    timed_out: bool,
}

impl Access {
    fn note_failure(&mut self, method: &str, error: &Error) {
        if method == POLL {
            *self = Self::default();
        } else if error.forbidden_call().is_some() && REQUIRED.contains(&method) {
            self.checked = None;
        }
    }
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

    /// Fails if Core forbids a required call. Success is remembered for ten minutes, or until Core
    /// goes away or forbids such a call, so this is cheap enough for every round of polling.
    pub fn check_calls(&self) -> Result<(), Error> {
        if self.access.lock().checked.is_none_or(|at| at.elapsed() > RECHECK_AFTER) {
            REQUIRED.into_iter().try_for_each(|method| self.probe(method))?;
            self.access.lock().checked = Some(Instant::now());
        }
        Ok(())
    }

    /// The optional calls that Core forbids.
    pub fn forbidden_optional_calls(&self) -> Result<Vec<&'static str>, Error> {
        let mut forbidden = Vec::new();
        for method in OPTIONAL {
            match self.probe(method) {
                Err(error) if error.forbidden_call().is_some() => forbidden.push(method),
                answer => answer?,
            }
        }
        Ok(forbidden)
    }

    /// A sentence for each optional call that has lately failed.
    pub fn warnings(&self) -> Vec<String> {
        let failures = &self.access.lock().failures;
        let recent = failures.values().filter(|failure| failure.at.elapsed() < RECHECK_AFTER);
        recent.map(|failure| failure.warning.clone()).collect()
    }

    /// Checks whether a method is allowed by calling it without parameters. Core applies
    /// `rpcwhitelist` first, so an allowed method answers harmlessly, mostly with a usage error.
    fn probe(&self, method: &str) -> Result<(), Error> {
        match self.call::<IgnoredAny>(method, &[]) {
            Err(error @ Error::Rpc { .. }) if error.forbidden_call().is_none() => Ok(()),
            answer => answer.map(drop),
        }
    }

    /// Makes an optional call, and returns `None` if it fails in any way.
    pub(crate) fn optional<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Option<T> {
        self.attempt(method, || self.call(method, params))
    }

    /// Like [`Self::optional`], with `call` making the call. A method that has timed out is skipped
    /// for a while, since each wait for it could delay a claim or a refund.
    pub(crate) fn attempt<T>(
        &self,
        method: &'static str,
        call: impl FnOnce() -> Result<T, Error>,
    ) -> Option<T> {
        let hangs = |failure: &Failure| failure.timed_out && failure.at.elapsed() < RECHECK_AFTER;
        if self.access.lock().failures.get(method).is_some_and(hangs) {
            return None;
        }
        let started = Instant::now();
        let answer = call();
        let failures = &mut self.access.lock().failures;
        let earlier = failures.remove(method);
        if let Err(error) = &answer {
            let warning = format!("going on without Bitcoin Core's `{method}`: {error}");
            if earlier.is_none_or(|earlier| earlier.warning != warning) {
                tracing::warn!("{warning}");
            }
            let timed_out = started.elapsed() >= self.timeout;
            failures.insert(method, Failure { warning, at: Instant::now(), timed_out });
        }
        answer.ok()
    }

    pub(crate) fn connect(&self) -> Result<bitcoincore_rpc::Client, Error> {
        let (user, password) = self.login()?;
        let (url, password) = (&self.url, Some(password));
        // `minreq` cannot parse an IPv6 address, and `simple_http` gives less detail about errors.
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

    pub(crate) fn classify(&self, method: &str, error: bitcoincore_rpc::Error) -> Error {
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
