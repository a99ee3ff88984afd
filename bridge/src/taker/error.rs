//! Why a taker gets no quote, or starts no swap.

use pulsar_consensus::{Amount, Ratio};
use pulsar_mainchain::WalletError as BtcError;
use pulsar_wallet::WalletError;
use tonic::Code;

use crate::admission::AdmissionError;
use crate::chains::Error;
use crate::executor::SwapError;
use crate::quote::QuoteError;

/// Why no quote was got, or no swap was started. Nothing is locked.
#[derive(Debug, thiserror::Error)]
pub enum TakerError {
    #[error(
        "no maker is set; pass --maker KEY@HOST:PORT, or set `maker` or `makers` in the [bridge] section of \
         pulsar.toml"
    )]
    NoMaker,
    #[error("that maker is this bridge; name another")]
    OwnMaker,
    #[error("{0}")]
    Payout(String),
    #[error("cannot reach the maker at {0}; try again later")]
    Unreachable(String),
    #[error("the maker declined: {1}")]
    Declined(Code, String),
    #[error(
        "the maker runs version 0.1.0, which cannot be paid first; use a plain `swap buy`, or another maker"
    )]
    ReleasedMaker,
    #[error("only a buyer can pay first, or from an outside wallet")]
    SellerPaysFirst,
    #[error("the maker leaves too few blocks to pay in; ask for another quote")]
    NoTimeToPay,
    #[error("no maker gave a quote that we can take. {}", .0.join(". "))]
    NoOffer(Vec<String>),
    /// A new quote may succeed, in another flow or from another maker.
    #[error(transparent)]
    Retry(Box<Self>),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error("the maker quoted another swap; try another maker")]
    OtherSwap,
    #[error("the maker's price of {0} sats a coin is beyond your limit of {1}; nothing was locked")]
    BeyondLimit(Ratio, Ratio),
    #[error("the quote has expired; ask for another")]
    Expired,
    #[error(
        "this swap takes {needed} {unit} with its fee, and {free} are free to spend now; add \
         funds, swap less, or wait for pending funds and other swaps"
    )]
    LacksFunds { needed: Amount, free: Amount, unit: &'static str },
    #[error("this swap's lock cannot be paid: {0}")]
    CannotLock(Error),
    #[error(transparent)]
    Admission(#[from] AdmissionError),
    #[error(transparent)]
    Swap(#[from] SwapError),
}

impl TakerError {
    pub(super) fn cannot_lock(cause: Error) -> Self {
        match cause {
            Error::BtcWallet(BtcError::InsufficientFunds { needed, available }) => {
                let (needed, free) = (Amount(needed.to_sat()), Amount(available.to_sat()));
                Self::LacksFunds { needed, free, unit: "BTC" }
            }
            Error::Wallet(WalletError::InsufficientFunds { needed, available }) => {
                Self::LacksFunds { needed, free: available, unit: "coins" }
            }
            cause => Self::CannotLock(cause),
        }
    }

    /// A stranger's words reach the user's terminal, so they are cut short and kept to plain text.
    pub(super) fn declined(answer: tonic::Status) -> Self {
        let plain = answer.message().chars().filter(|c| c.is_ascii_graphic() || *c == ' ');
        Self::Declined(answer.code(), plain.take(200).collect())
    }

    /// Whether the maker has no room to commit its funds before we do.
    pub(super) fn is_no_room(&self) -> bool {
        matches!(self, Self::Declined(Code::Aborted, _))
    }
}
