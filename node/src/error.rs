//! Why a node could not start, or had to stop.

use std::path::PathBuf;

use pulsar_consensus::{NetworkError, StorageError};
use pulsar_host::{FileError, LockError};
use pulsar_proto::ServeError;

/// Why a node could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// Another process has the directory.
    #[error(transparent)]
    Lock(#[from] LockError),
    /// A file could not be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// The database failed. What it had acknowledged is safe.
    #[error(transparent)]
    Storage(#[from] StorageError),
    /// The gRPC API could not be served.
    #[error(transparent)]
    Serve(#[from] ServeError),
    /// The operator's checkpoints contradict the network's, or an export's network is invalid.
    #[error(transparent)]
    Network(#[from] NetworkError),
    /// A pool's key files could not be read.
    #[error(transparent)]
    Keys(#[from] crate::KeyError),
    /// The peer-to-peer layer could not start.
    #[error("{0}")]
    Peers(String),
    /// The data is of a format that this version does not know. It has not been touched.
    #[error("{} has format {found}, and this version reads format {known}; upgrade pulsar", path.display())]
    Format {
        /// The directory or file.
        path: PathBuf,
        /// The version that it states.
        found: String,
        /// The version that this software writes.
        known: u32,
    },
    /// No node has run in the directory.
    #[error("{} holds no chain; run the node, or import one, first", .0.display())]
    NoChain(PathBuf),
    /// The node has pruned blocks that are needed, or joined from a snapshot after them.
    #[error("blocks 1 to {} are pruned on this node, which has blocks {history_from} to {height}; an export needs them all, so make it on a full node", history_from - 1)]
    Pruned {
        /// The lowest height whose block it has.
        history_from: u64,
        /// The height of its tip.
        height: u64,
    },
    /// A block or transaction was not taken.
    #[error("refused {0}")]
    Refused(String),
    /// An export is damaged. The blocks before the fault are kept.
    #[error("cannot import {}: {problem}", path.display())]
    Import {
        /// The export.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
}
