//! The wallet's confirmed transactions. One whose effect is not fully known is left out.

use std::sync::Arc;

use bdk_wallet::KeychainKind;
use bdk_wallet::chain::{ConfirmationBlockTime, Indexer};
use bitcoin::{Amount, Transaction, TxIn, TxOut, Txid};

use super::Wallet;

/// A confirmed transaction that touches the wallet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HistoryEntry {
    /// Its id.
    pub txid: Txid,
    /// The height of its block.
    pub height: u32,
    /// The time in its block's header.
    pub time: u64,
    /// Our coins that it spends.
    pub spent: Amount,
    /// What it pays to us, change included.
    pub received: Amount,
    /// Its fee if it spends our coins alone, otherwise zero.
    pub fee: Amount,
}

struct Confirmed {
    txid: Txid,
    transaction: Arc<Transaction>,
    block: ConfirmationBlockTime,
}

impl Wallet {
    /// The confirmed transactions, oldest first. See [`Self::has_whole_history`].
    pub fn history(&self) -> Vec<HistoryEntry> {
        let known = self.confirmed().filter(|confirmed| !self.spends_unseen_coins(confirmed));
        let mut entries = Vec::from_iter(known.map(|Confirmed { txid, transaction, block }| {
            let (spent, received) = self.bdk.sent_and_received(&transaction);
            let fee = self.bdk.calculate_fee(&transaction).ok().filter(|_| spent > Amount::ZERO);
            let (height, time) = (block.block_id.height, block.confirmation_time);
            HistoryEntry { txid, height, time, spent, received, fee: fee.unwrap_or_default() }
        }));
        entries.sort_by_key(|entry| (entry.height, entry.txid));
        entries
    }

    /// Whether the history is complete. It is not if Core pruned blocks above the birthday before
    /// they were read, or if the account was used below the birthday. The balance is right either
    /// way.
    pub fn has_whole_history(&self) -> bool {
        let (coverage, graph) = (self.store.coverage(), self.bdk.tx_graph());
        coverage.unseen_coins_until == 0
            || coverage.first_read <= self.birthday
                && coverage.found.keys().all(|coin| self.confirmed_at(coin.txid).is_some())
                && coverage.spent_unseen.keys().all(|&coin| !graph.outspends(coin).is_empty())
                && !self.confirmed().any(|confirmed| self.spends_unseen_coins(&confirmed))
    }

    /// How many payments in blocks after the Unix time `time` are left out of the history, because
    /// their fee is unknown.
    pub fn unknown_fees_since(&self, time: u64) -> usize {
        let recent = self.confirmed().filter(|confirmed| confirmed.block.confirmation_time > time);
        recent.filter(|confirmed| self.spends_unseen_coins(confirmed)).count()
    }

    fn confirmed(&self) -> impl Iterator<Item = Confirmed> {
        let transactions = self.bdk.tx_graph().full_txs();
        let ours = transactions.filter(|node| self.bdk.spk_index().is_tx_relevant(&node.tx));
        ours.filter_map(|node| {
            Some(Confirmed { txid: node.txid, block: *node.anchors.first()?, transaction: node.tx })
        })
    }

    /// Whether a transaction is a payment of ours that spends a coin from an unread block. If it
    /// were listed, its change would look like income.
    fn spends_unseen_coins(&self, Confirmed { transaction, block, .. }: &Confirmed) -> bool {
        let index = self.bdk.spk_index();
        let is_known = |input: &TxIn| index.txout(input.previous_output).is_some();
        let is_change = |output: &TxOut| {
            let path = index.index_of_spk(output.script_pubkey.clone());
            matches!(path, Some((KeychainKind::Internal, _)))
        };
        block.block_id.height <= self.store.coverage().unseen_coins_until
            && !transaction.input.iter().all(is_known)
            && (transaction.input.iter().any(is_known) || transaction.output.iter().any(is_change))
    }
}
