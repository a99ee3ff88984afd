//! Broadcasting payments, and what happens to those that Bitcoin Core refuses.

use std::mem::discriminant;

use bitcoin::{Amount, FeeRate};

use super::error::{Result, SendError, WalletError, invalid};
use super::{Payment, PaymentState, Refusal, Wallet};
use crate::fees::fee_at;
use crate::{Broadcast, Client, Error};

/// A refused payment is kept for this many blocks, since it may still confirm if it was relayed
/// before.
const REFUSED_BLOCKS: u32 = 6;

impl Wallet {
    /// Sends what [`Self::pay`], [`Self::sweep`] or [`Self::bump`] has just returned. If Core surely
    /// has not taken it, the wallet is put back as it was before that call.
    pub fn send(&mut self, core: &Client, payment: &Payment) -> Result<(), SendError> {
        let txid = payment.transaction.compute_txid();
        let is_first_try = self.unsent.take() == Some(txid);
        let uncertain = |cause: String| SendError::Uncertain { txid, cause };
        let refusal = |reason: &str| format!("Bitcoin Core refused the transaction: {reason}");
        let cause = match core.broadcast(&payment.transaction) {
            Ok(Broadcast::Accepted) => {
                self.refusals.remove(&payment.label);
                return Ok(());
            }
            Ok(Broadcast::FeeTooLow) => refusal("its fee is too low for now; name a higher rate"),
            Ok(Broadcast::InputsMissing) => refusal("its input is spent"),
            Ok(Broadcast::NotFinal) => refusal("its time lock has not passed"),
            Ok(Broadcast::Refused(reason)) => refusal(&reason),
            Err(error @ (Error::Rpc { .. } | Error::Unauthorized(_))) => error.to_string(),
            Err(error) => return Err(uncertain(error.to_string())),
        };
        if !is_first_try {
            // Other mempools may have it from an earlier time.
            return Err(uncertain(cause));
        }
        let mut attempts = self.store.attempts(&payment.label).to_vec();
        attempts.pop_if(|attempt| attempt.transaction.compute_txid() == txid);
        match self.store.save_payment(&payment.label, attempts) {
            Ok(()) => Err(SendError::NotSent(cause)),
            Err(error) => Err(uncertain(format!("{cause}; and {error}"))),
        }
    }

    /// Sends a pending payment, again if need be. If it pays less than `rate`, it is first replaced
    /// where `max_fee` and the funds allow. Call this once a block or so until it is confirmed.
    pub fn push(
        &mut self,
        core: &Client,
        label: &str,
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Broadcast> {
        let Some(mut payment) = self.payment(label) else {
            return Err(invalid(format!("there is no payment {label}")));
        };
        if self.is_given_up(label) {
            return Err(WalletError::NotPending(label.to_owned()));
        }
        if fee_at(rate, payment.transaction.weight()) > payment.fee {
            match self.bump(core, label, rate, max_fee) {
                Ok(replacement) => payment = replacement,
                Err(error @ WalletError::Core(_)) => return Err(error),
                Err(reason) => tracing::debug!(label, %reason, "the fee stays as it is"),
            }
        }
        let answer = core.broadcast(&payment.transaction)?;
        let earlier = self.refusals.remove(label);
        if answer != Broadcast::Accepted {
            let earlier = earlier.filter(|e| discriminant(&e.answer) == discriminant(&answer));
            let since = earlier.map_or(self.tip().height, |earlier| earlier.since);
            self.refusals.insert(label.to_owned(), Refusal { answer: answer.clone(), since });
        }
        Ok(answer)
    }

    /// Core's answer when [`Self::push`] last sent this payment, unless Core accepted it.
    pub fn refusal(&self, label: &str) -> Option<&Refusal> {
        self.refusals.get(label)
    }

    /// Gives up a pending payment that Core's relay policy has refused for six blocks, which frees
    /// its coins. Call it after [`Self::push`].
    pub fn give_up_if_refused(&mut self, core: &Client, label: &str) -> Result<()> {
        let (Some(Refusal { answer: Broadcast::Refused(_), since }), Some((attempt, state))) =
            (self.refusal(label), self.current_attempt(label))
        else {
            return Ok(());
        };
        let Some(coin) = attempt.inputs().next() else { return Ok(()) };
        // The coin must be unspent in the mempool too, because an earlier attempt may be there.
        if state == PaymentState::Pending
            && self.is_deep(since + 1, REFUSED_BLOCKS)
            && core.unspent(coin, true)?.is_some()
        {
            self.give_up(label);
            self.store.save(&mut self.bdk)?;
        }
        Ok(())
    }
}
