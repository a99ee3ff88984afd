//! A swap's Bitcoin transactions and their fees. Every call blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::{Amount, FeeRate, OutPoint, TxOut};
use pulsar_host::system_time;
use pulsar_mainchain::{Payment, PaymentState, WalletError};
use secp256k1::Keypair;

use super::btc::{LABEL_PREFIX, accepted, label, path_in, pays};
use super::{Btc, Error};
use crate::escalation::{self, Climb, Progress};
use crate::htlc::{self, Htlc, SPEND_VBYTES};
use crate::observation::Path;
use crate::store::{Purpose, Record, SignedLock};
use crate::terms::{SwapId, Terms};

/// Blocks within which a swap's transactions aim to confirm.
const FEE_TARGET: u16 = 2;

/// Nothing is at risk while a lock waits, so its fee climbs only to this many times the estimate.
const LOCK_BID: u64 = 4;

/// A claim or refund never leaps to more than this many times the fee that it has climbed to.
const LEAP: u64 = 10;

/// A pending claim or refund is offered several times a minute, so a pause this long means that the
/// machine slept or that Core was out of reach.
const ABSENCE: Duration = Duration::from_secs(600);

/// When the claim or refund of a lock last reached Core's mempool, whether or not it was taken.
pub(super) struct LastOffer {
    climb: Climb,
    time: Duration,
    at_tip: bool,
}

impl Btc {
    /// Today's rate for a swap's transactions.
    pub fn fee_rate(&self) -> Result<FeeRate, Error> {
        Ok(self.core.fee_rate(FEE_TARGET, self.floor, self.cap)?)
    }

    /// Whether today's fee is within the cap, and leaves room to double within half of the lock.
    pub fn can_afford_spend(&self, sats: u64) -> Result<bool, Error> {
        let rate = self.core.fee_rate(FEE_TARGET, self.floor, FeeRate::MAX)?;
        Ok(rate <= self.cap && htlc::spend_fee(rate) <= sats / 4)
    }

    /// The fee of the lock that we would sign for `terms`, from the coins that `promised` leave.
    pub fn lock_fee(&mut self, terms: &Terms, promised: &[Terms]) -> Result<u64, Error> {
        let earlier = promised.iter().map(lock_output).collect::<Result<Vec<_>, _>>()?;
        let (lock, rate) = ([lock_output(terms)?], self.fee_rate()?);
        Ok(self
            .wallet
            .quote_after(&self.core, &earlier, &lock, rate, max_lock_fee(terms))?
            .to_sat())
    }

    /// Signs and saves the payment of our lock, without sending it.
    pub fn sign_funding(&mut self, record: &Record) -> Result<(), Error> {
        let (terms, label) = (&record.swap.terms, label(record.id()));
        let (lock, max_fee, rate) = ([lock_output(terms)?], max_lock_fee(terms), self.fee_rate()?);
        match self.wallet.pay(&self.core, &label, &lock, rate, max_fee) {
            // Fees have risen since we agreed. A slow lock may still be in time.
            Err(WalletError::InsufficientFunds { .. } | WalletError::FeeAboveLimit { .. }) => {
                self.wallet.pay(&self.core, &label, &lock, self.floor, max_fee)?
            }
            signed => signed?,
        };
        Ok(())
    }

    /// The output that each of the wallet's pending locks pays, by swap.
    pub fn pending_locks(&self) -> BTreeMap<SwapId, TxOut> {
        let lock = |payment: Payment| {
            let id = payment.label.strip_prefix(LABEL_PREFIX)?.parse().ok()?;
            let pending = payment.state == PaymentState::Pending;
            Some((id, self.lock_paid_by(payment).filter(|_| pending)?))
        };
        self.wallet.payments().filter_map(lock).collect()
    }

    /// `None` once the payment has been replaced with one to ourselves.
    fn lock_paid_by(&self, payment: Payment) -> Option<TxOut> {
        payment
            .transaction
            .output
            .into_iter()
            .next()
            .filter(|o| !self.wallet.owns(&o.script_pubkey))
    }

    /// Keeps that payment in both the wallet and the record, so that either file can be lost. Only
    /// a wallet that knows of it can take back a lock that would confirm too late.
    pub fn mirror_funding(&mut self, record: &mut Record) -> Result<(), Error> {
        let label = label(record.id());
        match (self.wallet.payment(&label), &record.signed_lock) {
            (Some(Payment { transaction, fee, .. }), _) => {
                if pays(&transaction, self.watches.of(record)?.blocks.script()) {
                    record.signed_lock = Some(SignedLock { transaction, fee });
                }
            }
            (None, Some(SignedLock { transaction, fee })) => {
                if record.bitcoin.lock_confirmations == 0 {
                    self.wallet.reinstate(&label, transaction, *fee)?;
                }
            }
            (None, None) => {}
        }
        Ok(())
    }

    /// Sends that payment.
    pub fn fund(&mut self, record: &Record) -> Result<(), Error> {
        let (terms, margin) = (&record.swap.terms, record.swap.safety.margin);
        let deadline = terms.offer.bitcoin_refund_height.saturating_sub(2 * margin);
        let progress = self.progress(record, Purpose::Fund, deadline);
        let rate = self.urgent_rate(self.fee_rate()?, progress, LOCK_BID);
        accepted(self.wallet.push(&self.core, &label(record.id()), rate, max_lock_fee(terms))?)
    }

    /// Replaces that payment with one to ourselves.
    pub fn revoke(&mut self, record: &Record) -> Result<(), Error> {
        let (offer, label) = (&record.swap.terms.offer, label(record.id()));
        let progress = self.progress(record, Purpose::Revoke, offer.bitcoin_refund_height);
        // After a rescue, the payment may know its lock better than the record does.
        let payment = self.wallet.payment(&label);
        let size = payment.as_ref().map_or(0, |payment| payment.transaction.vsize() as u64);
        let lock = payment.and_then(|payment| self.lock_paid_by(payment));
        let max_fee = lock.as_ref().map_or(Amount::from_sat(offer.sats), |lock| lock.value) / 2;
        let most = FeeRate::from_sat_per_kwu(max_fee.to_sat() * 250 / size.max(SPEND_VBYTES));
        let rate = self.urgent_rate(self.fee_rate()?, progress, u64::MAX).min(most);
        if lock.is_some() {
            self.wallet.pay(&self.core, &label, &[], rate, max_fee)?;
        }
        accepted(self.wallet.push(&self.core, &label, rate, max_fee)?)
    }

    /// Claims or refunds a lock, outbidding whatever spends it in the mempool.
    ///
    /// Past the deadline the other side can take the whole lock. A large, cheap rival that we never
    /// see can keep us out of other mempools until we pay more than it does in all, so the fee
    /// climbs beyond any cap on its rate, to half of the lock.
    pub fn spend(
        &mut self,
        record: &Record,
        path: Path,
        (lock, sats): (OutPoint, u64),
        signer: &Keypair,
    ) -> Result<(), Error> {
        let (offer, margin) = (&record.swap.terms.offer, record.swap.safety.margin);
        let (purpose, deadline) = match path {
            Path::Claim(_) => (Purpose::Claim, offer.bitcoin_refund_height),
            Path::Refund => (Purpose::Refund, offer.pulsar_refund_height.saturating_sub(margin)),
        };
        let script_pubkey = match record.payout.as_deref().filter(|_| purpose == Purpose::Claim) {
            Some(address) => self.parse_payout(address).map_err(Error::Other)?.script_pubkey(),
            None => self.wallet.address().script_pubkey(),
        };
        let htlc = Htlc::new(&record.swap.terms)?;
        let paying = |fee: u64| {
            let value = Amount::from_sat(sats.saturating_sub(fee));
            let payout = TxOut { value, script_pubkey: script_pubkey.clone() };
            htlc.spend(path, (lock, sats), payout, signer)
        };
        let ours = self.core.mempool_spender(lock)?.filter(|tx| path_in(tx, lock, record) == path);
        let paid = ours.iter().flat_map(|tx| &tx.output).map(|output| output.value.to_sat());
        let paid = ours.as_ref().map_or(0, |_| paid.fold(sats, u64::saturating_sub));

        let (ceiling, key) = (sats / 2, (record.id(), lock));
        let height = self.height_for(record.id());
        let climb = match self.offers.get(&key) {
            Some(last) => last.climb.moved_to(height, self.blocks_that_count(last)),
            None => Climb::new(htlc::spend_fee(self.floor).max(paid), ceiling, height, deadline),
        };
        let today = self.fee_rate()?;
        let rate = self.urgent_rate(today, self.progress(record, purpose, deadline), u64::MAX);
        // That rate rises with every block since the first attempt, even those that we slept through.
        let steady = climb.fee().max(htlc::spend_fee(today));
        let wanted = htlc::spend_fee(rate).clamp(steady, steady.saturating_mul(LEAP)).min(ceiling);
        let fee = self.core.required_fee(&paying(wanted)?, FeeRate::ZERO)?.to_sat().max(wanted);
        let transaction = match ours {
            // To replace our own is dear if the payee has built on it, which helps it along.
            Some(ours) if wanted <= paid || fee > ceiling.min(wanted.saturating_mul(LEAP)) => ours,
            _ => paying(fee.min(ceiling))?,
        };

        let sent = accepted(self.core.broadcast_at_any_rate(&transaction)?);
        if sent.as_ref().err().is_none_or(Error::is_outbid) {
            let at_tip = self.obstacle(0).is_none();
            self.offers.insert(key, LastOffer { climb, time: system_time(), at_tip });
        }
        sent
    }

    /// How many of the blocks since `last` can have passed that transaction over.
    fn blocks_that_count(&self, last: &LastOffer) -> u32 {
        if last.at_tip && system_time().abs_diff(last.time) < ABSENCE {
            return u32::MAX;
        }
        // A wrong clock can make Core look stale for ever, so a block that comes alone still counts.
        self.view.as_ref().is_ok_and(|view| !view.expects_blocks).into()
    }

    /// How far a transaction has come from its first attempt towards its deadline.
    fn progress(&self, record: &Record, purpose: Purpose, deadline: u32) -> Progress {
        let first = record.waiting_since.get(&purpose).and_then(|&first| u32::try_from(first).ok());
        let first = first.unwrap_or(self.height());
        Progress::new(self.height().saturating_sub(first), deadline.saturating_sub(first))
    }

    /// Climbs from today's rate to `factor` times that, within the cap.
    fn urgent_rate(&self, today: FeeRate, progress: Progress, factor: u64) -> FeeRate {
        let base = today.to_sat_per_kwu();
        let ceiling = base.saturating_mul(factor).min(self.cap.to_sat_per_kwu());
        FeeRate::from_sat_per_kwu(escalation::cubic(base, ceiling, progress))
    }
}

fn lock_output(terms: &Terms) -> Result<TxOut, Error> {
    let value = Amount::from_sat(terms.offer.sats);
    Ok(TxOut { value, script_pubkey: Htlc::new(terms)?.script() })
}

fn max_lock_fee(terms: &Terms) -> Amount {
    Amount::from_sat(terms.offer.sats / 4)
}
