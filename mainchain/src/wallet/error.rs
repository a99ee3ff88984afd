//! The wallet's errors.

use bitcoin::{Amount, Txid};
use pulsar_host::FileError;

pub(super) type Result<T, E = WalletError> = std::result::Result<T, E>;

/// Why the wallet could not do something. In each case, no new transaction was handed out or sent.
#[derive(Debug, thiserror::Error)]
pub enum WalletError {
    /// Bitcoin Core gave no usable answer.
    #[error(transparent)]
    Core(#[from] crate::Error),
    /// The wallet's file cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// Wait for change to confirm, or ask for funds.
    #[error(
        "{} sats are needed, and {} are confirmed and free to spend; add funds, or wait for \
         pending payments to confirm",
        needed.to_sat(), available.to_sat()
    )]
    InsufficientFunds {
        /// The outputs and the fee.
        needed: Amount,
        /// The coins that this payment could use.
        available: Amount,
    },
    /// Wait for fees to fall, or raise the limit.
    #[error("the fee would be {} sats, above the limit of {}", fee.to_sat(), limit.to_sat())]
    FeeAboveLimit {
        /// The fee that would be needed.
        fee: Amount,
        /// What was allowed.
        limit: Amount,
    },
    /// The payment has confirmed or has lost its coins. Its state tells which.
    #[error("payment {0} is no longer pending, so it cannot be replaced")]
    NotPending(String),
    /// The request can never work, such as an output below the dust limit.
    #[error("cannot make this Bitcoin transaction: {0}")]
    Invalid(String),
}

/// Why a new transaction is not known to be in Core's mempool.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// It has not left this machine, and the wallet has dropped it.
    #[error("nothing was sent: {0}")]
    NotSent(String),
    /// The wallet keeps it, and [`Wallet::push`](crate::Wallet::push) sends it again.
    #[error(
        "transaction {txid} is saved, may have been sent, and will be sent again, so do not pay a \
         second time: {cause}"
    )]
    Uncertain {
        /// Its id.
        txid: Txid,
        /// What happened.
        cause: String,
    },
}

pub(super) fn invalid(cause: impl ToString) -> WalletError {
    WalletError::Invalid(cause.to_string())
}
