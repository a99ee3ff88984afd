//! The wallet of Pulsar coins, which the bridge shares with the owner's commands.

use std::sync::Arc;
use std::time::Duration;

use bitcoin::hashes::Hash;
use pulsar_consensus::{
    Amount, Destination, Htlc, Lock, Output, PublicKey, SecretHash, Transaction,
};
use pulsar_wallet::{PartlySignedTransaction, Payment, Signer, Wallet, WalletError};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};

use super::error::Error;
use crate::machine::fees::max_first_fee;
use crate::machine::inventory::{Coins, LockCost};
use crate::poller::Poller;
use crate::terms::{Role, Terms};

const TIMEOUT: Duration = Duration::from_secs(15);

/// Any command can hold the lock on the wallet's files for as long as it likes, so every call that
/// takes that lock has a time limit.
pub struct CoinWallet {
    /// For the calls that take no lock.
    pub direct: Wallet,
    signer: Signer,
    /// The last call, and when it is overdue. Callers take turns by this lock.
    last: Mutex<Option<(AbortHandle, Instant)>>,
    /// The tip at which a second lock of so many atoms last found too few confirmed coins. Until the
    /// next block, the swaps that wait for as much need not each read the wallet again.
    shortage: Arc<parking_lot::Mutex<Option<(String, u64)>>>,
    /// Where claims and refunds go. `None` if the wallet could not say.
    pub receive_key: Poller<Option<PublicKey>>,
}

impl CoinWallet {
    pub fn new(wallet: Wallet, signer: Signer) -> Self {
        Self {
            direct: wallet,
            signer,
            last: Mutex::default(),
            shortage: Arc::default(),
            receive_key: Poller::new(None),
        }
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
        let locks = self.unsigned(promised).await?.into_iter().chain([terms]);
        let payments = Vec::from_iter(locks.map(|terms| lock_payment(&terms, rate)));
        let ours = self.call(async move |wallet| wallet.dry_run(&payments).await).await?.pop();
        Ok(ours
            .map(|ours| ours.fee())
            .transpose()
            .map_err(WalletError::from)?
            .map_or(0, |fee| fee.0))
    }

    /// Leaves out the locks that have been signed meanwhile, and so have reserved their coins.
    pub async fn unsigned(&self, promised: Vec<Terms>) -> Result<Vec<Terms>, Error> {
        self.call(async move |wallet| {
            let mut unsigned = Vec::new();
            for terms in promised {
                if wallet.draft_paying(&pulsar_lock(&terms, terms.offer.atoms)).await?.is_none() {
                    unsigned.push(terms);
                }
            }
            Ok(unsigned)
        })
        .await
    }

    pub async fn free_coins(&self) -> Result<Coins, Error> {
        self.call(async |wallet| free_coins(&wallet).await).await
    }

    /// Signs the payment of a first lock and saves it in the wallet's journal, without sending it.
    pub async fn sign_first_lock(&self, terms: &Terms, rate: u64) -> Result<(), Error> {
        let (payment, signer) = (lock_payment(terms, rate), self.signer.clone());
        self.call(async move |wallet| wallet.prepare(&signer, &payment).await.map(drop)).await
    }

    /// The same for a second lock. That may have to be revoked, so it spends only confirmed coins.
    /// It splits off coins for the locks that are `waiting`. `tip` is the node's.
    pub async fn sign_second_lock(
        &self,
        terms: &Terms,
        rate: u64,
        waiting: Vec<u64>,
        tip: String,
    ) -> Result<(), Error> {
        let (mut payment, atoms) = (lock_payment(terms, rate), terms.offer.atoms);
        let (signer, shortage) = (self.signer.clone(), self.shortage.clone());
        let signed = self.call(async move |wallet| {
            if shortage.lock().as_ref().is_some_and(|(at, least)| *at == tip && atoms >= *least) {
                return Ok(false);
            }
            let coins = free_coins(&wallet).await?;
            let pieces = coins.pieces(atoms, &waiting, LockCost::pulsar(rate));
            if !pieces.is_empty() {
                let lock = Lock::Pay(Destination::Key(wallet.receive_key(false).await?));
                let piece = |value| Output { value: Amount(value), lock: lock.clone() };
                payment.outputs.extend(pieces.into_iter().map(piece));
            }
            match wallet.prepare_confirmed(&signer, &payment).await {
                Err(WalletError::InsufficientFunds { .. }) if !coins.maturing.is_empty() => {
                    *shortage.lock() = Some((tip, atoms));
                    Ok(false)
                }
                signed => signed.map(|_| true),
            }
        });
        signed.await?.then_some(()).ok_or(Error::AwaitsChange)
    }

    /// A transaction that takes the inputs of our lock's payment back, for `fee` atoms.
    pub async fn revocation(
        &self,
        payment: PartlySignedTransaction,
        fee: u64,
    ) -> Result<Transaction, Error> {
        let signer = self.signer.clone();
        self.call(async move |wallet| wallet.cancellation(&signer, &payment, Amount(fee)).await)
            .await
    }
}

async fn free_coins(wallet: &Wallet) -> Result<Coins, WalletError> {
    let free = wallet.free_coins().await?;
    let atoms = |coins: Vec<Amount>| coins.into_iter().map(|coin| coin.0).collect();
    Ok(Coins { spendable: atoms(free.confirmed), maturing: atoms(free.change) })
}

/// An output of `atoms` with the conditions of a swap's Pulsar lock.
pub fn pulsar_lock(terms: &Terms, atoms: u64) -> Output {
    let offer = &terms.offer;
    let htlc = Htlc {
        hash: SecretHash(offer.hash.to_byte_array()),
        claim_key: PublicKey(terms.key(Role::Buyer).serialize()),
        refund_key: PublicKey(terms.key(Role::Seller).serialize()),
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
