//! Why the wallet could not do something.

use std::path::{Path, PathBuf};

use pulsar_consensus::{Amount, OutOfRange, TxId};
use pulsar_host::FileError;
use tonic::{Code, Status};

use crate::journal;

/// Each message names the cause and the next step.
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
    /// The node's coins are not this wallet's.
    #[error("the node is on another network, `{0}`; check network.toml")]
    OtherNetwork(String),
    /// The node did not take the transaction. The code says whether it ever could.
    /// `OUT_OF_RANGE` is the wallet's own finding that the node would not.
    #[error("the node {} the transaction: {}", refused(.0), .0.message())]
    Refused(Status),
    /// Wait for coins to confirm or unlock, or ask for more.
    #[error(
        "{needed} coins are needed, fee included, and {available} can be spent now; add funds, or see in `pulsar wallet balance` which coins are pending, locked or reserved"
    )]
    InsufficientFunds {
        /// The outputs, the deposit and the fee.
        needed: Amount,
        /// What this payment could use.
        available: Amount,
    },
    /// Nodes would not relay it.
    #[error("the smallest payment is {0} coins; pay more")]
    Dust(Amount),
    /// Nodes would not relay it.
    #[error("the fee rate must be at least {0} atoms a byte; raise it")]
    FeeRateTooLow(u64),
    /// Probably a slip of the finger.
    #[error(
        "the fee would be {fee} coins, above the limit of {limit}; lower the rate or raise the limit"
    )]
    FeeTooHigh {
        /// What the rate comes to.
        fee: Amount,
        /// [`crate::Payment::max_fee`].
        limit: Amount,
    },
    /// More keys must sign a draft.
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
    /// A transaction that is past one of the limits of the node's mempool.
    pub(crate) fn unrelayable(reason: String) -> Self {
        Self::Refused(Status::out_of_range(reason))
    }
}

fn refused(status: &Status) -> &'static str {
    if status.code() == Code::OutOfRange { "would refuse" } else { "refused" }
}

fn remedy(damaged: &Path) -> &'static str {
    if damaged.ends_with(journal::FILE) {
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
