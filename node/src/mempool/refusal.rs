//! The reasons for which the mempool refuses a transaction or evidence.

use pulsar_consensus::{LedgerError, StorageError, Violation};

use super::policy::Policy;

/// Why the mempool refused something. Only `Invalid` shows that its sender misbehaved.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    /// It is invalid on every chain.
    #[error(transparent)]
    Invalid(Violation),
    /// It does not apply on the current tip, but may on another.
    #[error(transparent)]
    NotNow(Violation),
    /// It breaks no consensus rule that was checked, but fails this node's policy.
    #[error(transparent)]
    Policy(#[from] Policy),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl From<Violation> for Refusal {
    fn from(violation: Violation) -> Self {
        if violation.holds_on_every_chain() {
            Self::Invalid(violation)
        } else {
            Self::NotNow(violation)
        }
    }
}

impl From<LedgerError> for Refusal {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Invalid(violation) => violation.into(),
            LedgerError::UnknownRules(edition) => Policy::UnknownRules(edition).into(),
            LedgerError::Storage(error) => error.into(),
        }
    }
}

/// Whether something was accepted. Only a failure of the store is an error.
pub(super) fn accepted<T>(result: Result<T, Refusal>) -> Result<bool, StorageError> {
    match result {
        Err(Refusal::Storage(error)) => Err(error),
        other => Ok(other.is_ok()),
    }
}
