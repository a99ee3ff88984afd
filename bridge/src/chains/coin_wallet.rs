//! The wallet of Pulsar coins, which the bridge shares with the owner's commands.

use std::time::Duration;

use bitcoin::hashes::Hash;
use pulsar_consensus::{Amount, Htlc, Lock, Output, PublicKey, SecretHash};
use pulsar_wallet::{Payment, Signer, Wallet, WalletError};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use super::error::Error;
use crate::machine::fees::max_first_fee;
use crate::poller::Poller;
use crate::terms::Terms;

const TIMEOUT: Duration = Duration::from_secs(15);

/// Any command can hold the lock on the wallet's files for as long as it likes, so every call that
/// takes that lock has a time limit.
pub struct CoinWallet {
    /// For the calls that take no lock.
    pub direct: Wallet,
    signer: Signer,
    /// The last call, and when it is overdue. Callers take turns by this lock.
    last: Mutex<Option<(AbortHandle, Instant)>>,
    /// Where claims and refunds go. `None` if the wallet could not say.
    pub receive_key: Poller<Option<PublicKey>>,
}

impl CoinWallet {
    pub fn new(wallet: Wallet, signer: Signer) -> Self {
        Self { direct: wallet, signer, last: Mutex::default(), receive_key: Poller::new(None) }
    }

    /// Answers one request for the receiving key.
    pub async fn poll(&self) {
        let asked = self.receive_key.requested().await;
        let key = self.call(async |wallet| wallet.receive_key(false).await).await;
        self.receive_key.publish(asked, key.ok());
    }

    /// Gives up on a call that takes too long, and fails at once until that call has ended.
    pub async fn call<T, F>(&self, call: impl FnOnce(Wallet) -> F) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, WalletError>> + Send + 'static,
    {
        let busy = || {
            Error::Other("the wallet is busy; end any `pulsar` command that is left running".into())
        };
        let mut last = self.last.lock().await;
        let now = Instant::now();
        if last.as_ref().is_some_and(|(call, due)| *due <= now && !call.is_finished()) {
            return Err(busy());
        }
        let call = tokio::spawn(call(self.direct.clone()));
        *last = Some((call.abort_handle(), now + TIMEOUT));
        let joined = timeout_at(now + TIMEOUT, call).await.map_err(|_| busy())?;
        Ok(joined.map_err(|crash| Error::Other(format!("the wallet failed: {crash}")))??)
    }

    /// The fee of the lock that we would sign for `terms`, from the coins that `promised` leave.
    pub async fn lock_fee(
        &self,
        terms: Terms,
        promised: Vec<Terms>,
        rate: u64,
    ) -> Result<u64, Error> {
        self.call(async move |wallet| {
            let mut payments = Vec::new();
            for terms in promised {
                // A lock that has been signed meanwhile has reserved its coins already.
                if wallet.draft_paying(&pulsar_lock(&terms, terms.offer.atoms)).await?.is_none() {
                    payments.push(lock_payment(&terms, rate));
                }
            }
            payments.push(lock_payment(&terms, rate));
            let ours = wallet.dry_run(&payments).await?.pop();
            Ok(ours.map(|ours| ours.fee()).transpose()?.map_or(0, |fee| fee.0))
        })
        .await
    }

    /// Signs the payment of our lock and saves it in the wallet's journal, without sending it.
    pub async fn sign_lock(&self, terms: &Terms, rate: u64) -> Result<(), Error> {
        let (payment, signer) = (lock_payment(terms, rate), self.signer.clone());
        self.call(async move |wallet| wallet.prepare(&signer, &payment).await.map(drop)).await
    }
}

/// An output of `atoms` with the conditions of a swap's Pulsar lock.
pub fn pulsar_lock(Terms { offer, buyer }: &Terms, atoms: u64) -> Output {
    let htlc = Htlc {
        hash: SecretHash(offer.hash.to_byte_array()),
        claim_key: PublicKey(buyer.serialize()),
        refund_key: PublicKey(offer.seller.serialize()),
        refund_height: offer.pulsar_refund_height,
        grace: offer.grace,
    };
    Output { value: Amount(atoms), lock: Lock::Htlc(htlc) }
}

fn lock_payment(terms: &Terms, rate: u64) -> Payment {
    Payment {
        fee_rate: Some(rate),
        max_fee: Amount(max_first_fee(terms.offer.atoms)),
        ..Payment::new(vec![pulsar_lock(terms, terms.offer.atoms)])
    }
}
