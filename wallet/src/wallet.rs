//! A wallet, and the life of its transactions.

use std::path::{Path, PathBuf};

use pulsar_consensus::{Amount, Destination, Lock, Network, Output, PublicKey, Transaction, TxId};
use pulsar_proto::Target;
use pulsar_proto::relay::{MAX_ANCESTORS, max_transaction_size};

use crate::builder::{Pricing, build};
use crate::chain::{Chain, Coin};
use crate::coins::Holdings;
use crate::discovery::Discovery;
use crate::journal::{Entry, Journal, Used};
use crate::keys::{Branch, GAP_LIMIT, KeyPath};
use crate::{
    Account, Balance, PartlySignedTransaction, Payment, SeedFile, Signer, Stake, TxStatus,
    WalletError,
};

/// How many keys of each branch a signer with no node looks through for an input's.
const OFFLINE_SEARCH: u32 = 5_000;

/// The Pulsar coins of one seed. It holds no secret: what signs takes a [`Signer`].
#[derive(Clone)]
pub struct Wallet {
    pub(crate) dir: PathBuf,
    pub(crate) network: Network,
    pub(crate) account: Account,
    pub(crate) chain: Chain,
}

impl Wallet {
    /// Opens a wallet's directory. The node need not be running yet. Call it inside a tokio runtime.
    pub fn open(dir: &Path, network: Network, node: &Target) -> Result<Self, WalletError> {
        let account = SeedFile::open(dir)?.account();
        Ok(Self { dir: dir.into(), network, account, chain: Chain(node.node()?) })
    }

    /// Its public keys.
    pub fn account(&self) -> Account {
        self.account
    }

    /// The key to be paid at. It stays the same until a payment to it confirms, or `fresh` asks for
    /// the next. Without a node it goes by what the wallet last saw.
    pub async fn receive_key(&self, fresh: bool) -> Result<PublicKey, WalletError> {
        let mut journal = Journal::lock(&self.dir).await?;
        let unpaid = match self.discover(&mut journal).await {
            Ok(found) => found.reached.receive,
            Err(WalletError::Node(_) | WalletError::OtherNetwork(_)) => {
                self.last_search(&mut journal.record)?.reached.receive
            }
            Err(error) => return Err(error),
        };
        let mut index = unpaid.max(journal.record.issued.saturating_add(fresh.into()));
        if index - unpaid >= GAP_LIMIT {
            if fresh {
                return Err(WalletError::GapLimit(GAP_LIMIT));
            }
            // The payments that led up to the last address are no longer on the chain.
            index = unpaid;
        }
        journal.record.issued = journal.record.issued.max(index);
        // Only a fresh key depends on being remembered.
        journal.save().or_else(|error| if fresh { Err(error) } else { Ok(()) })?;
        self.account.key(KeyPath { branch: Branch::Receive, index })
    }

    /// The wallet's coins, or those of one address.
    pub async fn balance(&self, of: Option<&Destination>) -> Result<Balance, WalletError> {
        Ok(self.holdings(&mut Journal::lock(&self.dir).await?, of).await?.balance)
    }

    /// The wallet's pools, delegations and cooling stake, or those of one address.
    pub async fn stake(&self, of: Option<&Destination>) -> Result<Stake, WalletError> {
        let addresses = match of {
            Some(of) => vec![self.network.address(of)],
            None => {
                let found = self.discover(&mut Journal::lock(&self.dir).await?).await?;
                self.addresses(&found.keys, |_| true)
            }
        };
        Ok(self.chain.stake(&addresses).await?)
    }

    /// Builds a payment and signs it with the keys that the wallet has. Its inputs are reserved on
    /// disk, until it confirms, loses to a rival or is [released](Self::release). Nothing is sent.
    pub async fn prepare(
        &self,
        signer: &Signer,
        payment: &Payment,
    ) -> Result<PartlySignedTransaction, WalletError> {
        let mut journal = Journal::lock(&self.dir).await?;
        let holdings = self.holdings(&mut journal, payment.from.as_ref()).await?;
        self.forget_final(&mut journal, &holdings.found).await?;
        let draft = self.plan(payment, &holdings).await?;
        self.record(&mut journal, signer, payment, draft, holdings.found.height)
    }

    /// The fee of the transaction that [`Self::prepare`] would build now. Nothing is reserved.
    pub async fn quote(&self, payment: &Payment) -> Result<Amount, WalletError> {
        let drafts = self.dry_run(std::slice::from_ref(payment)).await?;
        Ok(drafts.first().map_or(Ok(Amount::ZERO), PartlySignedTransaction::fee)?)
    }

    /// What [`Self::prepare`] would build if each payment were sent before the next, or why it
    /// would fail. Nothing is signed or reserved. All spend the coins that the first one names.
    pub async fn dry_run(
        &self,
        payments: &[Payment],
    ) -> Result<Vec<PartlySignedTransaction>, WalletError> {
        let from = payments.first().and_then(|payment| payment.from.as_ref());
        let mut holdings = self.holdings(&mut Journal::lock(&self.dir).await?, from).await?;
        let mut drafts = Vec::new();
        for payment in payments {
            let draft = self.plan(payment, &holdings).await?;
            let change = last_output(payment, &draft).filter(|_| payment.sweep_to.is_none());
            holdings.assume_sent(&draft, change);
            drafts.push(draft);
        }
        Ok(drafts)
    }

    /// Like [`Self::prepare`], for a transaction that replaces an unconfirmed one at a higher fee.
    /// It spends the same inputs, so only one of the two can confirm.
    pub async fn prepare_bump(
        &self,
        signer: &Signer,
        txid: TxId,
        fee_rate: Option<u64>,
        max_fee: Amount,
    ) -> Result<PartlySignedTransaction, WalletError> {
        let too_late = |reason| Err(WalletError::TooLate(txid, reason));
        let mut journal = Journal::lock(&self.dir).await?;
        let old =
            journal.record.entry(txid).cloned().ok_or(WalletError::UnknownTransaction(txid))?;
        match self.chain.status(&journal.record, txid).await? {
            TxStatus::Unsent | TxStatus::Pending => {}
            TxStatus::Confirmed(_) => return too_late("is confirmed already"),
            _ => return too_late("has been replaced; see `pulsar wallet history`"),
        }
        let mut inputs = journal.record.entries.iter().flat_map(|entry| &entry.draft.body.inputs);
        if inputs.any(|input| input.txid == txid) {
            return too_late("has a later one built on it, which a replacement would cancel");
        }
        if old.draft.is_swap() {
            return too_late("belongs to a swap; leave it to the bridge");
        }

        let PartlySignedTransaction { body, spent, owner, .. } = old.draft.clone();
        let keys = self.key_ring(journal.record.used.paths())?;
        let foreign = spent.iter().find(|output| keys.path_of(output).is_none());
        let from = foreign.and_then(|output| output.lock.destination().cloned());
        let holdings = self.holdings(&mut journal, from.as_ref()).await?;
        let mut outputs = body.outputs;
        let change = match (old.change.and_then(|_| outputs.pop()), &from) {
            (Some(change), _) => change.lock,
            (None, Some(address)) => Lock::Pay(address.clone()),
            (None, None) => self.change_lock(&holdings.found)?,
        };
        let operation = body.operation.zip(owner);
        let sweep_to = (outputs.is_empty() && operation.is_none()).then(|| change.clone());
        let mut free = holdings.spendable;
        free.retain(|coin| coin.height.is_some() && sweep_to.is_none());
        free.retain(|coin| !body.inputs.contains(&coin.outpoint));
        let payment = Payment { outputs, operation, sweep_to, from, fee_rate, max_fee };
        let coin = |(outpoint, output)| Coin { outpoint, output, height: None, spend: None };
        let required: Vec<_> = body.inputs.into_iter().zip(spent).map(coin).collect();
        let pricing = self.pricing(fee_rate, old.draft.fee()?, holdings.found.height).await?;
        let draft = build(&payment, &required, free, &change, pricing)?;
        self.record(&mut journal, signer, &payment, draft, holdings.found.height)
    }

    /// Adds the signatures that a draft awaits from this wallet, and counts them. Needs no node.
    pub async fn sign(
        &self,
        signer: &Signer,
        draft: &mut PartlySignedTransaction,
    ) -> Result<usize, WalletError> {
        let used = Journal::lock(&self.dir).await?.record.used;
        let signed = self.sign_with(used, signer, draft)?;
        // A wallet restored on a machine with no node cannot know how many keys it has used.
        let awaited = draft.awaited_keys();
        let is_awaited = |output: &Output| matches!(output.lock.destination(), Some(Destination::Key(key)) if awaited.contains(key));
        if signed > 0 || !draft.spent.iter().any(is_awaited) {
            return Ok(signed);
        }
        self.sign_with(Used { receive: OFFLINE_SEARCH, change: OFFLINE_SEARCH }, signer, draft)
    }

    /// For each output, whether it pays this wallet alone. Needs no node.
    pub async fn owns(&self, outputs: &[Output]) -> Result<Vec<bool>, WalletError> {
        let keys = self.key_ring(Journal::lock(&self.dir).await?.record.used.paths())?;
        Ok(outputs.iter().map(|output| keys.path_of(output).is_some()).collect())
    }

    /// Hands a transaction to the node. Doing so again is harmless.
    pub async fn submit(&self, transaction: &Transaction) -> Result<(), WalletError> {
        self.chain.submit(transaction).await
    }

    /// What has become of a transaction. Rivals are seen only for those that this wallet prepared.
    pub async fn status(&self, txid: TxId) -> Result<TxStatus, WalletError> {
        let record = Journal::lock(&self.dir).await?.record.clone();
        Ok(self.chain.status(&record, txid).await?)
    }

    /// A transaction that this wallet prepared, and that is not final yet.
    pub async fn draft(&self, txid: TxId) -> Result<PartlySignedTransaction, WalletError> {
        let journal = Journal::lock(&self.dir).await?;
        let draft = journal.record.entry(txid).map(|entry| entry.draft.clone());
        draft.ok_or(WalletError::UnknownTransaction(txid))
    }

    /// The transaction with this output that the wallet prepared, if it is not final yet.
    pub async fn draft_paying(
        &self,
        output: &pulsar_consensus::Output,
    ) -> Result<Option<PartlySignedTransaction>, WalletError> {
        let journal = Journal::lock(&self.dir).await?;
        let mut drafts = journal.record.entries.iter().map(|entry| &entry.draft);
        Ok(drafts.find(|draft| draft.body.outputs.contains(output)).cloned())
    }

    /// Forgets a transaction and frees its inputs. A copy that has left the wallet can still confirm.
    pub async fn release(&self, txid: TxId) -> Result<(), WalletError> {
        let mut journal = Journal::lock(&self.dir).await?;
        journal.record.entries.retain(|entry| entry.txid != txid);
        Ok(journal.save()?)
    }

    async fn pricing(
        &self,
        rate: Option<u64>,
        replaced_fee: Amount,
        height: u64,
    ) -> Result<Pricing, WalletError> {
        let fees = self.chain.fees(1).await?;
        Ok(Pricing {
            rate: rate.unwrap_or(fees.atoms_per_byte),
            minimum_rate: fees.minimum_atoms_per_byte,
            dust: Amount(fees.dust_atoms),
            max_size: self.max_size(height),
            replaced_fee,
        })
    }

    /// The largest transaction that nodes relay for the block after `height`.
    pub(crate) fn max_size(&self, height: u64) -> u64 {
        max_transaction_size(self.network.rules_at(height.saturating_add(1)).block_size) as u64
    }

    /// Builds a payment that the node's mempool would take.
    async fn plan(
        &self,
        payment: &Payment,
        holdings: &Holdings,
    ) -> Result<PartlySignedTransaction, WalletError> {
        let change = match &payment.from {
            Some(address) => Lock::Pay(address.clone()),
            None => self.change_lock(&holdings.found)?,
        };
        let pricing = self.pricing(payment.fee_rate, Amount::ZERO, holdings.found.height).await?;
        let build = |coins| build(payment, &[], coins, &change, pricing);
        let usable = holdings.ancestry.usable(&holdings.spendable);
        let leaves_some = usable.len() < holdings.spendable.len();
        match build(usable) {
            built if !leaves_some => built,
            Ok(draft) if payment.sweep_to.is_none() => Ok(draft),
            _ => {
                // Any other obstacle would still be there after the wait.
                build(holdings.spendable.clone())?;
                Err(WalletError::unrelayable(format!(
                    "it would depend on over {MAX_ANCESTORS} pending transactions; wait for a block"
                )))
            }
        }
    }

    fn change_lock(&self, found: &Discovery) -> Result<Lock, WalletError> {
        Ok(Lock::Pay(Destination::Key(self.account.key(found.next_change())?)))
    }

    fn record(
        &self,
        journal: &mut Journal,
        signer: &Signer,
        payment: &Payment,
        mut draft: PartlySignedTransaction,
        height: u64,
    ) -> Result<PartlySignedTransaction, WalletError> {
        self.sign_with(journal.record.used, signer, &mut draft)?;
        let txid = draft.id();
        let change = last_output(payment, &draft);
        journal.record.entries.retain(|entry| entry.txid != txid);
        journal.record.entries.push(Entry {
            txid,
            draft: draft.clone(),
            change,
            checked_at: height,
        });
        journal.save()?;
        Ok(draft)
    }

    fn sign_with(
        &self,
        used: Used,
        signer: &Signer,
        draft: &mut PartlySignedTransaction,
    ) -> Result<usize, WalletError> {
        let ring = self.key_ring(used.paths())?;
        let paths = draft.awaited_keys().into_iter().filter_map(|key| ring.path(&key));
        let keys = paths.map(|path| signer.key(path)).collect::<Result<Vec<_>, _>>()?;
        draft.sign(&self.network, &keys);
        Ok(keys.len())
    }

    /// Keeps the journal small. Each entry is looked at once for every `max_reorg` blocks.
    async fn forget_final(
        &self,
        journal: &mut Journal,
        now: &Discovery,
    ) -> Result<(), WalletError> {
        let mut kept = Vec::new();
        for mut entry in journal.record.entries.clone() {
            if entry.checked_at < now.final_height {
                entry.checked_at = now.height;
                let block = self.chain.transaction(entry.txid).await?.and_then(|known| known.block);
                if block.is_some_and(|block| block.height <= now.final_height) {
                    continue;
                }
            }
            kept.push(entry);
        }
        journal.record.entries = kept;
        Ok(())
    }
}

/// The output that takes what a payment leaves, if there is one.
fn last_output(payment: &Payment, draft: &PartlySignedTransaction) -> Option<usize> {
    Some(payment.outputs.len()).filter(|&index| index < draft.body.outputs.len())
}
