//! Payments: signed, saved, and replaced until one of their transactions confirms.

use std::collections::HashSet;

use bdk_wallet::coin_selection::LargestFirstCoinSelection;
use bdk_wallet::error::CreateTxError;
use bdk_wallet::{KeychainKind, LocalOutput, SignOptions, TxOrdering};
use bitcoin::absolute::LockTime;
use bitcoin::{Amount, FeeRate, OutPoint, ScriptBuf, Transaction, TxOut, Txid};

use super::store::Attempt;
use super::{Wallet, WalletError};
use crate::{Broadcast, Client};

/// What the best chain says of a payment. A reorg can take it from any state to any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PaymentState {
    /// Not in a block, and its coins are ours to spend.
    Pending,
    /// In the block at this height.
    Confirmed(u32),
    /// One of its coins was spent by something else, or is no longer confirmed.
    Unfunded,
}

/// A payment, as its confirmed transaction or else its newest.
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

impl Wallet {
    /// Signs a payment from confirmed coins, reserves them and saves it, without sending it.
    ///
    /// If `label` is known, the new transaction replaces the earlier ones: it spends all their
    /// coins, so at most one can confirm, and pays what Core asks of a replacement. A replacement
    /// with no `outputs` cancels the payment.
    pub fn pay(
        &mut self,
        core: &Client,
        label: &str,
        outputs: &[TxOut],
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Payment, WalletError> {
        if self.payment(label).is_some_and(|payment| payment.state != PaymentState::Pending) {
            return Err(WalletError::NotPending(label.to_owned()));
        }
        let total = outputs.iter().try_fold(Amount::ZERO, |sum, out| sum.checked_add(out.value));
        let Some(total) = total.filter(|&total| total <= Amount::MAX_MONEY) else {
            return Err(WalletError::Invalid("it pays more bitcoin than there is".to_owned()));
        };
        let mut attempts = self.store.payments().get(label).cloned().unwrap_or_default();
        let inputs = match attempts.last() {
            Some(last) => inputs_of(&last.transaction).collect(),
            None => Vec::from_iter(self.smallest_coin(total + max_fee.min(Amount::MAX_MONEY))),
        };
        let change = self.change_script(label);

        // The fee decides the inputs and the inputs decide the fee, so raise it until it suffices.
        let mut required = Amount::ZERO;
        let attempt = loop {
            let attempt = self.sign(&inputs, outputs, &change, required)?;
            required = core.required_fee(&attempt.transaction, rate)?;
            let fee = required.max(attempt.fee);
            if fee > max_fee.min(Amount::MAX_MONEY) {
                return Err(WalletError::FeeAboveLimit { fee, limit: max_fee });
            } else if attempt.fee >= required {
                break attempt;
            }
        };
        let payment = attempt.report(label, PaymentState::Pending);
        let txid = attempt.transaction.compute_txid();
        attempts.retain(|earlier| earlier.transaction.compute_txid() != txid);
        attempts.push(attempt);
        self.store.save(&mut self.bdk)?;
        self.store.save_payment(label, attempts)?;
        Ok(payment)
    }

    /// Sends a pending payment, again if need be. If it pays less than `rate`, it is first replaced
    /// where `max_fee` and the funds allow. Call this once a block or so until it is confirmed.
    pub fn push(
        &mut self,
        core: &Client,
        label: &str,
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Broadcast, WalletError> {
        let attempts = self.store.payments().get(label);
        let Some(last) = attempts.and_then(|attempts| attempts.last()).cloned() else {
            return Err(WalletError::Invalid(format!("there is no payment {label}")));
        };
        let mut transaction = last.transaction;
        if rate.fee_vb(transaction.vsize() as u64).is_none_or(|wanted| wanted > last.fee) {
            let outputs: Vec<_> = transaction.output.iter().take(last.outputs).cloned().collect();
            match self.pay(core, label, &outputs, rate, max_fee) {
                Ok(replacement) => transaction = replacement.transaction,
                Err(error @ (WalletError::Core(_) | WalletError::File(_))) => return Err(error),
                Err(reason) => tracing::debug!(label, %reason, "the fee stays as it is"),
            }
        }
        Ok(core.broadcast(&transaction)?)
    }

    /// Drops a payment and frees its coins. A transaction that was sent can confirm all the same,
    /// until its coins are spent otherwise.
    pub fn forget(&mut self, label: &str) -> Result<(), WalletError> {
        Ok(self.store.save_payment(label, Vec::new())?)
    }

    /// The payment with this label.
    pub fn payment(&self, label: &str) -> Option<Payment> {
        let attempts = self.store.payments().get(label)?;
        let confirmed = attempts.iter().find_map(|attempt| {
            let height = self.confirmed_at(attempt.transaction.compute_txid())?;
            Some(attempt.report(label, PaymentState::Confirmed(height)))
        });
        confirmed.or_else(|| {
            let last = attempts.last()?;
            let graph = self.bdk.tx_graph();
            let funded = inputs_of(&last.transaction)
                .all(|coin| graph.get_txout(coin).is_some() && graph.outspends(coin).is_empty());
            Some(
                last.report(
                    label,
                    if funded { PaymentState::Pending } else { PaymentState::Unfunded },
                ),
            )
        })
    }

    /// Every payment that was not forgotten, in the order of their labels.
    pub fn payments(&self) -> impl Iterator<Item = Payment> {
        self.store.payments().keys().filter_map(|label| self.payment(label))
    }

    pub(super) fn reserved_coins(&self) -> HashSet<OutPoint> {
        self.unconfirmed()
            .flat_map(|payment| Vec::from_iter(inputs_of(&payment.transaction)))
            .collect()
    }

    fn unconfirmed(&self) -> impl Iterator<Item = Payment> {
        self.payments().filter(|payment| !matches!(payment.state, PaymentState::Confirmed(_)))
    }

    fn confirmed_at(&self, txid: Txid) -> Option<u32> {
        Some(self.bdk.tx_graph().all_anchors().get(&txid)?.first()?.block_id.height)
    }

    /// One coin keeps the transaction small through every replacement, and the smallest that will
    /// do leaves the others free for payments made meanwhile.
    fn smallest_coin(&self, at_least: Amount) -> Option<OutPoint> {
        let suffices = |coin: &LocalOutput| coin.txout.value >= at_least && self.is_mature(coin);
        let coins = self.unreserved_coins().filter(suffices);
        coins.min_by_key(|coin| (coin.txout.value, coin.outpoint)).map(|coin| coin.outpoint)
    }

    /// The first unpaid change script that no other payment has taken.
    fn change_script(&mut self, label: &str) -> ScriptBuf {
        let others = self.unconfirmed().filter(|payment| payment.label != label);
        let taken: HashSet<_> = others
            .flat_map(|payment| payment.transaction.output)
            .map(|o| o.script_pubkey)
            .collect();
        let free = self
            .bdk
            .list_unused_addresses(KeychainKind::Internal)
            .map(|unused| unused.script_pubkey())
            .find(|script| !taken.contains(script));
        free.unwrap_or_else(|| self.bdk.reveal_next_address(KeychainKind::Internal).script_pubkey())
    }

    fn sign(
        &mut self,
        inputs: &[OutPoint],
        outputs: &[TxOut],
        change: &ScriptBuf,
        fee: Amount,
    ) -> Result<Attempt, WalletError> {
        let shallow = self.bdk.list_unspent().filter(|coin| !self.is_mature(coin));
        let reserved = shallow.map(|coin| coin.outpoint).chain(self.reserved_coins()).collect();
        let mut builder = self.bdk.build_tx().coin_selection(LargestFirstCoinSelection);
        builder
            .add_utxos(inputs)
            .map_err(invalid)?
            .unspendable(reserved)
            .set_recipients(outputs.iter().map(|o| (o.script_pubkey.clone(), o.value)).collect())
            .drain_to(change.clone())
            // With no fee and no value to cover, BDK would choose no input at all.
            .fee_absolute(fee.max(Amount::ONE_SAT))
            .ordering(TxOrdering::Untouched)
            // A lock at the tip's height would hold the transaction back if the tip shrank.
            .nlocktime(LockTime::ZERO);
        let mut psbt = builder.finish().map_err(|error| match error {
            CreateTxError::CoinSelection(funds) => {
                WalletError::InsufficientFunds { needed: funds.needed, available: funds.available }
            }
            CreateTxError::OutputBelowDustLimit(_) => invalid("the amount is below the dust limit"),
            other => invalid(other),
        })?;
        let signed = psbt.sign(&self.account, self.bdk.secp_ctx()).is_ok();
        if !(signed
            && self.bdk.finalize_psbt(&mut psbt, SignOptions::default()).map_err(invalid)?)
        {
            return Err(invalid("an input could not be signed"));
        }
        let fee = psbt.fee().map_err(invalid)?;
        Ok(Attempt {
            transaction: psbt.extract_tx_unchecked_fee_rate(),
            fee,
            outputs: outputs.len(),
        })
    }
}

impl Attempt {
    fn report(&self, label: &str, state: PaymentState) -> Payment {
        Payment {
            label: label.to_owned(),
            transaction: self.transaction.clone(),
            fee: self.fee,
            state,
        }
    }
}

fn inputs_of(transaction: &Transaction) -> impl Iterator<Item = OutPoint> {
    transaction.input.iter().map(|input| input.previous_output)
}

fn invalid(cause: impl ToString) -> WalletError {
    WalletError::Invalid(cause.to_string())
}
