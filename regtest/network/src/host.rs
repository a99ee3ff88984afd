//! What this library needs from the program that calls it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, anyhow, bail};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::retry::{Retry, TIMEOUT};

/// The means to run `pulsar`, to call its services, and to be interrupted.
#[derive(Clone)]
pub struct Host {
    /// The `pulsar` program. The embedded engine is looked for beside it.
    pub exe: PathBuf,
    /// Runs the gRPC calls. The caller's thread blocks on them, so other threads must drive it.
    pub runtime: Handle,
    /// When it is cancelled, every wait ends with an error.
    pub interrupt: CancellationToken,
}

impl Host {
    /// The command `pulsar --dir DIR`. The caller's `PULSAR_*` variables are removed, except those
    /// for logging, because they would override the participant's configuration.
    pub(crate) fn pulsar(&self, dir: &Path) -> Command {
        let mut command = Command::new(&self.exe);
        for (name, _) in env::vars_os() {
            let bytes = name.as_encoded_bytes();
            if bytes.starts_with(b"PULSAR_") && !bytes.starts_with(b"PULSAR_LOG") {
                command.env_remove(name);
            }
        }
        command.arg("--dir").arg(dir).stdin(Stdio::null());
        command
    }

    pub(crate) fn retry(&self) -> Retry<'_> {
        Retry::new(&self.interrupt, TIMEOUT)
    }

    /// Blocks until a gRPC call is answered, times out or is interrupted.
    pub(crate) fn call<T>(
        &self,
        call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    ) -> Result<T> {
        let bounded = async { tokio::time::timeout(TIMEOUT, call).await };
        match self.runtime.block_on(self.interrupt.run_until_cancelled(bounded)) {
            Some(Ok(Ok(response))) => Ok(response.into_inner()),
            Some(Ok(Err(status))) => Err(anyhow!("{}", status.message())),
            Some(Err(_)) => bail!("no answer in {} s", TIMEOUT.as_secs()),
            None => bail!("interrupted"),
        }
    }
}
