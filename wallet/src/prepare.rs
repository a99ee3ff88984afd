//! Building a transaction from the wallet's coins, and reserving those coins in the journal.

use std::collections::BTreeMap;

use pulsar_consensus::{Amount, Destination, Lock, Output, Transaction, TransactionBody, TxId};
use pulsar_proto::relay::MAX_ANCESTORS;

use crate::builder::{FeePolicy, build};
use crate::chain::Coin;
use crate::coins::Holdings;
use crate::discovery::Discovery;
use crate::error::Result;
use crate::journal::{Entry, Journal};
use crate::sending::BELONGS_TO_A_SWAP;
use crate::status::UNKNOWN;
use crate::{PartlySignedTransaction, Payment, Signer, TxStatus, Wallet, WalletError};

impl Wallet {
    /// Builds a payment and signs it with the keys that the wallet has. Its inputs are reserved on
    /// disk, until it or a conflicting transaction confirms, or until it is
    /// [released](Self::release). Nothing is sent.
    pub async fn prepare(
        &self,
        signer: &Signer,
        payment: &Payment,
    ) -> Result<PartlySignedTransaction> {
        self.prepare_from(signer, payment, |_| true).await
    }

    /// Like [`Self::prepare`], but it spends only coins that are in a block. Such a payment can
    /// always be [cancelled](Self::cancellation), since no parent of it can drop out of a mempool.
    pub async fn prepare_confirmed(
        &self,
        signer: &Signer,
        payment: &Payment,
    ) -> Result<PartlySignedTransaction> {
        self.prepare_from(signer, payment, |coin| coin.height.is_some()).await
    }

    /// A transaction that pays the inputs of `payment`, less `fee`, back to the address of the
    /// first. Only one of the two can confirm. It is not saved, so it can be made on a full disk.
    pub async fn cancellation(
        &self,
        signer: &Signer,
        payment: &PartlySignedTransaction,
        fee: Amount,
    ) -> Result<Transaction> {
        let available = Amount::sum(payment.spent.iter().map(|output| output.value))?;
        let to = payment.spent.first().and_then(|output| output.lock.destination());
        let (Some(to), Ok(value)) = (to, available.minus(fee)) else {
            return Err(WalletError::InsufficientFunds { needed: fee, available });
        };
        let outputs = vec![Output { value, lock: Lock::Pay(to.clone()) }];
        let mut tx = PartlySignedTransaction {
            body: TransactionBody::new(payment.body.inputs.clone(), outputs, None),
            spent: payment.spent.clone(),
            owner: None,
            signatures: BTreeMap::new(),
        };
        self.sign_with(Journal::lock(&self.dir).await?.record.used, signer, &mut tx)?;
        tx.finish()
    }

    async fn prepare_from(
        &self,
        signer: &Signer,
        payment: &Payment,
        may_spend: fn(&Coin) -> bool,
    ) -> Result<PartlySignedTransaction> {
        let mut journal = Journal::lock(&self.dir).await?;
        let mut holdings = self.holdings(&mut journal, payment.from.as_ref()).await?;
        holdings.spendable.retain(may_spend);
        self.forget_final(&mut journal, &holdings.found).await?;
        let tx = self.plan(payment, &holdings).await?;
        self.sign_and_reserve(&mut journal, signer, payment, tx, holdings.found.height)
    }

    /// What [`Self::prepare`] would build if each payment were sent before the next, or why it
    /// would fail. Nothing is signed or reserved. The first payment's `from` applies to all.
    pub async fn dry_run(&self, payments: &[Payment]) -> Result<Vec<PartlySignedTransaction>> {
        let from = payments.first().and_then(|payment| payment.from.as_ref());
        let mut holdings = self.holdings(&mut Journal::lock(&self.dir).await?, from).await?;
        let mut txs = Vec::new();
        for payment in payments {
            let tx = self.plan(payment, &holdings).await?;
            let change = last_output(payment, &tx).filter(|_| payment.sweep_to.is_none());
            holdings.assume_sent(&tx, change);
            txs.push(tx);
        }
        Ok(txs)
    }

    /// Like [`Self::prepare`], for a transaction that replaces an unconfirmed one at a higher fee.
    /// It spends the same inputs, so only one of the two can confirm.
    pub async fn prepare_bump(
        &self,
        signer: &Signer,
        txid: TxId,
        fee_rate: Option<u64>,
        max_fee: Amount,
    ) -> Result<PartlySignedTransaction> {
        let too_late = |reason| Err(WalletError::TooLate(txid, reason));
        let mut journal = Journal::lock(&self.dir).await?;
        let old =
            journal.record.entry(txid).cloned().ok_or(WalletError::UnknownTransaction(txid))?;
        match self.chain.status(&journal.record, txid).await? {
            Some(TxStatus::Unsent | TxStatus::Pending) => {}
            Some(TxStatus::Confirmed(_)) => return too_late("is confirmed already"),
            None => return too_late(UNKNOWN),
            _ => return too_late("has been replaced; see `pulsar wallet history`"),
        }
        let mut inputs = journal.record.entries.iter().flat_map(|entry| &entry.tx.body.inputs);
        if inputs.any(|input| input.txid == txid) {
            return too_late("has a later one built on it, which a replacement would cancel");
        }
        if old.tx.is_swap() {
            return too_late(BELONGS_TO_A_SWAP);
        }

        let PartlySignedTransaction { body, spent, owner, .. } = old.tx.clone();
        let keys = self.key_ring(journal.record.used)?;
        let foreign = spent.iter().find(|output| keys.path_of(output).is_none());
        let from = foreign.and_then(|output| output.lock.destination().cloned());
        let holdings = self.holdings(&mut journal, from.as_ref()).await?;
        let mut outputs = body.outputs;
        let change = match old.change.and_then(|_| outputs.pop()) {
            Some(change) => change.lock,
            None => self.change_lock(from.as_ref(), &holdings.found)?,
        };
        let operation = body.operation.zip(owner);
        let sweep_to = (outputs.is_empty() && operation.is_none()).then(|| change.clone());
        let mut free = holdings.spendable;
        free.retain(|coin| coin.height.is_some() && sweep_to.is_none());
        free.retain(|coin| !body.inputs.contains(&coin.outpoint));
        let payment = Payment { outputs, operation, sweep_to, from, fee_rate, max_fee };
        let coin = |(outpoint, output)| Coin { outpoint, output, height: None, spend: None };
        let required: Vec<_> = body.inputs.into_iter().zip(spent).map(coin).collect();
        let policy = self.fee_policy(fee_rate, old.tx.fee()?, holdings.found.height).await?;
        let tx = build(&payment, &required, free, &change, policy)?;
        self.sign_and_reserve(&mut journal, signer, &payment, tx, holdings.found.height)
    }

    async fn fee_policy(
        &self,
        rate: Option<u64>,
        replaced_fee: Amount,
        height: u64,
    ) -> Result<FeePolicy> {
        let fees = self.chain.fees().await?;
        Ok(FeePolicy {
            rate: rate.unwrap_or(fees.atoms_per_byte),
            minimum_rate: fees.minimum_atoms_per_byte,
            dust: Amount(fees.dust_atoms),
            max_size: self.max_size(height),
            replaced_fee,
        })
    }

    /// Builds a payment that the node's mempool would take.
    async fn plan(
        &self,
        payment: &Payment,
        holdings: &Holdings,
    ) -> Result<PartlySignedTransaction> {
        let change = self.change_lock(payment.from.as_ref(), &holdings.found)?;
        let policy = self.fee_policy(payment.fee_rate, Amount::ZERO, holdings.found.height).await?;
        let build = |coins| build(payment, &[], coins, &change, policy);
        let usable = holdings.ancestry.usable(&holdings.spendable);
        let leaves_some = usable.len() < holdings.spendable.len();
        match build(usable) {
            built if !leaves_some => built,
            Ok(tx) if payment.sweep_to.is_none() => Ok(tx),
            _ => {
                // If it fails even with every coin, report that, because waiting would not help.
                build(holdings.spendable.clone())?;
                Err(WalletError::unrelayable(format!(
                    "it would depend on over {MAX_ANCESTORS} pending transactions; wait for a block"
                )))
            }
        }
    }

    /// Change returns to the address that is spent `from`, or else goes to the next change key.
    fn change_lock(&self, from: Option<&Destination>, found: &Discovery) -> Result<Lock> {
        let own = Destination::Key(self.account.key(found.next_change())?);
        Ok(Lock::Pay(from.cloned().unwrap_or(own)))
    }

    /// Signs a transaction and saves it in the journal, which reserves its inputs.
    fn sign_and_reserve(
        &self,
        journal: &mut Journal,
        signer: &Signer,
        payment: &Payment,
        mut tx: PartlySignedTransaction,
        height: u64,
    ) -> Result<PartlySignedTransaction> {
        self.sign_with(journal.record.used, signer, &mut tx)?;
        let txid = tx.id();
        let change = last_output(payment, &tx);
        journal.record.entries.retain(|entry| entry.txid != txid);
        journal.record.entries.push(Entry { txid, tx: tx.clone(), change, checked_at: height });
        journal.save()?;
        Ok(tx)
    }

    /// Removes the transactions that are in final blocks, to keep the journal small. The node is
    /// asked about each entry only once in every `max_reorg` blocks.
    async fn forget_final(&self, journal: &mut Journal, now: &Discovery) -> Result<()> {
        let mut kept = Vec::new();
        for mut entry in journal.record.entries.clone() {
            if entry.checked_at < now.final_height {
                entry.checked_at = now.height;
                let status = self.chain.status(&journal.record, entry.txid).await?;
                if matches!(status, Some(TxStatus::Confirmed(at)) if at <= now.final_height) {
                    continue;
                }
            }
            kept.push(entry);
        }
        journal.record.entries = kept;
        Ok(())
    }
}

/// The index of the output after the payment's own, if there is one: the change, or a sweep's
/// payee.
fn last_output(payment: &Payment, tx: &PartlySignedTransaction) -> Option<usize> {
    Some(payment.outputs.len()).filter(|&index| index < tx.body.outputs.len())
}
