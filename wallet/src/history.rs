//! What has come into a wallet and gone out of it.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{Amount, Destination, Output, TxId};

use crate::chain::Listing;
use crate::discovery::Discovery;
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

/// A transaction of the wallet's own making that may be in a block that the node lacks, or may
/// never have confirmed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct UnknownTransfer {
    /// The transaction's id.
    pub txid: TxId,
    /// Its outputs to the wallet, change included.
    pub received: Amount,
    /// Its inputs from the wallet.
    pub spent: Amount,
}

/// A wallet's transfers, and what a pruning node leaves open about them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct History {
    /// The confirmed by height, then the others.
    pub transfers: Vec<Transfer>,
    /// Above 1, the node has pruned the blocks below this height. A transfer in them is listed only
    /// if one of its outputs was still unspent at this height, or if the journal has it.
    pub history_from: u64,
    /// The listed transfers of which only such outputs are known. One that seems to be income may
    /// be the change of a payment.
    pub partial: BTreeSet<TxId>,
    /// Oldest first.
    pub unknown: Vec<UnknownTransfer>,
    /// The node may have yet to join the network's chain, so any transfer may be missing.
    pub may_lack_chain: bool,
}

impl Wallet {
    /// Every transfer of the wallet or of one address: the confirmed by height, then the others.
    /// Beside a node that may prune, use [`Self::known_history`], which says what is missing.
    pub async fn history(&self, of: Option<&Destination>) -> Result<Vec<Transfer>> {
        Ok(self.known_history(of).await?.transfers)
    }

    /// The history of the wallet or of one address, as far as the node has kept it.
    pub async fn known_history(&self, of: Option<&Destination>) -> Result<History> {
        let mut journal = Journal::lock(&self.dir).await?;
        let Discovery { keys, may_lack_chain, .. } = self.discover(&mut journal).await?;
        let record = journal.record.clone();
        drop(journal);

        let addresses =
            of.map_or_else(|| self.addresses(&keys, |_| true), |of| vec![self.network.address(of)]);
        let mut transfers = BTreeMap::new();
        let mut note = |txid, height: Option<u64>, received, spent| {
            let status = TxStatus::at(height);
            let empty = Transfer { txid, status, received: Amount::ZERO, spent: Amount::ZERO };
            let transfer = transfers.entry(txid).or_insert(empty);
            transfer.received = transfer.received.plus(received)?;
            transfer.spent.plus(spent).map(|spent| transfer.spent = spent)
        };
        let Listing { coins, history_from } = self.chain.coins(&addresses, false).await?;
        let mut partial = BTreeSet::new();
        for coin in coins {
            if history_from > 1 && coin.height.is_some_and(|height| height < history_from) {
                partial.insert(coin.outpoint.txid);
            }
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
        let (mut own, mut unknown) = (Vec::new(), Vec::new());
        for entry in &record.entries {
            let txid = entry.txid;
            // The journal has the whole of a transaction of which the node has only a part.
            if partial.remove(&txid) {
                transfers.remove(&txid);
            } else if transfers.contains_key(&txid) {
                continue;
            }
            let (received, spent) = (ours(&entry.tx.body.outputs)?, ours(&entry.tx.spent)?);
            let status = self.chain.fate(&record, txid).await?;
            // A spend of another address's coins is listed if it can be abandoned.
            let is_listed = match status {
                _ if spent > Amount::ZERO => true,
                Some(TxStatus::Confirmed(_)) => received > Amount::ZERO,
                Some(TxStatus::Unsent) | None => of.is_none(),
                Some(_) => false,
            };
            match status {
                _ if !is_listed => {}
                Some(status) => own.push(Transfer { txid, status, received, spent }),
                None => unknown.push(UnknownTransfer { txid, received, spent }),
            }
        }

        let mut transfers: Vec<_> = transfers.into_values().chain(own).collect();
        transfers.sort_by_key(|transfer| match transfer.status {
            TxStatus::Confirmed(height) => height,
            _ => u64::MAX,
        });
        Ok(History { transfers, history_from, partial, unknown, may_lack_chain })
    }
}
