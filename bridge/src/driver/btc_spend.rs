//! A swap's Bitcoin transactions and their fees. Every call blocks.

use bitcoin::{Amount, FeeRate, OutPoint, Transaction, TxOut};
use pulsar_mainchain::{Payment, WalletError};
use secp256k1::Keypair;

use super::btc::{accepted, label, path_in, pays};
use super::{Btc, Error};
use crate::escalation::{self, Progress};
use crate::htlc::{self, Htlc, SPEND_VBYTES};
use crate::observation::Path;
use crate::store::{Purpose, Record, SignedLock};
use crate::terms::Terms;

/// Blocks within which a swap's transactions aim to confirm.
const FEE_TARGET: u16 = 2;

/// Nothing is at risk while a lock waits, so its fee climbs only to this many times the estimate.
const LOCK_BID: u64 = 4;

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
        let rate = self.urgent_rate(self.progress(record, Purpose::Fund, deadline), LOCK_BID)?;
        accepted(self.wallet.push(&self.core, &label(record.id()), rate, max_lock_fee(terms))?)
    }

    /// Replaces that payment with one to ourselves.
    pub fn revoke(&mut self, record: &Record) -> Result<(), Error> {
        let (offer, label) = (&record.swap.terms.offer, label(record.id()));
        let progress = self.progress(record, Purpose::Revoke, offer.bitcoin_refund_height);
        let max_fee = Amount::from_sat(offer.sats / 2);
        let most = FeeRate::from_sat_per_kwu(max_fee.to_sat() / SPEND_VBYTES * 250);
        let rate = self.urgent_rate(progress, u64::MAX)?.min(most);
        let script = Htlc::new(&record.swap.terms)?.script();
        if self.wallet.payment(&label).is_some_and(|payment| pays(&payment.transaction, &script)) {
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
        let (ceiling, progress) = (sats / 2, self.progress(record, purpose, deadline));
        let by_rate = htlc::spend_fee(self.urgent_rate(progress, u64::MAX)?);
        let by_risk = escalation::geometric(htlc::spend_fee(self.floor), ceiling, progress);
        let wanted = by_rate.max(by_risk).min(ceiling);
        let fee = self.core.required_fee(&paying(wanted)?, FeeRate::ZERO)?.to_sat().max(wanted);

        let ours = self.core.mempool_spender(lock)?.filter(|tx| path_in(tx, lock, record) == path);
        let paid = |tx: &Transaction| {
            tx.output.iter().fold(sats, |left, output| left.saturating_sub(output.value.to_sat()))
        };
        let transaction = match ours {
            Some(ours) if wanted <= paid(&ours) || fee > ceiling => ours,
            _ => paying(fee.min(ceiling))?,
        };
        accepted(self.core.broadcast_at_any_rate(&transaction)?)
    }

    /// How far a transaction has come from its first attempt towards its deadline.
    fn progress(&self, record: &Record, purpose: Purpose, deadline: u32) -> Progress {
        let first = record.waiting_since.get(&purpose).and_then(|&first| u32::try_from(first).ok());
        let first = first.unwrap_or(self.height());
        Progress::new(self.height().saturating_sub(first), deadline.saturating_sub(first))
    }

    /// Climbs from today's rate to `factor` times that, within the cap.
    fn urgent_rate(&self, progress: Progress, factor: u64) -> Result<FeeRate, Error> {
        let base = self.fee_rate()?.to_sat_per_kwu();
        let ceiling = base.saturating_mul(factor).min(self.cap.to_sat_per_kwu());
        Ok(FeeRate::from_sat_per_kwu(escalation::cubic(base, ceiling, progress)))
    }
}

fn lock_output(terms: &Terms) -> Result<TxOut, Error> {
    let value = Amount::from_sat(terms.offer.sats);
    Ok(TxOut { value, script_pubkey: Htlc::new(terms)?.script() })
}

fn max_lock_fee(terms: &Terms) -> Amount {
    Amount::from_sat(terms.offer.sats / 4)
}
