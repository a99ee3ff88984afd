//! Errors, as gRPC statuses.

use pulsar_consensus::{LedgerError, StorageError};
use tonic::{Response, Status};

use crate::chain::ChainView;

pub(super) type Reply<T> = Result<Response<T>, Status>;

/// A caller's mistake or a fault of the store, so that `?` can be used for both.
pub(super) struct RpcError(pub Status);

impl From<Status> for RpcError {
    fn from(status: Status) -> Self {
        Self(status)
    }
}

impl From<StorageError> for RpcError {
    fn from(error: StorageError) -> Self {
        Self(Status::internal(error.to_string()))
    }
}

impl From<LedgerError> for RpcError {
    fn from(error: LedgerError) -> Self {
        Self(Status::internal(error.to_string()))
    }
}

pub(super) fn not_found(what: impl std::fmt::Display) -> RpcError {
    RpcError(Status::not_found(format!("this node does not know {what}")))
}

/// Like [`not_found`], for a look-up that pruning may have made miss.
pub(super) fn not_found_in(chain: &ChainView, what: impl std::fmt::Display) -> RpcError {
    match chain.history_from() {
        1 => not_found(what),
        from => not_found(format_args!("{what}; the blocks below {from} are pruned")),
    }
}
