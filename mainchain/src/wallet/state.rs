//! Where each payment stands, and when one that cannot confirm lets go of its coins.

use std::collections::HashSet;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use serde::{Deserialize, Serialize};

use super::draft::MAX_WEIGHT;
use super::{Wallet, WalletError};
use crate::Client;

/// A payment is given up once what made it unfunded has this many confirmations.
const GIVE_UP_DEPTH: u32 = 6;

/// What the best chain says of a payment. A reorg can take it from any state to any other, but one
/// that was given up is never pending again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PaymentState {
    /// Not in a block, and its coins are ours to spend.
    Pending,
    /// In the block at this height.
    Confirmed(u32),
    /// One of its coins was spent by something else or is no longer confirmed, or Bitcoin will not
    /// relay it. Once that is settled it is given up: its coins are free, and it is not sent again.
    Unfunded,
}

/// A payment, as its confirmed transaction or else the newest that can confirm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    /// The caller's name for it.
    pub label: String,
    /// The outputs asked for, in order, and then any change.
    pub transaction: Transaction,
    /// That transaction's fee.
    pub fee: Amount,
    /// Where it stands as of [`Wallet::tip`].
    pub state: PaymentState,
}

/// One signed attempt at a payment. It spends every input of the first attempt.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Attempt {
    pub transaction: Transaction,
    pub fee: Amount,
    /// The outputs asked for come first; one more is the change.
    pub outputs: usize,
    /// Whether its one output takes all that the fee leaves.
    #[serde(default)]
    pub sweep: bool,
}

/// What is remembered of an unfunded payment.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Failure {
    /// The first height at which it was seen to be so.
    Since(u32),
    GivenUp,
}

impl Wallet {
    /// The payment with this label.
    pub fn payment(&self, label: &str) -> Option<Payment> {
        self.standing(label).map(|(attempt, state)| attempt.report(label, state))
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
        let first = self.store.payments().get(label).and_then(|attempts| attempts.first());
        first.is_some_and(|first| first.inputs().all(|input| unseen.contains_key(&input)))
    }

    /// Drops a payment and frees its coins. A transaction that was sent can confirm all the same,
    /// until its coins are spent otherwise.
    pub fn forget(&mut self, label: &str) -> Result<(), WalletError> {
        self.refusals.remove(label);
        Ok(self.store.save_payment(label, Vec::new())?)
    }

    /// Takes up again a payment of one output that this wallet signed before its file was lost. If
    /// it cannot be saved it is kept all the same, and [`Self::sync`] reports that. A label that is
    /// known stays as it is.
    pub fn reinstate(
        &mut self,
        label: &str,
        transaction: &Transaction,
        fee: Amount,
    ) -> Result<(), WalletError> {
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

    pub(super) fn standing(&self, label: &str) -> Option<(&Attempt, PaymentState)> {
        let attempts = self.store.payments().get(label)?;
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
            if !matches!(self.standing(&label), Some((_, PaymentState::Unfunded))) {
                self.store.set_failure(&label, None);
            } else if self.is_hopeless(core, &label, noticed) {
                self.give_up(&label);
            } else {
                self.store.set_failure(&label, Some(Failure::Since(noticed)));
            }
        }
    }

    /// What stops the first attempt stops them all. A coin that a reorg took away has no rival that
    /// we would see, so its depth counts from the height at which it was `noticed` to be gone.
    fn is_hopeless(&self, core: &Client, label: &str, noticed: u32) -> bool {
        let first = self.store.payments().get(label).and_then(|attempts| attempts.first());
        first.is_some_and(|first| {
            let rival = first.inputs().filter_map(|input| self.spent_at(input)).min();
            let is_deep = |height| self.is_deep(height, self.depth.max(GIVE_UP_DEPTH));
            // A half-restored wallet lacks coins that still exist, so Core has the last word.
            let is_gone = |coin| {
                self.unspent_coin(coin).is_none() && matches!(core.unspent(coin, false), Ok(None))
            };
            !first.is_relayable()
                || rival.map_or_else(|| is_deep(noticed) && first.inputs().any(is_gone), is_deep)
        })
    }
}

impl Attempt {
    pub fn report(&self, label: &str, state: PaymentState) -> Payment {
        let (label, transaction) = (label.to_owned(), self.transaction.clone());
        Payment { label, transaction, fee: self.fee, state }
    }

    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.transaction.input.iter().map(|input| input.previous_output)
    }

    /// The first release saved transactions of any size.
    fn is_relayable(&self) -> bool {
        self.transaction.weight() <= MAX_WEIGHT
    }
}
