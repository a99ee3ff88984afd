//! The state of each payment, and when one that cannot confirm releases its coins.

use std::collections::HashSet;

use bitcoin::{Amount, OutPoint, Transaction, Txid};

use super::Wallet;
use super::error::Result;
use super::payment::{Attempt, Failure, Payment, PaymentState};
use crate::Client;

/// An unfunded payment is given up once the conflicting spend, or the reorg that took its coin, is
/// this many blocks deep.
const GIVE_UP_DEPTH: u32 = 6;

impl Wallet {
    /// The payment with this label.
    pub fn payment(&self, label: &str) -> Option<Payment> {
        self.current_attempt(label).map(|(attempt, state)| attempt.report(label, state))
    }

    /// Every payment that was not forgotten, in the order of their labels.
    pub fn payments(&self) -> impl Iterator<Item = Payment> {
        self.store.payments().keys().filter_map(|label| self.payment(label))
    }

    /// The payment that has this transaction, even if another has replaced it since.
    pub fn payment_with(&self, txid: Txid) -> Option<Payment> {
        let is_it = |attempt: &Attempt| attempt.transaction.compute_txid() == txid;
        let having =
            self.store.payments().iter().filter(|(_, attempts)| attempts.iter().any(is_it));
        // Making a payment again after it was given up can give the very same transaction.
        self.payment(having.map(|(label, _)| label).min_by_key(|label| self.is_given_up(label))?)
    }

    /// Whether all of a payment's coins were spent in blocks that the wallet could not read. It is
    /// then [`PaymentState::Unfunded`], but may be what spent them.
    pub fn may_have_confirmed(&self, label: &str) -> bool {
        let unseen = &self.store.coverage().spent_unseen;
        let first = self.store.attempts(label).first();
        first.is_some_and(|first| first.inputs().all(|input| unseen.contains_key(&input)))
    }

    /// Drops a payment and frees its coins. A transaction that was sent can confirm all the same,
    /// until its coins are spent otherwise.
    pub fn forget(&mut self, label: &str) -> Result<()> {
        self.refusals.remove(label);
        Ok(self.store.save_payment(label, Vec::new())?)
    }

    /// Restores a payment with one output that this wallet signed before its file was lost. If it
    /// cannot be saved it is still kept in memory, and [`Self::sync`] reports the failure. If the
    /// label is already known, nothing changes.
    pub fn reinstate(&mut self, label: &str, transaction: &Transaction, fee: Amount) -> Result<()> {
        self.store.check()?;
        if self.store.payments().contains_key(label) {
            return Ok(());
        }
        let change = transaction.output.get(1).map(|change| change.script_pubkey.clone());
        if let Some((keychain, index)) = change.and_then(|s| self.bdk.derivation_of_spk(s)) {
            self.bdk.reveal_addresses_to(keychain, index).for_each(drop);
            self.store.stage(&mut self.bdk);
        }
        let attempt = Attempt { transaction: transaction.clone(), fee, outputs: 1, sweep: false };
        self.store.keep_payment(label, vec![attempt]);
        Ok(())
    }

    pub(super) fn current_attempt(&self, label: &str) -> Option<(&Attempt, PaymentState)> {
        let attempts = self.store.attempts(label);
        let confirmed = attempts.iter().find_map(|attempt| {
            let height = self.confirmed_at(attempt.transaction.compute_txid())?;
            Some((attempt, PaymentState::Confirmed(height)))
        });
        // If a coin that only a replacement added is lost, the attempt before can still confirm.
        let can_confirm = |attempt: &&Attempt| {
            !self.is_given_up(label)
                && attempt.is_relayable()
                && attempt.inputs().all(|input| self.unspent_coin(input).is_some())
        };
        confirmed
            .or_else(|| Some((attempts.iter().rfind(can_confirm)?, PaymentState::Pending)))
            .or_else(|| Some((attempts.last()?, PaymentState::Unfunded)))
    }

    pub(super) fn reserved_coins(&self) -> HashSet<OutPoint> {
        self.holding_coins().flat_map(|(_, attempts)| attempts).flat_map(Attempt::inputs).collect()
    }

    /// The payments that are neither confirmed nor given up.
    pub(super) fn holding_coins(&self) -> impl Iterator<Item = (&String, &Vec<Attempt>)> {
        let is_confirmed =
            |attempt: &Attempt| self.confirmed_at(attempt.transaction.compute_txid()).is_some();
        self.store.payments().iter().filter(move |(label, attempts)| {
            !self.is_given_up(label) && !attempts.iter().any(is_confirmed)
        })
    }

    pub(super) fn is_given_up(&self, label: &str) -> bool {
        self.store.failure(label) == Some(Failure::GivenUp)
    }

    pub(super) fn give_up(&mut self, label: &str) {
        tracing::warn!(
            label,
            "a BTC payment cannot confirm; it is given up, and its coins are free"
        );
        self.refusals.remove(label);
        self.store.set_failure(label, Some(Failure::GivenUp));
    }

    /// Notes which payments are unfunded, and gives up those that have been so for long enough.
    pub(super) fn review_payments(&mut self, core: &Client) {
        for label in Vec::from_iter(self.store.payments().keys().cloned()) {
            let noticed = match self.store.failure(&label) {
                Some(Failure::GivenUp) => continue,
                Some(Failure::Since(height)) => height,
                None => self.tip().height + 1,
            };
            if !matches!(self.current_attempt(&label), Some((_, PaymentState::Unfunded))) {
                self.store.set_failure(&label, None);
            } else if self.can_give_up(core, &label, noticed) {
                self.give_up(&label);
            } else {
                self.store.set_failure(&label, Some(Failure::Since(noticed)));
            }
        }
    }

    /// Whether an unfunded payment can be given up. Only the first attempt matters, since every
    /// later one spends its inputs too. If a reorg took a coin away, we see no conflicting spend,
    /// so the depth counts from the height at which the loss was `noticed`.
    fn can_give_up(&self, core: &Client, label: &str, noticed: u32) -> bool {
        let Some(first) = self.store.attempts(label).first() else { return false };
        let conflict = first.inputs().filter_map(|input| self.spent_at(input)).min();
        let is_deep = |height| self.is_deep(height, self.depth.max(GIVE_UP_DEPTH));
        // A partly restored wallet lacks coins that still exist, so Core must confirm the loss.
        let is_gone = |coin| {
            self.unspent_coin(coin).is_none() && matches!(core.unspent(coin, false), Ok(None))
        };
        !first.is_relayable()
            || conflict.map_or_else(|| is_deep(noticed) && first.inputs().any(is_gone), is_deep)
    }
}
