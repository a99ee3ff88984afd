//! The wallet of one BIP86 account.
//!
//! BDK is given confirmed transactions only. The transactions that we have signed are stored beside
//! it as payments, whose state is always derived from the chain. An eviction or a reorg therefore
//! cannot leave a coin stuck behind a transaction that will never confirm.
//!
//! Coins are found by reading blocks (`sync`). Coins in blocks that are not read, because they are
//! pruned or below the birthday, are found in Core's UTXO set (`search`) without their history.

mod balance;
mod coins;
mod coverage;
mod cursor;
mod error;
mod funding;
mod history;
mod payment;
mod search;
mod searcher;
mod sending;
mod signing;
mod state;
mod store;
mod sync;

use std::collections::BTreeMap;
use std::path::Path;

use bdk_wallet::KeychainKind;
use bitcoin::bip32::Xpriv;
use bitcoin::{Address, FeeRate, Network, Txid};

pub use self::balance::{Balance, FreeCoins};
use self::error::Result;
pub use self::error::{SendError, WalletError};
pub use self::history::HistoryEntry;
pub use self::payment::{Payment, PaymentState, Refusal};
use self::searcher::Searcher;
use self::store::Store;
use crate::BlockRef;

/// A wallet in one file. The caller holds the lock on that file's directory.
pub struct Wallet {
    bdk: bdk_wallet::Wallet,
    account: Xpriv,
    birthday: u32,
    depth: u32,
    chains_payments: bool,
    max_rate: FeeRate,
    store: Store,
    searcher: Searcher,
    /// Whether this run has asked Core for the unread blocks above the birthday.
    checked_old_blocks: bool,
    /// By label, the payments that Core turned down when they were last sent.
    refusals: BTreeMap<String, Refusal>,
    /// The transaction that was signed last, unless it had been signed before.
    unsent: Option<Txid>,
}

impl Wallet {
    /// Opens the wallet of `account`, the key at `m/86'/coin'/account'`, or restores it if there is
    /// no file. Its history is read from the height `birthday` on, and older coins are found
    /// without theirs. The file holds no secret.
    pub fn open(file: &Path, account: Xpriv, network: Network, birthday: u32) -> Result<Self> {
        let opened = Store::open(file, store::blank(&account, network)?)?;
        Ok(Self::with(opened, account, birthday))
    }

    /// Like [`Self::open`], but never fails because of the file. A damaged one is kept under
    /// another name, and the wallet is restored. Any other that is unusable is left as it is, and
    /// the wallet then only gives addresses: [`Self::sync`] and [`Self::warnings`] say why.
    pub fn open_or_recover(
        file: &Path,
        account: Xpriv,
        network: Network,
        birthday: u32,
    ) -> Result<Self> {
        let opened = Store::open_or_recover(file, store::blank(&account, network)?)?;
        Ok(Self::with(opened, account, birthday))
    }

    /// Creates the file for an account that was never paid below the height `birthday`, such as
    /// that of a new seed. The wallet then skips the UTXO search of a restore. An existing file is
    /// an error.
    pub fn create(file: &Path, account: &Xpriv, network: Network, birthday: u32) -> Result<()> {
        Ok(Store::create(file, store::blank(account, network)?, birthday.max(1))?)
    }

    fn with((mut store, bdk): (Store, bdk_wallet::Wallet), account: Xpriv, birthday: u32) -> Self {
        let birthday = birthday.max(1);
        store.assume_read_from(birthday, bdk.latest_checkpoint().height());
        Self {
            bdk,
            account,
            birthday,
            depth: 1,
            chains_payments: false,
            max_rate: FeeRate::MAX,
            store,
            searcher: Searcher::default(),
            checked_old_blocks: false,
            refusals: BTreeMap::new(),
            unsent: None,
        }
    }

    /// Spends only coins with this many confirmations. A payment whose coin is reorganised away can
    /// be neither replaced nor cancelled, and may yet confirm.
    pub fn spending_at_depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// Configures the wallet for an owner such as the anchor, whose payments are publicly linked
    /// and each supersede any that is still pending. A new payment then replaces whatever spends
    /// its coin in the mempool, and a sweep takes the reserved coins too. All change goes to one
    /// address, so a restore finds it after any number of payments.
    pub fn chaining_payments(self) -> Self {
        Self { chains_payments: true, ..self }
    }

    /// Keeps a new payment or a sweep from going above `max_rate` to replace what is in the mempool.
    /// A payee's own transactions can make that cost any amount.
    pub fn outbidding_up_to(self, max_rate: FeeRate) -> Self {
        Self { max_rate, ..self }
    }

    /// The first receiving address of `account`, for funding a wallet that is not running.
    pub fn first_address(account: &Xpriv, network: Network) -> Result<Address> {
        Ok(store::empty_wallet(account, network)?.peek_address(KeychainKind::External, 0).address)
    }

    /// The receiving address after the last one that a confirmed transaction has paid.
    pub fn address(&mut self) -> Address {
        let index = self.next_index(KeychainKind::External);
        self.bdk.peek_address(KeychainKind::External, index).address
    }

    /// The last block read.
    pub fn tip(&self) -> BlockRef {
        let tip = self.bdk.latest_checkpoint();
        BlockRef { height: tip.height(), hash: tip.hash() }
    }

    /// Whether an output to `script` pays this wallet.
    pub fn owns(&self, script: &bitcoin::Script) -> bool {
        self.bdk.is_mine(script.to_owned())
    }

    /// The index after the last used one. A lower index may look unused only because its history is
    /// unread, so none is given out again.
    fn next_index(&self, keychain: KeychainKind) -> u32 {
        self.bdk.spk_index().last_used_index(keychain).map_or(0, |last| last + 1)
    }
}
