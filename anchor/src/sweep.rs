//! Taking the anchor's funds out.

use std::collections::HashSet;

use bitcoin::{Amount, FeeRate, OutPoint};
use pulsar_mainchain::{PaymentRequest, PaymentState};
use pulsar_proto::v1::SweptFunds;
use tracing::warn;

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
        let earlier = self.wallet.payment(SWEEP);
        if earlier.is_some_and(|earlier| earlier.state != PaymentState::Pending) {
            self.wallet.forget(SWEEP)?;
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

    /// Gives up a sweep whose fate cannot be known, or a checkpoint whose coin a sweep has taken.
    pub fn review_sweep(&mut self) -> Result<(), PostError> {
        if let Some(sweep) = self.wallet.payment(SWEEP)
            && self.wallet.may_have_confirmed(SWEEP)
        {
            self.wallet.forget(SWEEP)?;
            warn!(
                "the coins of the sweep {} were spent in blocks that Bitcoin Core has pruned; check \
                 that its payee got it",
                sweep.transaction.compute_txid()
            );
        }
        let coins_of = |label| {
            let inputs =
                self.pending(label).into_iter().flat_map(|payment| payment.transaction.input);
            HashSet::<OutPoint>::from_iter(inputs.map(|input| input.previous_output))
        };
        if !coins_of(SWEEP).is_disjoint(&coins_of(CHECKPOINT)) {
            self.wallet.forget(CHECKPOINT)?;
        }
        Ok(())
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
