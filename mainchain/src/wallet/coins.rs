//! The wallet's coins, whether they were found in a block or by a search of the UTXO set.

use bdk_wallet::KeychainKind;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, OutPoint, TxOut, Txid};

use super::Wallet;
use super::coverage::Found;

/// A confirmed output of ours.
#[derive(Clone)]
pub(super) struct Coin {
    pub outpoint: OutPoint,
    pub output: TxOut,
    /// The keychain and index of its key in the account.
    pub path: (KeychainKind, u32),
    height: u32,
    pub coinbase: bool,
}

impl Wallet {
    /// The unspent coins that are deep enough to spend, largest first, reserved or not.
    pub(super) fn mature_coins(&self) -> Vec<Coin> {
        let mut coins = Vec::from_iter(self.unspent_coins().filter(|coin| self.is_mature(coin)));
        coins.sort_by_key(|coin| std::cmp::Reverse((coin.output.value, coin.outpoint)));
        coins
    }

    pub(super) fn unspent_coins(&self) -> impl Iterator<Item = Coin> {
        let outpoints = self.bdk.spk_index().outpoints().iter();
        outpoints.filter_map(|&(_, outpoint)| self.unspent_coin(outpoint))
    }

    pub(super) fn unspent_coin(&self, outpoint: OutPoint) -> Option<Coin> {
        self.spent_at(outpoint).is_none().then(|| self.coin(outpoint)).flatten()
    }

    /// One of our coins, spent or not.
    pub(super) fn coin(&self, outpoint: OutPoint) -> Option<Coin> {
        let (path, output) = self.bdk.spk_index().txout(outpoint)?;
        let read = self.confirmed_at(outpoint.txid).zip(self.bdk.tx_graph().get_tx(outpoint.txid));
        let Found { height, coinbase } = match read {
            Some((height, transaction)) => Found { height, coinbase: transaction.is_coinbase() },
            None => *self.store.coverage().found.get(&outpoint)?,
        };
        Some(Coin { outpoint, output: output.clone(), path, height, coinbase })
    }

    /// The height at which a coin was spent. If that block is unread, it is the later height at
    /// which the spend was noticed.
    pub(super) fn spent_at(&self, outpoint: OutPoint) -> Option<u32> {
        let spenders = self.bdk.tx_graph().outspends(outpoint);
        spenders.iter().find_map(|&txid| self.confirmed_at(txid)).or_else(|| {
            let noticed = *self.store.coverage().spent_unseen.get(&outpoint)?;
            // A coin that has confirmed since then was missing only because of a reorg.
            self.coin(outpoint).is_some_and(|coin| coin.height <= noticed).then_some(noticed)
        })
    }

    pub(super) fn confirmed_at(&self, txid: Txid) -> Option<u32> {
        Some(self.bdk.tx_graph().all_anchors().get(&txid)?.first()?.block_id.height)
    }

    /// Whether the block at `height` has this many confirmations.
    pub(super) fn is_deep(&self, height: u32, confirmations: u32) -> bool {
        height.saturating_add(confirmations) <= self.tip().height + 1
    }

    pub(super) fn is_mature(&self, coin: &Coin) -> bool {
        let depth = if coin.coinbase { self.depth.max(COINBASE_MATURITY) } else { self.depth };
        self.is_deep(coin.height, depth)
    }
}

pub(super) fn value_of(coins: &[Coin]) -> Amount {
    coins.iter().map(|coin| coin.output.value).sum()
}
