//! Which of Bitcoin Core's calls we need, which we can do without, and which of them work.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::Value;

use crate::{Client, Error};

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

/// How long a finding is believed. `rpcwhitelist` changes only when Core restarts, and a restart
/// that we notice clears all findings at once.
const REMEMBERED: Duration = Duration::from_secs(600);

/// What a client and its clones have found out.
#[derive(Default)]
pub(crate) struct Access {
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
    pub(crate) fn note_failure(&mut self, method: &str, error: &Error) {
        if method == POLL {
            *self = Self::default();
        } else if error.forbidden_call().is_some() && REQUIRED.contains(&method) {
            self.checked = None;
        }
    }
}

impl Client {
    /// Fails if Core forbids a call that we cannot do without. A pass is remembered until Core
    /// goes away or forbids such a call, so this is cheap enough for every round of polling.
    pub fn check_calls(&self) -> Result<(), Error> {
        if self.access.lock().checked.is_none_or(|at| at.elapsed() > REMEMBERED) {
            REQUIRED.into_iter().try_for_each(|method| self.probe(method))?;
            self.access.lock().checked = Some(Instant::now());
        }
        Ok(())
    }

    /// The calls that Core forbids and that we can do without, at some cost.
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
        let access = self.access.lock();
        let recent = access.failures.values().filter(|failure| failure.at.elapsed() < REMEMBERED);
        recent.map(|failure| failure.warning.clone()).collect()
    }

    /// Core applies `rpcwhitelist` before it reads the parameters. Without them, a call that is
    /// allowed does nothing but complain.
    fn probe(&self, method: &str) -> Result<(), Error> {
        match self.call::<IgnoredAny>(method, &[]) {
            Err(error @ Error::Rpc { .. }) if error.forbidden_call().is_none() => Ok(()),
            answer => answer.map(drop),
        }
    }

    /// The answer to a call that we can do without, or `None` if it fails in any way.
    pub(crate) fn optional<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Option<T> {
        self.attempt(method, || self.call(method, params))
    }

    /// Like [`Self::optional`], with `call` making the call. One that has timed out is left alone
    /// for a while, since every wait for it holds up a claim or a refund.
    pub(crate) fn attempt<T>(
        &self,
        method: &'static str,
        call: impl FnOnce() -> Result<T, Error>,
    ) -> Option<T> {
        let hangs = |failure: &Failure| failure.timed_out && failure.at.elapsed() < REMEMBERED;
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
}
