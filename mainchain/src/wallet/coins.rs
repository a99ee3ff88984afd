//! The wallet's coins, whether a block or a search has shown them.

use bdk_wallet::KeychainKind;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, OutPoint, TxOut, Txid};

use super::coverage::Found;
use super::{PaymentState, Wallet};

/// What a wallet holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// Confirmed, mature and not reserved for a payment.
    pub spendable: Amount,
    /// The change of pending payments, and coins that are not yet deep enough.
    pub pending: Amount,
}

/// A confirmed output of ours.
#[derive(Clone)]
pub(super) struct Coin {
    pub outpoint: OutPoint,
    pub output: TxOut,
    /// The place of its key in the account.
    pub path: (KeychainKind, u32),
    height: u32,
    coinbase: bool,
}

impl Wallet {
    /// What the wallet holds as of [`Self::tip`]. Incoming payments show once they confirm.
    pub fn balance(&self) -> Balance {
        let (mature, immature): (Vec<_>, Vec<_>) =
            self.unreserved_coins().partition(|coin| self.is_mature(coin));
        let change: Amount = self
            .payments()
            .filter(|payment| payment.state == PaymentState::Pending)
            .map(|payment| self.bdk.sent_and_received(&payment.transaction).1)
            .sum();
        Balance { spendable: value_of(&mature), pending: value_of(&immature) + change }
    }

    /// The value of the largest coin that is free to spend.
    pub fn largest_coin(&self) -> Amount {
        self.spendable_coins().first().map_or(Amount::ZERO, |coin| coin.output.value)
    }

    /// The coins that a new payment may take, largest first.
    pub(super) fn spendable_coins(&self) -> Vec<Coin> {
        let (mut coins, reserved) = (self.mature_coins(), self.reserved_coins());
        coins.retain(|coin| !reserved.contains(&coin.outpoint));
        coins
    }

    /// The same with those that payments have reserved.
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

    /// Spent or not.
    pub(super) fn coin(&self, outpoint: OutPoint) -> Option<Coin> {
        let (path, output) = self.bdk.spk_index().txout(outpoint)?;
        let read = self.confirmed_at(outpoint.txid).zip(self.bdk.tx_graph().get_tx(outpoint.txid));
        let Found { height, coinbase } = match read {
            Some((height, transaction)) => Found { height, coinbase: transaction.is_coinbase() },
            None => *self.store.coverage().found.get(&outpoint)?,
        };
        Some(Coin { outpoint, output: output.clone(), path, height, coinbase })
    }

    /// The height at which a coin was spent or, if that block is unread, a height above it.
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

    fn unreserved_coins(&self) -> impl Iterator<Item = Coin> {
        let reserved = self.reserved_coins();
        self.unspent_coins().filter(move |coin| !reserved.contains(&coin.outpoint))
    }

    fn is_mature(&self, coin: &Coin) -> bool {
        let depth = if coin.coinbase { self.depth.max(COINBASE_MATURITY) } else { self.depth };
        self.is_deep(coin.height, depth)
    }
}

pub(super) fn value_of(coins: &[Coin]) -> Amount {
    coins.iter().map(|coin| coin.output.value).sum()
}
