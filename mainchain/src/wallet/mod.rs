//! The wallet of one BIP86 account.
//!
//! BDK is told of confirmed transactions only. What we have signed is kept beside it, as payments
//! whose state is always read from the chain. So no eviction or reorg can leave a coin stuck behind
//! a transaction that will never confirm.
//!
//! Coins are found by reading blocks (`sync`). Those in blocks that cannot be read, below the
//! birthday or pruned, are found in Core's UTXO set (`search`), and come without their history.

mod coins;
mod coverage;
mod draft;
mod history;
mod payment;
mod search;
mod sending;
mod state;
mod store;
mod sync;

use std::collections::BTreeMap;
use std::path::Path;

use bdk_wallet::KeychainKind;
use bitcoin::bip32::Xpriv;
use bitcoin::{Address, Amount, FeeRate, Network, Txid};
use pulsar_host::FileError;

pub use self::coins::Balance;
pub use self::history::HistoryEntry;
use self::search::Searcher;
pub use self::sending::{Refusal, SendError};
pub use self::state::{Payment, PaymentState};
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
    looked_back: bool,
    /// By label, the payments that Core turned down when they were last sent.
    refusals: BTreeMap<String, Refusal>,
    /// The transaction that was signed last, unless it had been signed before.
    unsent: Option<Txid>,
}

impl Wallet {
    /// Opens the wallet of `account`, the key at `m/86'/coin'/account'`, or restores it if there is
    /// no file. Its history is read from the height `birthday` on, and older coins are found
    /// without theirs. The file holds no secret.
    pub fn open(
        file: &Path,
        account: Xpriv,
        network: Network,
        birthday: u32,
    ) -> Result<Self, WalletError> {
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
    ) -> Result<Self, WalletError> {
        let opened = Store::open_or_recover(file, store::blank(&account, network)?)?;
        Ok(Self::with(opened, account, birthday))
    }

    /// Writes the file of an account that was never paid below the height `birthday`, as for a new
    /// seed. This spares it the search of a restore. An existing file is an error.
    pub fn create(
        file: &Path,
        account: &Xpriv,
        network: Network,
        birthday: u32,
    ) -> Result<(), WalletError> {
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
            looked_back: false,
            refusals: BTreeMap::new(),
            unsent: None,
        }
    }

    /// Spends only coins with this many confirmations. A payment whose coin is reorganised away can
    /// be neither replaced nor cancelled, and may yet confirm.
    pub fn spending_at_depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// For an owner whose payments form one public chain, each of which supersedes any that is still
    /// pending. A new payment then replaces whatever spends its coin in the mempool, and a sweep
    /// takes the reserved coins too. All change goes to one address, so a restore finds it after
    /// any number of payments.
    pub fn chaining_payments(self) -> Self {
        Self { chains_payments: true, ..self }
    }

    /// Keeps a new payment or a sweep from going above `max_rate` to replace what is in the mempool.
    /// A payee's own transactions can make that cost any amount.
    pub fn outbidding_up_to(self, max_rate: FeeRate) -> Self {
        Self { max_rate, ..self }
    }

    /// The first receiving address of `account`, for funding a wallet that is not running.
    pub fn first_address(account: &Xpriv, network: Network) -> Result<Address, WalletError> {
        Ok(store::empty_wallet(account, network)?.peek_address(KeychainKind::External, 0).address)
    }

    /// The receiving address after the last one that a confirmed transaction has paid.
    pub fn address(&mut self) -> Address {
        self.bdk
            .peek_address(KeychainKind::External, self.next_index(KeychainKind::External))
            .address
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

    /// What needs the operator, each with its remedy. The words stay the same while the cause does.
    pub fn warnings(&self) -> Vec<String> {
        self.store.warning().into_iter().chain(self.search_warning()).collect()
    }

    /// Lower indexes may look unused only because their history is unread, so none is given again.
    fn next_index(&self, keychain: KeychainKind) -> u32 {
        self.bdk.spk_index().last_used_index(keychain).map_or(0, |last| last + 1)
    }
}

fn invalid(cause: impl ToString) -> WalletError {
    WalletError::Invalid(cause.to_string())
}
