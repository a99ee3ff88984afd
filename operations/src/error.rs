//! Why a participant's settings cannot be used.

use std::path::PathBuf;

use crate::input::InputError;

/// Each message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The operator must mend a file, a variable or a flag.
    #[error(transparent)]
    Input(#[from] InputError),
    /// This directory is not a participant's, or has not joined a network.
    #[error(
        "{} holds no network.toml; name a participant's directory with --dir, or make one with \
         `pulsar init --network FILE`",
        .0.display()
    )]
    NoNetwork(PathBuf),
    /// The network file must be replaced.
    #[error(
        "{0}; if the file is damaged, move it away, and run `pulsar init --network FILE` with a \
         copy from another participant"
    )]
    DamagedNetwork(InputError),
}
