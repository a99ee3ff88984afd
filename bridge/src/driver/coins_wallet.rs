//! The wallet of Pulsar coins, which the bridge shares with the participant's commands.

use std::time::Duration;

use pulsar_wallet::{Wallet, WalletError};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use super::Error;

const TIMEOUT: Duration = Duration::from_secs(15);

/// Any command can hold the wallet's lock for as long as it likes, and must not hold up a swap.
pub struct SharedWallet {
    /// For the calls that take no lock.
    pub direct: Wallet,
    /// The last call, and when it is overdue.
    last: Option<(AbortHandle, Instant)>,
}

impl SharedWallet {
    pub fn new(wallet: Wallet) -> Self {
        Self { direct: wallet, last: None }
    }

    /// Gives up on a call that takes too long, and fails at once until that call has ended.
    pub async fn ask<T, F>(&mut self, call: impl FnOnce(Wallet) -> F) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, WalletError>> + Send + 'static,
    {
        let busy = || {
            Error::Other("the wallet is busy; end any `pulsar` command that is left running".into())
        };
        let now = Instant::now();
        if self.last.as_ref().is_some_and(|(call, due)| *due <= now && !call.is_finished()) {
            return Err(busy());
        }
        let call = tokio::spawn(call(self.direct.clone()));
        self.last = Some((call.abort_handle(), now + TIMEOUT));
        let joined = timeout_at(now + TIMEOUT, call).await.map_err(|_| busy())?;
        Ok(joined.map_err(|crash| Error::Other(format!("the wallet failed: {crash}")))??)
    }
}
