//! Why an operation on a participant failed.

use std::fmt::Display;
use std::path::PathBuf;

/// Each message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operator must mend a file, a variable or an argument, as the message says.
    #[error("{0}")]
    Invalid(String),
    /// This directory is not a participant's, or has not joined a network.
    #[error(
        "{} holds no network.toml; name a participant's directory with --dir, or make one with \
         `pulsar init --network FILE`",
        .0.display()
    )]
    NoNetwork(PathBuf),
    /// A file cannot be read or written.
    #[error(transparent)]
    File(#[from] pulsar_host::FileError),
    /// Another process is using the directory, or it cannot be locked.
    #[error(transparent)]
    Lock(#[from] pulsar_host::LockError),
    /// A service refused a request, or did not stop cleanly. Its log says more.
    #[error("{0}")]
    Service(String),
    /// The node is stopped, and its database cannot be opened.
    #[error("the node does not answer, and its chain cannot be opened")]
    Chain(#[source] pulsar_node::NodeError),
    /// The seed cannot be read or unlocked.
    #[error(transparent)]
    Seed(#[from] pulsar_wallet::WalletError),
    /// The pools' keys cannot be listed.
    #[error(transparent)]
    Keys(#[from] pulsar_node::KeyError),
    /// Restored swaps cannot be read or made safe.
    #[error(transparent)]
    Swaps(#[from] pulsar_bridge::StoreError),
}

impl Error {
    /// An adapter for `map_err`, which names the file, variable or flag that has the mistake.
    pub(crate) fn at<E: Display>(place: impl Display) -> impl FnOnce(E) -> Self {
        move |mistake| Self::Invalid(format!("{place}: {mistake}"))
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;
