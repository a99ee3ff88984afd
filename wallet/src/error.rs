//! Why the wallet could not do something.

use std::path::{Path, PathBuf};

use pulsar_consensus::{Amount, OutOfRange, TxId};
use pulsar_host::FileError;
use tonic::{Code, Status};

/// The journal's file name. It is the one wallet file that can be lost without losing coins.
pub(crate) const JOURNAL_FILE: &str = "journal.json";

pub(crate) type Result<T, E = WalletError> = std::result::Result<T, E>;

/// Why the wallet could not do something. Each message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub enum WalletError {
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// There is no seed file.
    #[error("{} holds no wallet; make one with `pulsar init`, or bring one back with `pulsar init --restore`", .0.display())]
    NoSeed(PathBuf),
    /// A file is not what the wallet wrote.
    #[error("{} is damaged; {}", .0.display(), remedy(.0))]
    Damaged(PathBuf),
    /// A later version wrote the file.
    #[error("{} is from a newer version of pulsar; upgrade", .0.display())]
    Newer(PathBuf),
    /// The password is missing or wrong.
    #[error("the password does not open this wallet; try again, or restore it from its words")]
    WrongPassword,
    /// The node gave no usable answer. A transaction being submitted may have arrived.
    #[error("the node failed: {}", .0.message())]
    Node(Status),
    /// The node has another genesis id than the wallet's network.
    #[error("the node is on another network, `{0}`; check network.toml")]
    OtherNetwork(String),
    /// The node did not accept the transaction, and the status code says whether it might later.
    /// With `OUT_OF_RANGE`, the wallet itself found that the node would refuse, and did not ask.
    #[error("the node {} the transaction: {}", refused(.0), .0.message())]
    Refused(Status),
    /// The spendable coins do not cover the payment. Others may be pending, locked or reserved.
    #[error(
        "{needed} coins are needed, fee included, and {available} can be spent now; add funds, or see in `pulsar wallet balance` which coins are pending, locked or reserved"
    )]
    InsufficientFunds {
        /// The outputs, the deposit and the fee.
        needed: Amount,
        /// What this payment could use.
        available: Amount,
    },
    /// An output is below this dust limit, so nodes would not relay the transaction.
    #[error("the smallest payment is {0} coins; pay more")]
    Dust(Amount),
    /// The fee rate is below this minimum, so nodes would not relay the transaction.
    #[error("the fee rate must be at least {0} atoms a byte; raise it")]
    FeeRateTooLow(u64),
    /// The fee exceeds the payment's limit, which usually means a mistyped fee rate.
    #[error(
        "the fee would be {fee} coins, above the limit of {limit}; lower the rate or raise the limit"
    )]
    FeeTooHigh {
        /// What the rate comes to.
        fee: Amount,
        /// [`crate::Payment::max_fee`].
        limit: Amount,
    },
    /// More keys must sign the transaction.
    #[error(
        "the transaction still lacks signatures; have its other signers run `pulsar wallet sign`"
    )]
    Unsigned,
    /// The journal has no such entry.
    #[error("this wallet has no unsettled transaction {0}; see `pulsar wallet history`")]
    UnknownTransaction(TxId),
    /// The transaction is past the point where this could be done.
    #[error("transaction {0} {1}")]
    TooLate(TxId, &'static str),
    /// A restore would not find coins paid to further addresses.
    #[error("{0} addresses in a row are unused, and a restore looks no further; use one of them")]
    GapLimit(u32),
    /// Amounts add up to more than can exist.
    #[error(transparent)]
    OutOfRange(#[from] OutOfRange),
    /// BIP32 gave no key, which has a chance below 2^-127.
    #[error("cannot derive a key: {0}")]
    Derivation(#[from] bitcoin::bip32::Error),
}

impl WalletError {
    /// Whether the node refused the transaction for what it is, and not for a full mempool or a
    /// wrong token.
    pub fn is_invalid_transaction(&self) -> bool {
        let is_invalid = |code| matches!(code, Code::InvalidArgument | Code::FailedPrecondition);
        matches!(self, Self::Refused(status) if is_invalid(status.code()))
    }

    /// A transaction that is past one of the limits of the node's mempool.
    pub(crate) fn unrelayable(reason: String) -> Self {
        Self::Refused(Status::out_of_range(reason))
    }
}

fn refused(status: &Status) -> &'static str {
    if status.code() == Code::OutOfRange { "would refuse" } else { "refused" }
}

fn remedy(damaged: &Path) -> &'static str {
    if damaged.ends_with(JOURNAL_FILE) {
        "move it away. The wallet finds its coins again, and forgets only what it built and has \
         not seen confirmed, so look at `pulsar wallet history` before you pay anyone again"
    } else {
        "move it away but keep it, and run `pulsar init --restore` with the wallet's words"
    }
}

impl From<Status> for WalletError {
    fn from(status: Status) -> Self {
        Self::Node(status)
    }
}
