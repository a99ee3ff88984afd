//! The participant's own use of the BTC wallet that swaps also draw on. Every call blocks.

use bitcoin::{Address, Amount, FeeRate, TxOut};
use pulsar_mainchain::{Balance, Broadcast, Payment, PaymentState};
use pulsar_proto::v1::BitcoinTransfer;

use super::btc::accepted;
use super::{Btc, Error};

/// Labels of payments whose fee follows the estimate, and of those whose fee the user chose.
const FLOATING: &str = "send/floating/";
const FIXED: &str = "send/fixed/";

const FEE_TARGET: u16 = 6;

/// No payment's fee passes this, whatever the rate and however many coins it takes.
const MAX_FEE: Amount = Amount::from_sat(1_000_000);

/// A payment this deep will not need sending again.
const SETTLED_DEPTH: u32 = 100;

impl Btc {
    pub fn address(&mut self) -> Address {
        self.wallet.address()
    }

    pub fn balance(&self) -> Balance {
        self.wallet.balance()
    }

    /// Saves a payment and sends it. If Core's answer is lost, it is sent again with each block.
    pub fn send(
        &mut self,
        to: &Address,
        value: Amount,
        rate: Option<FeeRate>,
    ) -> Result<BitcoinTransfer, Error> {
        if rate.is_some_and(|rate| rate < FeeRate::BROADCAST_MIN || rate > self.cap) {
            let most = self.cap.to_sat_per_vb_floor();
            return Err(Error::Other(format!("the fee rate must be from 1 to {most} sat/vB")));
        }
        let kind = if rate.is_some() { FIXED } else { FLOATING };
        let label = format!("{kind}{:032x}", rand::random::<u128>());
        let rate = rate.map_or_else(|| self.core.fee_rate(FEE_TARGET, self.floor, self.cap), Ok)?;
        let output = TxOut { value, script_pubkey: to.script_pubkey() };
        let payment = self.wallet.pay(&self.core, &label, &[output], rate, MAX_FEE)?;
        match self.core.broadcast(&payment.transaction) {
            Ok(Broadcast::Accepted) => {}
            Ok(refusal) => {
                self.wallet.forget(&label)?;
                accepted(refusal)?;
            }
            Err(error) => tracing::warn!("a payment is saved, and may not have been sent: {error}"),
        }
        Ok(pending_transfer(&payment))
    }

    /// Sends pending payments again, and lets go of settled ones. Call it once a block.
    pub fn push_payments(&mut self) -> Result<(), Error> {
        for Payment { label, state, .. } in Vec::from_iter(self.own_payments()) {
            match state {
                PaymentState::Pending => {
                    let rate = if label.starts_with(FLOATING) {
                        self.core.fee_rate(FEE_TARGET, self.floor, self.cap)?
                    } else {
                        FeeRate::ZERO
                    };
                    self.wallet.push(&self.core, &label, rate, MAX_FEE)?;
                }
                PaymentState::Confirmed(at) if at + SETTLED_DEPTH <= self.height() => {
                    self.wallet.forget(&label)?;
                }
                PaymentState::Confirmed(_) | PaymentState::Unfunded => {}
            }
        }
        Ok(())
    }

    pub fn transfers(&self) -> Vec<BitcoinTransfer> {
        let confirmed = self.wallet.history().into_iter().map(|entry| BitcoinTransfer {
            txid: entry.txid.to_string(),
            height: Some(entry.height),
            net_sats: signed(entry.received) - signed(entry.spent),
            fee_sats: entry.fee.to_sat(),
        });
        let pending = self.own_payments().filter(|payment| payment.state == PaymentState::Pending);
        confirmed.chain(pending.map(|payment| pending_transfer(&payment))).collect()
    }

    fn own_payments(&self) -> impl Iterator<Item = Payment> {
        let own = |label: &str| label.starts_with(FLOATING) || label.starts_with(FIXED);
        self.wallet.payments().filter(move |payment| own(&payment.label))
    }
}

fn pending_transfer(payment: &Payment) -> BitcoinTransfer {
    let sent = payment.transaction.output.first().map_or(Amount::ZERO, |output| output.value);
    BitcoinTransfer {
        txid: payment.transaction.compute_txid().to_string(),
        height: None,
        net_sats: -signed(sent + payment.fee),
        fee_sats: payment.fee.to_sat(),
    }
}

fn signed(amount: Amount) -> i64 {
    amount.to_sat().cast_signed()
}
