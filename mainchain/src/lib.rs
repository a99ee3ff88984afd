//! A client of Bitcoin Core, and a Bitcoin wallet. The anchor and the bridge share both.
//!
//! Any Core from version 28 on will do, even a pruned one without a wallet or `txindex`. Every
//! call blocks, so async code should make it on a blocking thread.
//!
//! - [`Client`] reads the chain, estimates fees and broadcasts transactions.
//! - [`ScriptWatch`] finds the outputs to one script, and their spends, by reading blocks.
//! - [`Wallet`] holds one BIP86 account. The caller gives each payment a label, and paying again
//!   under the same label replaces the transaction, so a retry never pays twice.
//!
//! # Example
//!
//! ```
//! use bitcoin::{Amount, FeeRate, Network, TxOut, bip32::Xpriv};
//! use pulsar_mainchain::{Client, Config, PaymentRequest, Wallet, WalletError};
//!
//! // A real account key is derived from the seed, at m/86'/coin'/account'.
//! let (network, birthday) = (Network::Regtest, 1);
//! let account = Xpriv::new_master(network, &[7; 32])?;
//! let dir = tempfile::tempdir()?;
//! let mut wallet = Wallet::open(&dir.path().join("wallet.json"), account, network, birthday)?;
//!
//! // Addresses need no Bitcoin Core.
//! let request = PaymentRequest::parse(&format!("bitcoin:{}?amount=0.001", wallet.address()))?;
//! let script_pubkey = request.address_on(network)?.script_pubkey();
//! assert!(wallet.owns(&script_pubkey));
//!
//! // Coins do: a service calls `wallet.sync(&core)` at every poll. `pay` then signs and saves a
//! // payment, and `send` broadcasts it. This wallet has found no coins, so it cannot pay.
//! let cookie_file = Some(dir.path().join(".cookie"));
//! let core = Client::new(&Config { cookie_file, ..Config::default() }, network)?;
//! let outputs = [TxOut { value: request.amount.unwrap(), script_pubkey }];
//! let max_fee = Amount::from_sat(5_000);
//! let payment = wallet.pay(&core, "invoice 1", &outputs, FeeRate::BROADCAST_MIN, max_fee);
//! assert!(matches!(payment, Err(WalletError::InsufficientFunds { .. })));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod batch;
mod chain;
mod client;
mod config;
mod error;
mod fees;
mod mempool;
mod pruned;
mod scan;
mod uri;
mod wallet;
mod watch;

pub use chain::{BlockRef, ChainInfo, ChainStatus, Placement, Unspent};
pub use client::Client;
pub use config::{Config, ConfigError};
pub use error::Error;
pub use mempool::Broadcast;
pub use pruned::PrunedBlock;
pub use uri::{PaymentRequest, UriError};
pub use wallet::{
    Balance, FreeCoins, HistoryEntry, Payment, PaymentState, Refusal, SendError, Wallet,
    WalletError,
};
pub use watch::{ScriptWatch, WatchedOutput};
