//! What happens to a prepared transaction: it is sent, exported for other signers, or given up.

use std::path::Path;

use pulsar_consensus::{Output, Transaction, TxId};
use tonic::{Code, Status};

use crate::error::Result;
use crate::journal::Journal;
use crate::status::UNKNOWN;
use crate::{PartlySignedTransaction, SigningRequest, TxStatus, Wallet, WalletError};

/// Why a swap's lock cannot be bumped or resent by hand.
pub(crate) const BELONGS_TO_A_SWAP: &str = "belongs to a swap; leave it to the bridge";

impl Wallet {
    /// Sends a transaction that was just prepared. If it surely did not leave, its inputs are
    /// released. After [`WalletError::Node`] it may have left, so they stay reserved, and the
    /// caller must [resend](Self::resend) it instead of paying again.
    pub async fn send(&self, tx: &PartlySignedTransaction) -> Result<()> {
        let sent = async { self.submit(&tx.finish()?).await }.await;
        if !matches!(sent, Ok(()) | Err(WalletError::Node(_))) {
            self.release(tx.id()).await?;
        }
        sent
    }

    /// Writes a transaction that was just prepared to a new signing file. If that fails, its inputs
    /// are released.
    pub async fn export(&self, tx: &PartlySignedTransaction, path: &Path) -> Result<()> {
        let request = SigningRequest::Transaction(tx.clone());
        let written = request.create_file(path, &self.network);
        if written.is_err() {
            self.release(tx.id()).await?;
        }
        Ok(written?)
    }

    /// Submits a transaction from the journal again, unless it is confirmed. Fails if it may be in
    /// a pruned block.
    pub async fn resend(&self, txid: TxId) -> Result<()> {
        // Sending it again is harmless, so a node that may have yet to join is no obstacle.
        let record = Journal::lock(&self.dir).await?.record.clone();
        let status = self.chain.status(&record, txid).await?;
        if let TxStatus::Confirmed(_) = status.ok_or(WalletError::TooLate(txid, UNKNOWN))? {
            return Ok(());
        }
        let tx = self.draft(txid).await?;
        if tx.is_swap() {
            return Err(WalletError::TooLate(txid, BELONGS_TO_A_SWAP));
        }
        self.submit(&tx.finish()?).await
    }

    /// [Releases](Self::release) a transaction from the journal, unless the node has it. Returns
    /// whether a signed copy of it could still confirm.
    pub async fn abandon(&self, txid: TxId) -> Result<bool> {
        self.draft(txid).await?;
        let too_late = |reason| Err(WalletError::TooLate(txid, reason));
        let relayed = "has been relayed and can confirm; `pulsar wallet bump` speeds it up";
        let can_confirm = match self.status_if_known(txid).await? {
            Some(TxStatus::Confirmed(_)) => {
                return too_late("is confirmed, and cannot be taken back");
            }
            Some(TxStatus::Pending) => return too_late(relayed),
            Some(TxStatus::Conflicted(_)) => false,
            Some(TxStatus::Unsent | TxStatus::Contested(_)) | None => true,
        };
        self.release(txid).await?;
        Ok(can_confirm)
    }

    /// Hands a transaction to the node. Doing so again is harmless.
    pub async fn submit(&self, tx: &Transaction) -> Result<()> {
        let refusal = match self.chain.submit(tx).await {
            Err(WalletError::Refused(status)) if status.code() == Code::FailedPrecondition => {
                status
            }
            answer => return answer,
        };
        // A node that has pruned a transaction takes it for a new one whose inputs are missing.
        if !self.chain.may_be_in_missing_block(&tx.body).await.unwrap_or(false) {
            return Err(WalletError::Refused(refusal));
        }
        if let Ok(Some(_)) = self.chain.status_by_outputs(&tx.body).await {
            return Ok(());
        }
        let message = format!("{}. Its fate {UNKNOWN}", refusal.message());
        Err(WalletError::Refused(Status::failed_precondition(message)))
    }

    /// Where a transaction is now. Conflicts are found only for those that this wallet prepared.
    /// Fails with [`WalletError::TooLate`] if the answer lies in blocks that the node lacks.
    pub async fn status(&self, txid: TxId) -> Result<TxStatus> {
        self.status_if_known(txid).await?.ok_or(WalletError::TooLate(txid, UNKNOWN))
    }

    /// Like [`Self::status`], but `None` if the answer lies in blocks that the node has pruned, or
    /// may have yet to load. The transaction may then have confirmed, so it must not be made up for
    /// with another.
    pub async fn status_if_known(&self, txid: TxId) -> Result<Option<TxStatus>> {
        let record = Journal::lock(&self.dir).await?.record.clone();
        Ok(self.chain.fate(&record, txid).await?)
    }

    /// A transaction that this wallet prepared, and that is not final yet.
    pub async fn draft(&self, txid: TxId) -> Result<PartlySignedTransaction> {
        let journal = Journal::lock(&self.dir).await?;
        let tx = journal.record.entry(txid).map(|entry| entry.tx.clone());
        tx.ok_or(WalletError::UnknownTransaction(txid))
    }

    /// The transaction with this output that the wallet prepared, if it is not final yet.
    pub async fn draft_paying(&self, output: &Output) -> Result<Option<PartlySignedTransaction>> {
        let journal = Journal::lock(&self.dir).await?;
        let mut txs = journal.record.entries.iter().map(|entry| &entry.tx);
        Ok(txs.find(|tx| tx.body.outputs.contains(output)).cloned())
    }

    /// Forgets a transaction and frees its inputs. A copy that has left the wallet can still
    /// confirm.
    pub async fn release(&self, txid: TxId) -> Result<()> {
        let mut journal = Journal::lock(&self.dir).await?;
        journal.record.entries.retain(|entry| entry.txid != txid);
        Ok(journal.save()?)
    }
}
