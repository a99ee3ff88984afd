//! Which of Bitcoin Core's calls are required, which are optional, and which have been failing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::error::Error;

/// Every round of polling starts with this call, so its failure shows that Core went away.
const POLL: &str = "getblockchaininfo";

/// Without one of these, Bitcoin cannot be read or nothing can be sent.
pub(crate) const REQUIRED: [&str; 6] =
    ["sendrawtransaction", POLL, "getblockhash", "getblockheader", "getblock", "gettxout"];

/// These only improve a fee, show the mempool or restore a wallet.
pub(crate) const OPTIONAL: [&str; 5] = [
    "estimatesmartfee",
    "getmempoolinfo",
    "gettxspendingprevout",
    "getrawtransaction",
    "scantxoutset",
];

/// How long the result of a check or a failed call is remembered. `rpcwhitelist` changes only when
/// Core restarts, and a restart that we notice clears all results at once.
pub(crate) const RECHECK_AFTER: Duration = Duration::from_secs(600);

/// What a client and its clones have learnt about the calls that Core allows.
#[derive(Default)]
pub(crate) struct Access {
    /// When every required call was last found to be allowed.
    pub checked: Option<Instant>,
    /// The optional calls whose last attempt failed.
    pub failures: BTreeMap<&'static str, Failure>,
}

pub(crate) struct Failure {
    pub warning: String,
    pub at: Instant,
    pub timed_out: bool,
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
