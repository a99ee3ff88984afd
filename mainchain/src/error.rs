//! The ways in which a call to Bitcoin Core fails, and the error codes that we tell apart.

use bitcoin::{BlockHash, Network};

pub(crate) const MISC_ERROR: i32 = -1;
pub(crate) const NOT_FOUND: i32 = -5;
pub(crate) const INVALID_PARAMETER: i32 = -8;
/// An HTTP status. Core's own error codes are negative, so it cannot be mistaken for one of them.
pub(crate) const FORBIDDEN: i32 = 403;

/// How Core says that it has validated a block and deleted it since. No fault gives this answer.
const PRUNED: &str = "pruned";
/// How Core 29 and Core 28 say that they have a block's header but not its body.
const NOT_DOWNLOADED: [&str; 2] = ["not fully downloaded", "not found on disk"];

/// Why Bitcoin Core gave no usable answer. None of these says anything about a block's validity.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Core is down, starting, busy or timed out, so try again. The call may still have taken
    /// effect.
    #[error("Bitcoin Core at {url} is unavailable: {cause}")]
    Unavailable {
        /// The URL that was called.
        url: String,
        /// What happened.
        cause: String,
    },
    /// Core refused the credentials. The operator must correct them, unless Core was just replacing
    /// its cookie.
    #[error(
        "Bitcoin Core at {0} refused our credentials; check cookie_file, or rpc_user and \
         rpc_password, in the [bitcoin] section of pulsar.toml"
    )]
    Unauthorized(String),
    /// Core is on another network. The operator must configure a different node.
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
    /// Core has pruned a block that is needed. The operator must make it available.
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
        /// Core's error message.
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

    pub(crate) fn forbidden(method: &str) -> Self {
        let message = format!(
            "the call `{method}` is forbidden; in bitcoin.conf, add it to rpcwhitelist (or this \
             machine to rpcallowip), and restart Core"
        );
        Self::Rpc { code: FORBIDDEN, message }
    }

    pub(crate) fn malformed(method: &str, cause: impl ToString) -> Self {
        Self::Malformed { method: method.to_owned(), cause: cause.to_string() }
    }

    /// Whether Core knows a block but cannot give it: it has pruned it, or started from a UTXO
    /// snapshot and has yet to download it.
    pub fn lacks_block(&self) -> bool {
        match self {
            Self::Pruned(_) => true,
            Self::Rpc { code: MISC_ERROR, message } => {
                NOT_DOWNLOADED.iter().any(|words| message.contains(words))
            }
            _ => false,
        }
    }

    /// Whether this is Core's own answer to `getblock` for a pruned block.
    pub(crate) fn says_pruned(&self) -> bool {
        matches!(self, Self::Rpc { code: MISC_ERROR, message } if message.contains(PRUNED))
    }

    pub(crate) fn not_downloaded(hash: BlockHash) -> Self {
        let message = format!(
            "block {hash} is not fully downloaded; if Core was started from a UTXO snapshot, wait \
             for its background sync"
        );
        Self::Rpc { code: MISC_ERROR, message }
    }

    /// Core runs one scan at a time, for all of its clients.
    pub(crate) fn scan_in_progress() -> Self {
        let message = "another `scantxoutset` is in progress; ours starts by itself after it";
        Self::Rpc { code: INVALID_PARAMETER, message: message.to_owned() }
    }

    /// Whether a UTXO scan failed only because another is running. That passes without the
    /// operator's help.
    pub fn is_scan_in_progress(&self) -> bool {
        matches!(self, Self::Rpc { code: INVALID_PARAMETER, message } if message.contains("in progress"))
    }
}
