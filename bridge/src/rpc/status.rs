//! The gRPC status of each of the bridge's errors. Its message is the error's own.

use tonic::{Code, Status};

use crate::admission::AdmissionError;
use crate::chains::Error;
use crate::executor::SwapError;
use crate::machine::vetting::Refusal;
use crate::maker::{MakerError, SettingsError};
use crate::quote::QuoteError;
use crate::rescue::RescueError;
use crate::taker::TakerError;

fn code_of(error: &Error) -> Code {
    match error {
        _ if error.is_outage() => Code::Unavailable,
        Error::Store(_) => Code::Internal,
        _ => Code::FailedPrecondition,
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Self::new(code_of(&error), error.to_string())
    }
}

impl From<QuoteError> for Status {
    fn from(error: QuoteError) -> Self {
        Self::invalid_argument(format!("the quote is not valid: {error}"))
    }
}

impl From<SwapError> for Status {
    fn from(error: SwapError) -> Self {
        let code = match &error {
            SwapError::NotFound(_) => Code::NotFound,
            SwapError::Exists | SwapError::IdInUse(_) => Code::AlreadyExists,
            SwapError::CannotCancel(_) | SwapError::NoRefund(_) => Code::FailedPrecondition,
            SwapError::RefundPending(..) => Code::Unavailable,
            SwapError::Failed(cause) => code_of(cause),
        };
        Self::new(code, error.to_string())
    }
}

impl From<MakerError> for Status {
    fn from(error: MakerError) -> Self {
        let code = match error {
            MakerError::Quote(cause) => return cause.into(),
            MakerError::Swap(cause) => return cause.into(),
            MakerError::Missing(_) | MakerError::TooManyNotices(_) => Code::InvalidArgument,
            MakerError::NoRoom => Code::Aborted,
            // Our own Core or node may be a block behind.
            MakerError::Unpaid => Code::NotFound,
            MakerError::Refused(Refusal::RepeatedHash) => Code::AlreadyExists,
            MakerError::LacksFunds => Code::ResourceExhausted,
            MakerError::NotReady => Code::Unavailable,
            _ => Code::FailedPrecondition,
        };
        Self::new(code, error.to_string())
    }
}

impl From<SettingsError> for Status {
    fn from(error: SettingsError) -> Self {
        let code = match error {
            SettingsError::NoMarket => Code::FailedPrecondition,
            SettingsError::Invalid(_) => Code::InvalidArgument,
            SettingsError::Store(_) => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

impl From<TakerError> for Status {
    fn from(error: TakerError) -> Self {
        use AdmissionError::{Failed, NotReady, Refused};
        let code = match error {
            TakerError::Quote(cause) => return cause.into(),
            TakerError::Swap(cause) => return cause.into(),
            TakerError::Payout(_) | TakerError::SellerPaysFirst => Code::InvalidArgument,
            TakerError::Retry(_) => Code::Aborted,
            TakerError::Unreachable(_) | TakerError::Admission(NotReady(_)) => Code::Unavailable,
            TakerError::Admission(Refused(Refusal::RepeatedHash)) => Code::AlreadyExists,
            TakerError::CannotLock(ref cause) | TakerError::Admission(Failed(ref cause)) => {
                code_of(cause)
            }
            _ => Code::FailedPrecondition,
        };
        Self::new(code, error.to_string())
    }
}

impl From<RescueError> for Status {
    fn from(error: RescueError) -> Self {
        let code = match error {
            RescueError::Swap(cause) => return cause.into(),
            RescueError::Failed(ref cause) => code_of(cause),
            RescueError::Unreadable(_) => Code::InvalidArgument,
            RescueError::CoreIsBehind | RescueError::NodeIsAway(_) => Code::Unavailable,
            _ => Code::FailedPrecondition,
        };
        Self::new(code, error.to_string())
    }
}
