//! Making payments: each is quoted, signed, saved, and replaced until one of its transactions
//! confirms.

use std::collections::HashSet;

use bdk_wallet::KeychainKind;
use bitcoin::{Amount, FeeRate, OutPoint, Script, ScriptBuf, TxOut};

use super::Wallet;
use super::coins::Coin;
use super::error::{Result, WalletError, invalid};
use super::funding::{self, FundedTransaction, Terms};
use super::payment::{Attempt, Payment, PaymentState};
use crate::Client;
use crate::fees::fee_at;

/// What a payment is to do.
#[derive(Clone, Copy)]
enum Order<'a> {
    Pay(&'a [TxOut]),
    Sweep(&'a Script),
}

impl Wallet {
    /// Signs a payment from confirmed coins, reserves them and saves it, without sending it.
    ///
    /// If `label` is known, the new transaction replaces the earlier ones: it spends all their
    /// coins, so at most one can confirm, and pays what Core asks of a replacement. A replacement
    /// with no `outputs` cancels the payment, and is made even if it cannot be saved.
    pub fn pay(
        &mut self,
        core: &Client,
        label: &str,
        outputs: &[TxOut],
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Payment> {
        self.sign_and_save(core, label, Order::Pay(outputs), rate, max_fee)
    }

    /// Like [`Self::pay`], for every spendable coin less the fee. A replacement takes no further
    /// coin, so its higher fee comes out of what `to` gets. A sweep to this wallet itself also
    /// takes the free coins that something spends in the mempool, and so replaces that.
    pub fn sweep(
        &mut self,
        core: &Client,
        label: &str,
        to: &Script,
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Payment> {
        self.sign_and_save(core, label, Order::Sweep(to), rate, max_fee)
    }

    /// Replaces a pending payment or sweep by the same at `rate`, without sending it.
    pub fn bump(
        &mut self,
        core: &Client,
        label: &str,
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Payment> {
        let Attempt { transaction, outputs, sweep, .. } = self.pending_attempt(label)?.clone();
        let outputs = Vec::from_iter(transaction.output.into_iter().take(outputs));
        let order = match outputs.first() {
            Some(payee) if sweep => Order::Sweep(&payee.script_pubkey),
            _ => Order::Pay(&outputs),
        };
        self.sign_and_save(core, label, order, rate, max_fee)
    }

    /// The least rate at which a pending payment can be replaced, wherever it has been relayed.
    pub fn least_bump_rate(&self, core: &Client, label: &str) -> Result<FeeRate> {
        let attempt = self.pending_attempt(label)?;
        let same = &attempt.transaction;
        let fee = core.required_fee(same, FeeRate::ZERO)?.max(attempt.fee_to_replace(same));
        let sats_per_kwu = fee.to_sat().saturating_mul(250).div_ceil(same.vsize() as u64);
        Ok(FeeRate::from_sat_per_kwu(sats_per_kwu))
    }

    /// The fee of the transaction that [`Self::pay`] would sign now under a new label. It fails
    /// wherever that would, and saves and reserves nothing.
    pub fn quote(
        &mut self,
        core: &Client,
        outputs: &[TxOut],
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Amount> {
        self.quote_after(core, &[], outputs, rate, max_fee)
    }

    /// Like [`Self::quote`], but as if each of `earlier` had first been paid by a payment of its
    /// own, whose change is not yet spendable. Each of those has a fee limit in the same proportion
    /// to its value as `max_fee` has to `outputs`.
    pub fn quote_after(
        &mut self,
        core: &Client,
        earlier: &[TxOut],
        outputs: &[TxOut],
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Amount> {
        self.store.check()?;
        let change = self.bdk.peek_address(KeychainKind::Internal, 0).script_pubkey();
        let terms = Terms { outputs, drain: &change, rate, max_fee, max_rate: self.max_rate };
        let total = u128::from(terms.total()?.to_sat()).max(1);
        let mut coins = self.spendable_coins();
        let busy = self.spent_in_mempool(core, &coins);
        for output in earlier {
            let limit = u128::from(max_fee.to_sat()) * u128::from(output.value.to_sat()) / total;
            let max_fee = Amount::from_sat(limit.try_into().unwrap_or(u64::MAX));
            let terms = Terms { outputs: std::slice::from_ref(output), max_fee, ..terms };
            let paid = avoiding(&busy, &coins, |mut spare| {
                let single = terms.take_single_coin(&mut spare)?;
                let unlimited = Terms { max_fee: Amount::MAX_MONEY, ..terms };
                unlimited.fund(Vec::from_iter(single), &spare, Amount::ZERO)
            })?;
            let taken: HashSet<_> = paid.coins.iter().map(|coin| coin.outpoint).collect();
            coins.retain(|coin| !taken.contains(&coin.outpoint));
        }
        Ok(avoiding(&busy, &coins, |coins| fund_payment(core, terms, coins))?.fee)
    }

    fn sign_and_save(
        &mut self,
        core: &Client,
        label: &str,
        order: Order,
        rate: FeeRate,
        max_fee: Amount,
    ) -> Result<Payment> {
        self.store.check()?;
        let (change_index, change) = self.change_script(label);
        let (outputs, drain, sweep) = match order {
            Order::Pay(outputs) => (outputs, change.as_script(), false),
            Order::Sweep(drain) => (&[][..], drain, true),
        };
        let is_new = self.payment(label).is_none();
        let max_rate = if is_new || sweep { self.max_rate } else { FeeRate::MAX };
        let terms = Terms { outputs, drain, rate, max_fee, max_rate };
        let coins = if sweep && self.chains_payments {
            self.mature_coins()
        } else {
            self.spendable_coins()
        };
        let funded = if is_new {
            let busy = match order {
                // A sweep to ourselves is how a lost payment is cancelled, so it avoids no coin.
                Order::Sweep(to) if self.bdk.is_mine(to.into()) => HashSet::new(),
                _ => self.spent_in_mempool(core, &coins),
            };
            avoiding(&busy, &coins, |coins| match order {
                Order::Pay(_) => fund_payment(core, terms, coins),
                Order::Sweep(_) => fund_replacing(core, terms, coins, &[], None),
            })?
        } else {
            let last = self.pending_attempt(label)?;
            let inputs = last.inputs().filter_map(|input| self.coin(input)).collect();
            let spare = if sweep { &[][..] } else { &coins };
            let hidden = hidden_in_mempool(core, last)?.then_some(last);
            fund_replacing(core, terms, inputs, spare, hidden)?
        };
        let transaction = funded.sign(&self.account, self.bdk.secp_ctx())?;
        let outputs = if sweep { 1 } else { terms.outputs.len() };
        let attempt = Attempt { transaction, fee: funded.fee, outputs, sweep };
        let payment = attempt.report(label, PaymentState::Pending);

        let mut attempts = self.store.attempts(label).to_vec();
        let txid = attempt.transaction.compute_txid();
        let is_repeat =
            attempts.extract_if(.., |old| old.transaction.compute_txid() == txid).count() > 0;
        self.unsent = (!is_repeat).then_some(txid);
        attempts.push(attempt);
        self.bdk.reveal_addresses_to(KeychainKind::Internal, change_index).for_each(drop);
        self.store.stage(&mut self.bdk);
        if outputs == 0 && !is_new {
            // A cancellation pays only us and conflicts with the saved attempts, so it is safe to
            // send even if it cannot be saved.
            self.store.keep_payment(label, attempts);
        } else {
            self.store.save_payment(label, attempts)?;
        }
        Ok(payment)
    }

    fn pending_attempt(&self, label: &str) -> Result<&Attempt> {
        match self.current_attempt(label) {
            Some((attempt, PaymentState::Pending)) => Ok(attempt),
            Some(_) => Err(WalletError::NotPending(label.to_owned())),
            None => Err(invalid(format!("there is no payment {label}"))),
        }
    }

    /// The coins that something already spends in the mempool, although we have not reserved them.
    /// The spender is a payment that was forgotten or lost with the file, or another wallet on the
    /// same seed.
    fn spent_in_mempool(&self, core: &Client, coins: &[Coin]) -> HashSet<OutPoint> {
        if self.chains_payments || coins.is_empty() {
            return HashSet::new();
        }
        let conflicts = core.evictions(&funding::spending(coins, Vec::new()));
        let inputs = conflicts.iter().flat_map(|(conflict, _)| &conflict.input);
        inputs.map(|input| input.previous_output).collect()
    }

    /// The first unpaid change script that no other payment has taken, and its index.
    fn change_script(&self, label: &str) -> (u32, ScriptBuf) {
        let script = |index| self.bdk.peek_address(KeychainKind::Internal, index).script_pubkey();
        if self.chains_payments {
            return (0, script(0));
        }
        let taken: HashSet<_> = (self.holding_coins().filter(|&(other, _)| other != label))
            .flat_map(|(_, attempts)| attempts)
            .flat_map(|attempt| &attempt.transaction.output)
            .filter_map(|output| self.bdk.derivation_of_spk(output.script_pubkey.clone()))
            .collect();
        let mut index = self.next_index(KeychainKind::Internal);
        while taken.contains(&(KeychainKind::Internal, index)) {
            index += 1;
        }
        (index, script(index))
    }
}

/// Funds a transaction without the `busy` coins, so that it replaces nothing. It falls back to all
/// the coins if the others are not enough.
fn avoiding(
    busy: &HashSet<OutPoint>,
    coins: &[Coin],
    fund: impl Fn(Vec<Coin>) -> Result<FundedTransaction>,
) -> Result<FundedTransaction> {
    match fund(coins.iter().filter(|coin| !busy.contains(&coin.outpoint)).cloned().collect()) {
        Err(WalletError::InsufficientFunds { .. }) if !busy.is_empty() => fund(coins.to_vec()),
        funded => funded,
    }
}

fn fund_payment(core: &Client, terms: Terms, mut spare: Vec<Coin>) -> Result<FundedTransaction> {
    let single = terms.take_single_coin(&mut spare)?;
    fund_replacing(core, terms, Vec::from_iter(single), &spare, None)
}

/// Funds a transaction that can replace `conflict`, and whatever spends the same coins in Core's
/// mempool. The fee and the choice of coins depend on each other, so it repeats until the fee is
/// enough.
fn fund_replacing(
    core: &Client,
    terms: Terms,
    coins: Vec<Coin>,
    spare: &[Coin],
    conflict: Option<&Attempt>,
) -> Result<FundedTransaction> {
    let mut required = Amount::ZERO;
    loop {
        let funded = terms.fund(coins.clone(), spare, required)?;
        let transaction = funded.transaction();
        let to_replace =
            conflict.map_or(Amount::ZERO, |conflict| conflict.fee_to_replace(&transaction));
        required = core.required_fee(&transaction, terms.rate)?.max(to_replace);
        terms.check_fee(required)?;
        if required > fee_at(terms.max_rate.max(terms.rate), transaction.weight()) {
            return Err(invalid(format!(
                "to replace what is pending it must pay {} sats, more than the highest fee rate \
                 allows; wait for a block, or raise that rate in pulsar.toml",
                required.to_sat()
            )));
        }
        if funded.fee >= required {
            return Ok(funded);
        }
    }
}

/// Whether something spends the attempt's coins in the mempool, but Core's calls do not reveal
/// what.
fn hidden_in_mempool(core: &Client, attempt: &Attempt) -> Result<bool> {
    let Some(coin) = attempt.inputs().next() else { return Ok(false) };
    Ok(core.evictions(&attempt.transaction).is_empty()
        && core.unspent(coin, true)?.is_none()
        && core.unspent(coin, false)?.is_some())
}
