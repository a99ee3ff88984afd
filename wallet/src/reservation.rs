//! Which coins are reserved as inputs of transactions that are in the journal but not on the node.
//!
//! Freeing a coin is always safe, since at most one of its spends can confirm. So a transaction
//! reserves its inputs only while it could be sent, and again if a reorg makes it valid once more.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{Operation, OutPoint, PoolId, TxId};
use pulsar_proto::v1::PoolStatus;

use crate::chain::Coin;
use crate::error::Result;
use crate::journal::Record;
use crate::{TxStatus, Wallet};

impl Wallet {
    /// The reserved ones among these unspent coins, each with the id and status of the transaction
    /// that reserves it.
    pub(crate) async fn reserved(
        &self,
        record: &Record,
        coins: &[Coin],
        height: u64,
    ) -> Result<BTreeMap<OutPoint, (TxId, TxStatus)>> {
        let unspent: BTreeSet<_> = coins.iter().map(|coin| coin.outpoint).collect();
        let mut reserved = BTreeMap::new();
        for entry in &record.entries {
            let mut inputs = entry.tx.body.inputs.clone();
            inputs.retain(|input| unspent.contains(input));
            if inputs.is_empty() {
                continue;
            }
            let (status, missing) = self.chain.trace(record, entry.txid).await?;
            if let Some(status) = status
                && !matches!(status, TxStatus::Conflicted(_))
                && self.can_be_sent(record, &missing, height).await?
            {
                reserved.extend(inputs.into_iter().map(|input| (input, (entry.txid, status))));
            }
        }
        Ok(reserved)
    }

    /// Whether the journal has all of these transactions, and none has become permanently invalid.
    async fn can_be_sent(&self, record: &Record, txids: &[TxId], height: u64) -> Result<bool> {
        for &txid in txids {
            let Some(entry) = record.entry(txid) else { return Ok(false) };
            if entry.tx.signed_size() > self.max_size(height) {
                return Ok(false);
            }
            if let Some(operation) = &entry.tx.body.operation
                && !self.still_applies(operation).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether an operation's pool or delegation is still there to be changed.
    async fn still_applies(&self, operation: &Operation) -> Result<bool> {
        match *operation {
            Operation::CreatePool(ref terms) => {
                Ok(terms.pledge >= self.network.parameters().minimum_pledge)
            }
            Operation::RaisePledge { pool, .. }
            | Operation::ReplaceVrfKey { pool, .. }
            | Operation::Decommission { pool, .. }
            | Operation::Delegate { pool, .. } => self.is_open(pool).await,
            Operation::RevokeCertificates { pool, counter } => {
                let pool = self.chain.pool(pool).await?;
                Ok(pool.is_some_and(|p| p.status() != PoolStatus::Closed && p.counter < counter))
            }
            Operation::AddToDelegation { delegation, .. } => {
                match self.chain.pool_of(delegation).await? {
                    Some(pool) => self.is_open(pool).await,
                    None => Ok(false),
                }
            }
            Operation::Unstake { delegation, .. } => {
                Ok(self.chain.pool_of(delegation).await?.is_some())
            }
        }
    }

    async fn is_open(&self, pool: PoolId) -> Result<bool> {
        Ok(self.chain.pool(pool).await?.is_some_and(|pool| pool.status() == PoolStatus::Open))
    }
}
