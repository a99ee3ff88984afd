//! A swap's Pulsar transactions and their fees.

use pulsar_consensus::{
    Amount, Destination, Lock as Condition, OutPoint, Output, Signature, Transaction,
    TransactionBody, Witness,
};
use pulsar_proto::v1;
use pulsar_wallet::{PartlySignedTransaction, Payment, TxStatus, WalletError};
use secp256k1::{Keypair, Message, SECP256K1};
use tokio::time::timeout;

use super::coins::{NODE_TIMEOUT, agreed_lock, lock, path_in, transaction};
use super::{Coins, Error};
use crate::escalation::{self, Progress};
use crate::keys::Secret;
use crate::observation::Path;
use crate::store::{Purpose, Record};
use crate::terms::Terms;

/// The sizes of a claim that pays one key, and of a lock with one input and change.
const SPEND_BYTES: u64 = 190;
const LOCK_BYTES: u64 = 270;

/// A lock cannot be bumped, as later locks may spend its change, so it bids this many times over.
const LOCK_BID: u64 = 2;

/// A claim or refund that waits out a whole grace ends at this many times the estimate.
const SPEND_BID: u64 = 100;

impl Coins {
    async fn fees(&mut self) -> Result<v1::FeeEstimate, Error> {
        Ok(self.node.estimate_fee(v1::EstimateFeeRequest { blocks: 1 }).await?.into_inner())
    }

    /// What a claim or refund costs today.
    pub async fn spend_fee(&mut self) -> Result<u64, Error> {
        Ok(self.fees().await?.atoms_per_byte.saturating_mul(SPEND_BYTES))
    }

    /// What a lock with one input costs today.
    pub async fn usual_lock_fee(&mut self) -> Result<u64, Error> {
        Ok(self.lock_rate().await?.saturating_mul(LOCK_BYTES))
    }

    /// The fee of the lock that we would sign for `terms`, from the coins that `promised` leave.
    pub async fn lock_fee(&mut self, terms: &Terms, promised: &[Terms]) -> Result<u64, Error> {
        let rate = self.lock_rate().await?;
        let payments =
            Vec::from_iter(promised.iter().chain([terms]).map(|t| lock_payment(t, rate)));
        let drafts = self.wallet.ask(async move |wallet| wallet.dry_run(&payments).await).await?;
        let fee = drafts
            .last()
            .map(PartlySignedTransaction::fee)
            .transpose()
            .map_err(WalletError::from)?;
        Ok(fee.map_or(0, |fee| fee.0))
    }

    async fn lock_rate(&mut self) -> Result<u64, Error> {
        Ok(self.fees().await?.atoms_per_byte.saturating_mul(LOCK_BID))
    }

    /// Signs the payment of our lock and saves it in the wallet's journal, without sending it.
    pub async fn sign_funding(&mut self, record: &Record) -> Result<(), Error> {
        let payment = lock_payment(&record.swap.terms, self.lock_rate().await?);
        let signer = self.signer.clone();
        self.payments.remove(&record.id());
        self.wallet.ask(async move |wallet| wallet.prepare(&signer, &payment).await).await?;
        Ok(())
    }

    /// Sends that payment, or gives it up if the lock has timed out before the node took it. A copy
    /// that confirms after all is refunded like any late lock.
    pub async fn fund(&mut self, record: &Record, timed_out: bool) -> Result<(), Error> {
        let lock = agreed_lock(record);
        let draft = self.wallet.ask(async move |wallet| wallet.draft_paying(&lock).await).await?;
        let Some(draft) = draft else {
            // With nothing left to send, the swap goes on as a recovered one does.
            self.payments.remove(&record.id());
            return Err(Error::Other("the wallet has lost our payment".into()));
        };
        let txid = draft.id();
        if timed_out
            && self.wallet.ask(async move |wallet| wallet.status(txid).await).await?
                == TxStatus::Unsent
        {
            self.payments.remove(&record.id());
            return self.wallet.ask(async move |wallet| wallet.release(txid).await).await;
        }
        let answer = timeout(NODE_TIMEOUT, self.wallet.direct.submit(&draft.finish()?)).await;
        self.answered(answer.map(|sent| Ok(sent?)))
    }

    /// Claims or refunds a lock, outbidding whatever spends it in the mempool.
    pub async fn spend(
        &mut self,
        record: &Record,
        path: Path,
        lock: (OutPoint, u64),
        signer: &Keypair,
    ) -> Result<(), Error> {
        let answer = timeout(NODE_TIMEOUT, self.send_spend(record, path, lock, signer)).await;
        self.answered(answer)
    }

    async fn send_spend(
        &mut self,
        record: &Record,
        path: Path,
        (outpoint, atoms): (OutPoint, u64),
        signer: &Keypair,
    ) -> Result<(), Error> {
        let purpose = if path == Path::Refund { Purpose::Refund } else { Purpose::Claim };
        let to = match record.payout.as_deref().filter(|_| purpose == Purpose::Claim) {
            Some(address) => {
                self.network.parse_address(address).map_err(|e| Error::Other(e.to_string()))?
            }
            // A full disk or a damaged journal must not hold the money up.
            None => {
                let key = self.wallet.ask(async |wallet| wallet.receive_key(false).await).await;
                Destination::Key(key.or_else(|_| self.wallet.direct.account().first_key())?)
            }
        };
        let (network, spent) = (self.network.clone(), [lock(&record.swap.terms, atoms)]);
        let paying = |fee: u64| {
            let payout = Output { value: Amount(atoms - fee), lock: Condition::Pay(to.clone()) };
            let body = TransactionBody::new(vec![outpoint], vec![payout], None);
            let message = Message::from_digest(body.signing_hash(&network, &spent).0);
            let signature = Signature(SECP256K1.sign_schnorr(&message, signer).serialize());
            let witness = match path {
                Path::Claim(Secret(secret)) => Witness::Claim { secret, signature },
                Path::Refund => Witness::Refund(signature),
            };
            Transaction { body, witnesses: vec![witness], authorization: None }
        };

        let (fees, size, ceiling) = (self.fees().await?, paying(0).size() as u64, atoms / 2);
        let base = fees.atoms_per_byte.saturating_mul(size);
        let first = record.waiting_since.get(&purpose).copied().unwrap_or(self.height());
        let waited = self.height().saturating_sub(first).try_into().unwrap_or(u32::MAX);
        let most = base.saturating_mul(SPEND_BID).min(ceiling);
        let mut fee =
            escalation::cubic(base, most, Progress::new(waited, record.swap.terms.offer.grace));
        if let Some(by) =
            self.node.get_output(v1::OutPoint::from(outpoint)).await?.into_inner().spend
        {
            let rival = transaction(&mut self.node, &by.txid).await?;
            let paid =
                rival.body.outputs.iter().fold(atoms, |left, o| left.saturating_sub(o.value.0));
            let outbid = paid.saturating_add(fees.minimum_atoms_per_byte.saturating_mul(size));
            let ours = path_in(&rival, outpoint) == path;
            if by.height.is_some() || (ours && fee < outbid) {
                return Ok(());
            }
            fee = fee.max(outbid).min(ceiling);
        }
        Ok(self.wallet.direct.submit(&paying(fee)).await?)
    }
}

fn lock_payment(terms: &Terms, rate: u64) -> Payment {
    Payment {
        fee_rate: Some(rate),
        max_fee: Amount(terms.offer.atoms / 4),
        ..Payment::new(vec![lock(terms, terms.offer.atoms)])
    }
}
