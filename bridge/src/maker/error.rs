//! Why a maker turns a taker away.

use crate::admission::AdmissionError;
use crate::chains::Error;
use crate::executor::SwapError;
use crate::machine::vetting::Refusal;
use crate::market::Declined;
use crate::quote::QuoteError;

/// Why a taker is turned away. Strangers read these, so none names a path or an address of ours.
#[derive(Debug, thiserror::Error)]
pub enum MakerError {
    #[error("{0} is missing")]
    Missing(&'static str),
    #[error(transparent)]
    Quote(#[from] QuoteError),
    #[error("the maker is on another Pulsar network")]
    OtherNetwork,
    #[error("the maker has set no price yet")]
    NoPrice,
    #[error(transparent)]
    Declined(#[from] Declined),
    /// For a taker that knows what to do about it.
    #[error("{}", Declined::NoRoom)]
    NoRoom,
    #[error("that output does not pay this swap, or is spent, or is in no block")]
    Unpaid,
    #[error("send at most {0} notices at a time")]
    TooManyNotices(usize),
    #[error("the quote has expired; ask for another")]
    Expired,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the maker lacks the funds; try a smaller amount")]
    LacksFunds,
    #[error("the maker is not ready to swap; try again later")]
    NotReady,
    #[error(transparent)]
    Swap(SwapError),
}

impl MakerError {
    /// Logs the real cause of an error that does not tell it.
    pub(super) fn hiding(self, cause: impl std::fmt::Display) -> Self {
        tracing::debug!("a taker was turned away: {cause}");
        self
    }

    /// For `GetOffer` and `TakeOffer`, which give a lack of room a status code of its own.
    pub(super) fn for_offer(self) -> Self {
        if matches!(self, Self::Declined(Declined::NoRoom)) { Self::NoRoom } else { self }
    }

    /// For a lock that could not be built.
    pub(super) fn cannot_lock(cause: Error) -> Self {
        if cause.is_outage() { Self::NotReady } else { Self::LacksFunds }.hiding(cause)
    }
}

impl From<AdmissionError> for MakerError {
    fn from(error: AdmissionError) -> Self {
        match error {
            AdmissionError::Refused(refusal) => Self::Refused(refusal),
            error => Self::NotReady.hiding(error),
        }
    }
}

impl From<SwapError> for MakerError {
    fn from(error: SwapError) -> Self {
        match error {
            SwapError::Failed(Error::Store(cause)) => Self::NotReady.hiding(cause),
            error => Self::Swap(error),
        }
    }
}
