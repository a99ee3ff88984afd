//! The owner's own payments from the BTC wallet that also funds swaps. Every call blocks.

use bitcoin::{Address, Amount, FeeRate, TxOut, Txid};
use pulsar_mainchain::{Broadcast, Client, Payment, PaymentState, Wallet};
use pulsar_proto::v1::{BitcoinTransfer, ListBitcoinTransfersResponse};

use super::error::Error;
use crate::machine::fees::FeeLimits;

/// Labels of payments whose fee follows the estimate, and of those whose fee the user chose.
const FLOATING: &str = "send/floating/";
const FIXED: &str = "send/fixed/";

const FEE_TARGET: u16 = 6;

/// 0.1 sat/vB, the least that any Core relays by default. An older one refuses less than 1.
const LEAST_RATE: FeeRate = FeeRate::from_sat_per_kwu(25);

/// No payment's fee passes this, whatever the rate and however many coins it takes.
const MAX_FEE: Amount = Amount::from_sat(1_000_000);

/// A replacement also pays for whatever the payee has built on the payment. An automatic one costs
/// no more than this many times the estimate.
const MAX_OVERBID: u64 = 3;

/// A payment this deep will not need sending again.
const SETTLED_DEPTH: u32 = 100;

/// The BTC wallet while it is locked, with what it needs to pay.
pub struct Payments<'a> {
    pub wallet: &'a mut Wallet,
    pub core: &'a Client,
    pub limits: FeeLimits,
}

impl Payments<'_> {
    /// Saves a payment of `value`, or without one of every spendable coin, and sends it. If Core's
    /// answer is lost, it is sent again with each block.
    pub fn send(
        &mut self,
        to: &Address,
        value: Option<Amount>,
        rate: Option<FeeRate>,
    ) -> Result<BitcoinTransfer, Error> {
        let kind = if rate.is_some() { FIXED } else { FLOATING };
        let label = format!("{kind}{:032x}", rand::random::<u128>());
        let rate = rate.map_or_else(|| self.estimate(), |rate| self.within_limits(rate))?;
        let script_pubkey = to.script_pubkey();
        let payment = match value {
            Some(value) => {
                self.wallet.pay(self.core, &label, &[TxOut { value, script_pubkey }], rate, MAX_FEE)
            }
            None => self.wallet.sweep(self.core, &label, &script_pubkey, rate, MAX_FEE),
        };
        self.broadcast(&payment?)
    }

    /// Replaces the payment that has, or had, the id `txid`. If Core refuses, the old one stands.
    pub fn bump(&mut self, txid: Txid, rate: Option<FeeRate>) -> Result<BitcoinTransfer, Error> {
        let label = self.bumpable(txid).map_err(|why| Error::Other(format!("{txid} {why}")))?;
        let least = self.wallet.least_bump_rate(self.core, &label)?;
        let rate = match rate {
            Some(rate) if rate >= least && least <= self.limits.cap => self.within_limits(rate)?,
            None if least <= self.limits.cap => self.estimate()?.max(least),
            _ => {
                let remedy = if least > self.limits.cap {
                    "raise max_sats_per_vbyte in the [bridge] section of pulsar.toml"
                } else {
                    "name that rate or a higher one"
                };
                let least = per_vbyte(least);
                return Err(Error::Other(format!(
                    "a replacement must pay {least} sat/vB; {remedy}"
                )));
            }
        };
        let replacement = self.wallet.bump(self.core, &label, rate, MAX_FEE)?;
        self.broadcast(&replacement)
    }

    /// Sends pending payments again, and forgets those that are deep. Call it once a block.
    pub fn resend(&mut self) -> Result<(), Error> {
        let mut outcome = Ok(());
        for Payment { label, state, transaction, .. } in Vec::from_iter(self.own_payments()) {
            match state {
                PaymentState::Pending => {
                    let floats = label.starts_with(FLOATING);
                    let rate = if floats { self.estimate()? } else { FeeRate::ZERO };
                    let due = rate.fee_vb(transaction.vsize() as u64 * MAX_OVERBID);
                    self.wallet.push(
                        self.core,
                        &label,
                        rate,
                        due.map_or(MAX_FEE, |due| due.min(MAX_FEE)),
                    )?;
                    outcome = outcome.and(self.wallet.give_up_if_refused(self.core, &label));
                }
                PaymentState::Confirmed(at) if at + SETTLED_DEPTH <= self.wallet.tip().height => {
                    outcome = outcome.and(self.wallet.forget(&label));
                }
                PaymentState::Confirmed(_) | PaymentState::Unfunded => {}
            }
        }
        // A file that cannot be written keeps no other payment from being sent.
        Ok(outcome?)
    }

    /// A sentence for each pending payment that Core keeps out of its mempool.
    pub fn warnings(&self) -> Vec<String> {
        let warning = |payment: Payment| {
            let txid = payment.transaction.compute_txid();
            match &self.wallet.refusal(&payment.label)?.answer {
                Broadcast::FeeTooLow => Some(format!(
                    "BTC payment {txid} pays too little for Bitcoin Core's mempool; wait, or run \
                     `pulsar wallet bump --btc {txid}`"
                )),
                Broadcast::Refused(reason) => Some(format!(
                    "Bitcoin Core refuses BTC payment {txid} ({reason}); if that lasts for six \
                     blocks, it is given up and its coins are free again"
                )),
                _ => None,
            }
        };
        self.own_payments_in(PaymentState::Pending).filter_map(warning).collect()
    }

    pub fn transfers(&self) -> ListBitcoinTransfersResponse {
        let confirmed = self.wallet.history().into_iter().map(|entry| BitcoinTransfer {
            txid: entry.txid.to_string(),
            height: Some(entry.height),
            net_sats: signed(entry.received) - signed(entry.spent),
            fee_sats: entry.fee.to_sat(),
        });
        let pending = self.own_payments_in(PaymentState::Pending).map(|payment| transfer(&payment));
        let not_made_again = |payment: &Payment| {
            let latest = self.wallet.payment_with(payment.transaction.compute_txid());
            latest.is_some_and(|latest| latest.label == payment.label)
        };
        let failed = self.own_payments_in(PaymentState::Unfunded).filter(not_made_again);
        ListBitcoinTransfersResponse {
            transfers: confirmed.chain(pending).collect(),
            failed: failed.map(|payment| transfer(&payment)).collect(),
            incomplete: !self.wallet.has_whole_history(),
        }
    }

    /// The label of a payment that the user may replace, or why it cannot be replaced.
    fn bumpable(&self, txid: Txid) -> Result<String, &'static str> {
        let Some(Payment { label, state, .. }) = self.wallet.payment_with(txid) else {
            return Err(
                "is no pending payment of this wallet; `pulsar wallet history --btc` lists those",
            );
        };
        match state {
            _ if !is_own(&label) => Err("belongs to a swap, and the bridge raises its fee itself"),
            PaymentState::Pending => Ok(label),
            PaymentState::Confirmed(_) => Err("is confirmed already, itself or as a replacement"),
            PaymentState::Unfunded => Err("has failed; see `pulsar wallet history --btc`"),
        }
    }

    fn broadcast(&mut self, payment: &Payment) -> Result<BitcoinTransfer, Error> {
        self.wallet.send(self.core, payment).map_err(|error| Error::Other(error.to_string()))?;
        Ok(transfer(payment))
    }

    fn estimate(&self) -> Result<FeeRate, Error> {
        Ok(self.core.fee_rate(FEE_TARGET, self.limits.floor, self.limits.cap)?)
    }

    fn within_limits(&self, rate: FeeRate) -> Result<FeeRate, Error> {
        if (LEAST_RATE..=self.limits.cap).contains(&rate) {
            return Ok(rate);
        }
        let (least, most) = (per_vbyte(LEAST_RATE), per_vbyte(self.limits.cap));
        Err(Error::Other(format!("the fee rate must be from {least} to {most} sat/vB")))
    }

    fn own_payments(&self) -> impl Iterator<Item = Payment> {
        self.wallet.payments().filter(|payment| is_own(&payment.label))
    }

    fn own_payments_in(&self, state: PaymentState) -> impl Iterator<Item = Payment> {
        self.own_payments().filter(move |payment| payment.state == state)
    }
}

fn is_own(label: &str) -> bool {
    label.starts_with(FLOATING) || label.starts_with(FIXED)
}

fn transfer(payment: &Payment) -> BitcoinTransfer {
    let sent = payment.transaction.output.first().map_or(Amount::ZERO, |output| output.value);
    BitcoinTransfer {
        txid: payment.transaction.compute_txid().to_string(),
        height: None,
        net_sats: -signed(sent + payment.fee),
        fee_sats: payment.fee.to_sat(),
    }
}

/// For display only.
fn per_vbyte(rate: FeeRate) -> f64 {
    rate.to_sat_per_kwu() as f64 / 250.0
}

fn signed(amount: Amount) -> i64 {
    amount.to_sat().cast_signed()
}
