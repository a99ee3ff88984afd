//! What has become of a transaction, as far as the node can still tell.

use pulsar_consensus::{OutPoint, TransactionBody, TxId};
use tonic::Status;

use crate::chain::{Chain, Extent};
use crate::journal::Record;

/// Why nothing is done with a transaction whose fate is unknown.
pub(crate) const UNKNOWN: &str = "is unknown: it may be in a block that the node has yet to load, \
    or has pruned. Do not pay again before you have asked the payee, or a node that has every block";

/// Where a transaction is now. A reorg can change any status, even a confirmed one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TxStatus {
    /// The node has neither it nor a conflicting one: it was never submitted, or has been dropped.
    Unsent,
    /// In the mempool.
    Pending,
    /// In the block at this height. If the node came from a later snapshot, it is that snapshot's.
    Confirmed(u64),
    /// This other transaction in the mempool spends one of its inputs, or an input of one of its
    /// ancestors. Either can still confirm.
    Contested(TxId),
    /// This other transaction spends such an input, and is in a block.
    Conflicted(TxId),
}

impl TxStatus {
    /// Of a transaction that the node has, in the block at `height` or in the mempool.
    pub(crate) fn at(height: Option<u64>) -> Self {
        height.map_or(Self::Pending, Self::Confirmed)
    }
}

impl Chain {
    /// On the node's own chain, and `None` if the answer lies in pruned blocks. If the node lacks
    /// the transaction, only the journal can name its inputs, which are needed to find a conflict.
    pub async fn status(&self, record: &Record, txid: TxId) -> Result<Option<TxStatus>, Status> {
        Ok(self.trace(record, txid).await?.0)
    }

    /// Like [`Self::status`], but of the network's chain. A node that may have yet to join that
    /// chain cannot say that a transaction is unsent, even if it has all of its inputs.
    pub async fn fate(&self, record: &Record, txid: TxId) -> Result<Option<TxStatus>, Status> {
        match self.status(record, txid).await? {
            Some(TxStatus::Unsent) if self.extent().await?.may_lack_chain => Ok(None),
            status => Ok(status),
        }
    }

    /// The status, and the transactions that the node would have to be given: this one and those
    /// of its ancestors that it lacks.
    pub async fn trace(
        &self,
        record: &Record,
        txid: TxId,
    ) -> Result<(Option<TxStatus>, Vec<TxId>), Status> {
        if let Some(known) = self.transaction(txid).await? {
            return Ok((Some(TxStatus::at(known.block.map(|block| block.height))), Vec::new()));
        }
        let is_pruned = self.extent().await?.history_from > 1;
        let (mut status, mut missing, mut next) = (TxStatus::Unsent, vec![txid], 0);
        while let Some(&ancestor) = missing.get(next) {
            next += 1;
            let Some(entry) = record.entry(ancestor) else { continue };
            for &input in &entry.tx.body.inputs {
                match self.coin(input).await?.map(|coin| coin.spend) {
                    Some(Some((spender, _))) if spender == ancestor => {}
                    Some(Some((conflict, Some(_)))) => {
                        return Ok((Some(TxStatus::Conflicted(conflict)), missing));
                    }
                    Some(Some((conflict, None))) => status = TxStatus::Contested(conflict),
                    None if !missing.contains(&input.txid) => missing.push(input.txid),
                    Some(None) | None => {}
                }
            }
        }
        // Coins that are still unspent show that it is in no block, pruned or not.
        if !is_pruned || missing.iter().all(|&txid| record.entry(txid).is_some()) {
            return Ok((Some(status), missing));
        }
        match record.entry(txid) {
            Some(entry) => Ok((self.status_by_outputs(&entry.tx.body).await?, missing)),
            None => Ok((None, missing)),
        }
    }

    /// A pruning node keeps every unspent output, and any one of them vouches for its transaction.
    pub async fn status_by_outputs(
        &self,
        body: &TransactionBody,
    ) -> Result<Option<TxStatus>, Status> {
        let txid = body.id();
        for index in (0..).take(body.outputs.len()) {
            if let Some(coin) = self.coin(OutPoint { txid, index }).await? {
                return Ok(Some(TxStatus::at(coin.height)));
            }
        }
        Ok(None)
    }

    /// Whether it may be in a block that the node lacks. If that is pruned, all of its inputs are
    /// gone, so one is enough to ask about.
    pub async fn may_be_in_missing_block(&self, body: &TransactionBody) -> Result<bool, Status> {
        let Some(&input) = body.inputs.first() else { return Ok(false) };
        let Extent { history_from, may_lack_chain, .. } = self.extent().await?;
        Ok((history_from > 1 || may_lack_chain) && self.coin(input).await?.is_none())
    }
}
