//! Taking the anchor's funds out.

use bitcoin::{Amount, FeeRate};
use pulsar_mainchain::{PaymentRequest, PaymentState};
use pulsar_proto::v1::SweptFunds;

use crate::poster::{CHECKPOINT, PostError, Poster, per_vbyte};

const SWEEP: &str = "sweep";

/// No sweep's fee passes this, whatever the rate and however many coins it takes.
const MAX_FEE: Amount = Amount::from_sat(1_000_000);

impl Poster {
    /// Pays every confirmed coin to `payee`, in place of any pending checkpoint or sweep.
    pub fn sweep(&mut self, payee: &str, rate: Option<FeeRate>) -> Result<SweptFunds, PostError> {
        let payee = PaymentRequest::parse(payee)?;
        let script = payee.address_on(self.network)?.script_pubkey();
        if payee.amount.is_some() {
            return Err(PostError::AmountInSweep);
        } else if rate.is_some_and(|rate| rate > per_vbyte(self.config.max_fee_rate)) {
            return Err(PostError::SweepOverCap(self.config.max_fee_rate));
        }
        self.sync()?;
        let is_pending = |label| {
            self.wallet.payment(label).is_some_and(|ours| ours.state == PaymentState::Pending)
        };
        match (is_pending(SWEEP), is_pending(CHECKPOINT)) {
            (true, _) => {}
            (false, false) => self.wallet.forget(SWEEP)?,
            (false, true) => [SWEEP, CHECKPOINT].iter().try_for_each(|l| self.wallet.forget(l))?,
        }
        let rate = rate.unwrap_or(self.rate);
        let sweep = self.wallet.sweep(&self.core, SWEEP, &script, rate, MAX_FEE)?;
        self.wallet.send(&self.core, &sweep)?;
        Ok(SweptFunds {
            txid: sweep.transaction.compute_txid().to_string(),
            amount_sats: sweep.transaction.output.iter().map(|output| output.value.to_sat()).sum(),
            fee_sats: sweep.fee.to_sat(),
        })
    }

    /// Sees that a pending sweep is in Core's mempool, and says so if it cannot be.
    pub fn resend_sweep(&self) -> Option<String> {
        let sweep = self.wallet.payment(SWEEP)?;
        let txid = sweep.transaction.compute_txid();
        match sweep.state {
            PaymentState::Pending => {}
            PaymentState::Confirmed(_) => return None,
            PaymentState::Unfunded => {
                let has_funds = self.wallet.balance().spendable > Amount::ZERO;
                return has_funds.then(|| {
                    format!(
                        "the sweep {txid} has lost its coins, as to the checkpoint that it was to \
                         replace; run `pulsar anchor sweep` again"
                    )
                });
            }
        }
        let reason = match self.resend(&sweep.transaction) {
            Err(PostError::Refused(reason)) => reason,
            _ => return None,
        };
        Some(format!(
            "Bitcoin Core refuses the sweep {txid} ({reason}); `pulsar anchor sweep` replaces it"
        ))
    }
}
