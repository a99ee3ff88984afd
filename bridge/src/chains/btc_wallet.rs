//! The BTC wallet, which funds swaps and the owner's own payments.
//!
//! Its lock is held across calls to Core, so only those who select coins take it. Claims and
//! refunds read the [`WalletView`] that is published after every change.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::{Address, Amount, ScriptBuf, TxOut};
use parking_lot::Mutex;
use pulsar_mainchain::{BlockRef, Payment, PaymentState, Wallet, WalletError};
use tokio::task::block_in_place;

use super::bitcoind::Bitcoind;
use super::btc_payments::Payments;
use super::error::{Error, Obstacle};
use crate::htlc::Htlc;
use crate::machine::fees::max_first_fee;
use crate::machine::inventory::Coins;
use crate::poller::Poller;
use crate::terms::{SwapId, Terms};

/// Starts the wallet's label for the payment of a lock.
const LABEL_PREFIX: &str = "swap/";

pub struct BtcWallet {
    bitcoind: Arc<Bitcoind>,
    wallet: Mutex<Wallet>,
    /// A request brings the wallet to Core's tip, or some of the way there.
    pub view: Poller<WalletView>,
}

#[derive(Clone)]
pub struct WalletView {
    pub contents: Arc<Contents>,
    /// The tip that the wallet reached when it last synced, unless that failed or is unfinished.
    pub synced_to: Option<BlockRef>,
    /// Why the wallet is not at Core's tip, although Core can be read.
    pub obstacle: Option<Obstacle>,
    /// Since when the wallet has been catching up, with nothing wrong.
    pub catching_up_since: Option<Instant>,
    /// Why the owner's pending payments could not be sent again.
    pub resend_failure: Option<String>,
    /// The tip at which they were last sent.
    resent_at: Option<BlockRef>,
}

pub struct Contents {
    /// Where claims and refunds go.
    pub address: Address,
    /// The payment of each swap's lock, with the output that it locks. That is `None` once the
    /// payment has been replaced with one to ourselves.
    pub payments: BTreeMap<SwapId, (Payment, Option<TxOut>)>,
    /// The scripts that the wallet's payments go to, the owner's own included.
    pub payees: HashSet<ScriptBuf>,
    pub coins: Coins,
    /// What needs the operator.
    pub warnings: Vec<String>,
}

impl Contents {
    fn of(payments: &mut Payments) -> Arc<Self> {
        let of_swap = |payment: Payment| {
            let id = payment.label.strip_prefix(LABEL_PREFIX)?.parse().ok()?;
            let paid = payment.transaction.output.first().cloned();
            Some((id, (payment, paid.filter(|paid| !payments.wallet.owns(&paid.script_pubkey)))))
        };
        let payee =
            |payment: Payment| Some(payment.transaction.output.into_iter().next()?.script_pubkey);
        Arc::new(Self {
            payments: payments.wallet.payments().filter_map(of_swap).collect(),
            warnings: [payments.wallet.warnings(), payments.warnings()].concat(),
            payees: payments.wallet.payments().filter_map(payee).collect(),
            coins: free_coins(payments.wallet),
            address: payments.wallet.address(),
        })
    }

    /// The locks that we have signed, and that can still confirm.
    pub fn pending_locks(&self) -> impl Iterator<Item = (SwapId, &TxOut)> {
        let pending = self.payments.iter().filter(|(_, (p, _))| p.state == PaymentState::Pending);
        pending.filter_map(|(&id, (_, lock))| Some((id, lock.as_ref()?)))
    }
}

impl BtcWallet {
    pub fn new(bitcoind: Arc<Bitcoind>, wallet: Wallet) -> Self {
        let (core, limits) = (&bitcoind.client, bitcoind.limits);
        let mut wallet = wallet.outbidding_up_to(limits.cap);
        let view = Poller::new(WalletView {
            contents: Contents::of(&mut Payments { wallet: &mut wallet, core, limits }),
            synced_to: None,
            obstacle: None,
            catching_up_since: None,
            resend_failure: None,
            resent_at: None,
        });
        Self { bitcoind, wallet: Mutex::new(wallet), view }
    }

    /// Answers one request for the view. Once a block, it also sends the owner's payments again.
    pub async fn poll(&self) {
        let asked = self.view.requested().await;
        let status = self.bitcoind.view.since(asked).await.ok().map(|view| view.status);
        self.read(|payments| {
            let synced = status.map(|status| payments.wallet.sync_to(payments.core, &status));
            let obstacle = match synced {
                None | Some(Ok(true)) => None,
                Some(Ok(false)) => Some(Obstacle::passing("the BTC wallet is catching up")),
                Some(Err(WalletError::Core(error))) if error.is_scan_in_progress() => {
                    Some(Obstacle::passing(format!("the BTC wallet is waiting: {error}")))
                }
                Some(Err(error)) => {
                    Some(Obstacle::lasting(format!("cannot update the BTC wallet: {error}")))
                }
            };
            let last = self.view.latest();
            let synced_to = status.filter(|_| obstacle.is_none()).map(|status| status.info.tip);
            let catching_up = obstacle.as_ref().is_some_and(|obstacle| !obstacle.lasts);
            let since = catching_up.then(|| last.catching_up_since.unwrap_or_else(Instant::now));
            let mut resend_failure = last.resend_failure;
            let tip = status.map(|status| status.info.tip);
            if tip.is_some() && (tip != last.resent_at || resend_failure.is_some()) {
                let failure = payments.resend().err();
                resend_failure = failure.map(|e| format!("cannot send a pending BTC payment: {e}"));
            }
            let view = WalletView {
                contents: Contents::of(payments),
                synced_to,
                obstacle,
                catching_up_since: since,
                resend_failure,
                resent_at: tip.or(last.resent_at),
            };
            self.view.publish(asked, view);
        });
    }

    /// Waits for the wallet, for a call that changes none of its payments.
    pub fn read<T>(&self, call: impl FnOnce(&mut Payments) -> T) -> T {
        let Bitcoind { client: core, limits, .. } = &*self.bitcoind;
        block_in_place(|| {
            call(&mut Payments { wallet: &mut self.wallet.lock(), core, limits: *limits })
        })
    }

    /// Waits for the wallet for no longer than `wait`, and publishes what the call has changed.
    pub fn change<T>(
        &self,
        wait: Duration,
        call: impl FnOnce(&mut Payments) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Bitcoind { client: core, limits, .. } = &*self.bitcoind;
        block_in_place(|| {
            let busy = || Error::Other("the BTC wallet is busy".into());
            let wallet = &mut *self.wallet.try_lock_for(wait).ok_or_else(busy)?;
            let mut payments = Payments { wallet, core, limits: *limits };
            let result = call(&mut payments);
            let contents = Contents::of(&mut payments);
            self.view.update(|view| view.contents = contents);
            result
        })
    }

    /// The free coins, and the amounts of those `promised` locks that have yet to take theirs.
    pub fn stock(&self, promised: &[Terms]) -> (Coins, Vec<u64>) {
        self.read(|Payments { wallet, .. }| {
            let unsigned =
                promised.iter().filter(|t| wallet.payment(&label(t.offer.id())).is_none());
            (free_coins(wallet), unsigned.map(|terms| terms.offer.sats).collect())
        })
    }

    /// The fee of the lock that we would sign for `terms`, from the coins that `promised` leave.
    pub async fn lock_fee(&self, terms: &Terms, promised: &[Terms]) -> Result<u64, Error> {
        let rate = self.bitcoind.fee_rate(Instant::now()).await;
        let (lock, max_fee) = lock_payment(terms)?;
        self.read(|Payments { wallet, core, .. }| {
            // A lock that has been signed meanwhile has reserved its coins already.
            let unsigned =
                promised.iter().filter(|t| wallet.payment(&label(t.offer.id())).is_none());
            // Every lock's script has the same size.
            let output =
                |terms: &Terms| TxOut { value: Amount::from_sat(terms.offer.sats), ..lock.clone() };
            let earlier = Vec::from_iter(unsigned.map(output));
            Ok(wallet.quote_after(core, &earlier, &[lock], rate, max_fee)?.to_sat())
        })
    }
}

pub fn free_coins(wallet: &Wallet) -> Coins {
    let free = wallet.free_coins();
    let sats = |coins: Vec<Amount>| coins.into_iter().map(Amount::to_sat).collect();
    Coins { spendable: sats(free.spendable), maturing: sats(free.maturing) }
}

/// The wallet's name for the payment of a swap's lock.
pub fn label(id: SwapId) -> String {
    format!("{LABEL_PREFIX}{id}")
}

/// The output of a Bitcoin lock, and the most that its payment may cost.
pub fn lock_payment(terms: &Terms) -> Result<(TxOut, Amount), Error> {
    let (sats, script_pubkey) = (terms.offer.sats, Htlc::new(terms)?.script());
    Ok((
        TxOut { value: Amount::from_sat(sats), script_pubkey },
        Amount::from_sat(max_first_fee(sats)),
    ))
}
