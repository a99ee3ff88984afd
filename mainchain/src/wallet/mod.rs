//! The wallet of one BIP86 account.
//!
//! BDK is told of confirmed transactions only. What we have signed is kept beside it, as payments
//! whose state is always read from the chain. So no eviction or reorg can leave a coin stuck behind
//! a transaction that will never confirm.

mod payment;
mod store;
mod sync;

use std::path::Path;

use bdk_wallet::chain::ChainPosition;
use bdk_wallet::{KeychainKind, LocalOutput};
use bitcoin::bip32::Xpriv;
use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Address, Amount, Network, Txid};
use pulsar_host::FileError;

pub use self::payment::{Payment, PaymentState};
use self::store::Store;
use crate::BlockRef;

/// Why the wallet could not do something. In each case nothing new was released.
#[derive(Debug, thiserror::Error)]
pub enum WalletError {
    /// Bitcoin Core gave no usable answer.
    #[error(transparent)]
    Core(#[from] crate::Error),
    /// The wallet's file cannot be read or written.
    #[error(transparent)]
    File(#[from] FileError),
    /// Wait for change to confirm, or ask for funds.
    #[error(
        "{} sats are needed, and {} are confirmed and free to spend; add funds, or wait for \
         pending payments to confirm",
        needed.to_sat(), available.to_sat()
    )]
    InsufficientFunds {
        /// The outputs and the fee.
        needed: Amount,
        /// The coins that this payment could use.
        available: Amount,
    },
    /// Wait for fees to fall, or raise the limit.
    #[error("the fee would be {} sats, above the limit of {}", fee.to_sat(), limit.to_sat())]
    FeeAboveLimit {
        /// What it would take.
        fee: Amount,
        /// What was allowed.
        limit: Amount,
    },
    /// The payment is confirmed or has lost its coins: look at its state.
    #[error("payment {0} is no longer pending, so it cannot be replaced")]
    NotPending(String),
    /// The request can never work, such as an output below the dust limit.
    #[error("cannot make this Bitcoin transaction: {0}")]
    Invalid(String),
}

/// What a wallet holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Balance {
    /// Confirmed, mature and not reserved for a payment.
    pub spendable: Amount,
    /// The change of pending payments, and coins that are not yet deep enough.
    pub pending: Amount,
}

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

/// A wallet in one file. The caller holds the lock on that file's directory.
pub struct Wallet {
    bdk: bdk_wallet::Wallet,
    account: Xpriv,
    birthday: u32,
    depth: u32,
    store: Store,
}

impl Wallet {
    /// Opens or creates the wallet of `account`, the key at `m/86'/coin'/account'`. Blocks below
    /// the height `birthday` are never read. The file holds no secret.
    pub fn open(
        file: &Path,
        account: Xpriv,
        network: Network,
        birthday: u32,
    ) -> Result<Self, WalletError> {
        let (store, bdk) = Store::open(file, store::empty_wallet(&account, network)?)?;
        Ok(Self { bdk, account, birthday: birthday.max(1), depth: 1, store })
    }

    /// Spends only coins with this many confirmations. A payment whose coin is reorganised away can
    /// be neither replaced nor cancelled, and may yet confirm.
    pub fn spending_at_depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// The first receiving address of `account`, for funding a wallet that is not running.
    pub fn first_address(account: &Xpriv, network: Network) -> Result<Address, WalletError> {
        Ok(store::empty_wallet(account, network)?.peek_address(KeychainKind::External, 0).address)
    }

    /// The first receiving address that no confirmed transaction has paid. As none is ever skipped,
    /// a restore from the seed finds every coin.
    pub fn address(&mut self) -> Address {
        self.bdk.next_unused_address(KeychainKind::External).address
    }

    /// The last block read.
    pub fn tip(&self) -> BlockRef {
        let tip = self.bdk.latest_checkpoint();
        BlockRef { height: tip.height(), hash: tip.hash() }
    }

    /// What the wallet holds as of [`Self::tip`]. Incoming payments show once they confirm.
    pub fn balance(&self) -> Balance {
        let (mature, immature): (Vec<_>, Vec<_>) =
            self.unreserved_coins().partition(|coin| self.is_mature(coin));
        let value = |coins: Vec<LocalOutput>| coins.iter().map(|coin| coin.txout.value).sum();
        let change: Amount = self
            .payments()
            .filter(|payment| payment.state == PaymentState::Pending)
            .map(|payment| self.bdk.sent_and_received(&payment.transaction).1)
            .sum();
        Balance { spendable: value(mature), pending: value(immature) + change }
    }

    /// The value of the largest coin that is free to spend.
    pub fn largest_coin(&self) -> Amount {
        let coins = self.unreserved_coins().filter(|coin| self.is_mature(coin));
        coins.map(|coin| coin.txout.value).max().unwrap_or_default()
    }

    /// The confirmed transactions, oldest first.
    pub fn history(&self) -> Vec<HistoryEntry> {
        let entries = self.bdk.transactions().filter_map(|entry| {
            let ChainPosition::Confirmed { anchor, .. } = entry.chain_position else { return None };
            let transaction = &entry.tx_node.tx;
            let (spent, received) = self.bdk.sent_and_received(transaction);
            let fee = self.bdk.calculate_fee(transaction).ok().filter(|_| spent > Amount::ZERO);
            Some(HistoryEntry {
                txid: entry.tx_node.txid,
                height: anchor.block_id.height,
                time: anchor.confirmation_time,
                spent,
                received,
                fee: fee.unwrap_or_default(),
            })
        });
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|entry| (entry.height, entry.txid));
        entries
    }

    fn unreserved_coins(&self) -> impl Iterator<Item = LocalOutput> {
        let reserved = self.reserved_coins();
        self.bdk.list_unspent().filter(move |coin| !reserved.contains(&coin.outpoint))
    }

    fn is_mature(&self, coin: &LocalOutput) -> bool {
        let mined =
            self.bdk.tx_graph().get_tx(coin.outpoint.txid).is_some_and(|tx| tx.is_coinbase());
        let height = coin.chain_position.confirmation_height_upper_bound();
        let depth = if mined { self.depth.max(COINBASE_MATURITY) } else { self.depth };
        height.is_some_and(|height| height.saturating_add(depth) <= self.tip().height + 1)
    }
}
