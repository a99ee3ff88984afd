//! What has come into a wallet and gone out of it.

use std::collections::BTreeMap;

use pulsar_consensus::{Amount, Destination, Output, TxId};

use crate::error::Result;
use crate::journal::Journal;
use crate::{TxStatus, Wallet};

/// One transaction, as it concerns the wallet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The transaction's id. Genesis outputs and payouts of stake have no transaction, and use the
    /// txid in their outpoints.
    pub txid: TxId,
    /// What has become of it.
    pub status: TxStatus,
    /// Its outputs to the wallet, change included.
    pub received: Amount,
    /// Its inputs from the wallet.
    pub spent: Amount,
}

impl Wallet {
    /// Every transfer of the wallet or of one address: the confirmed by height, then the others.
    pub async fn history(&self, of: Option<&Destination>) -> Result<Vec<Transfer>> {
        let mut journal = Journal::lock(&self.dir).await?;
        let keys = self.discover(&mut journal).await?.keys;
        let record = journal.record.clone();
        drop(journal);

        let addresses =
            of.map_or_else(|| self.addresses(&keys, |_| true), |of| vec![self.network.address(of)]);
        let mut transfers = BTreeMap::new();
        let mut note = |txid, height: Option<u64>, received, spent| {
            let status = height.map_or(TxStatus::Pending, TxStatus::Confirmed);
            let empty = Transfer { txid, status, received: Amount::ZERO, spent: Amount::ZERO };
            let transfer = transfers.entry(txid).or_insert(empty);
            transfer.received = transfer.received.plus(received)?;
            transfer.spent.plus(spent).map(|spent| transfer.spent = spent)
        };
        for coin in self.chain.coins(&addresses, false).await? {
            note(coin.outpoint.txid, coin.height, coin.output.value, Amount::ZERO)?;
            if let Some((txid, height)) = coin.spend {
                note(txid, height, Amount::ZERO, coin.output.value)?;
            }
        }

        let concerns = |output: &&Output| match of {
            Some(_) => output.lock.destination() == of,
            None => keys.path_of(output).is_some(),
        };
        let ours =
            |outputs: &[Output]| Amount::sum(outputs.iter().filter(concerns).map(|o| o.value));
        let mut unknown = Vec::new();
        for entry in record.entries.iter().filter(|entry| !transfers.contains_key(&entry.txid)) {
            let (received, spent) = (ours(&entry.tx.body.outputs)?, ours(&entry.tx.spent)?);
            let status = self.chain.status(&record, entry.txid).await?;
            // An unsent spend of another address's coins is listed so that it can be abandoned.
            if spent > Amount::ZERO || (of.is_none() && status == TxStatus::Unsent) {
                unknown.push(Transfer { txid: entry.txid, status, received, spent });
            }
        }

        let mut transfers: Vec<_> = transfers.into_values().chain(unknown).collect();
        transfers.sort_by_key(|transfer| match transfer.status {
            TxStatus::Confirmed(height) => height,
            _ => u64::MAX,
        });
        Ok(transfers)
    }
}
