//! Talking to Bitcoin Core, and a Bitcoin wallet.
//!
//! Any Core from 28 on will do: pruned, without a wallet and without `txindex`. Every call blocks.

mod access;
mod chain;
mod config;
mod fees;
mod mempool;
mod rpc;
mod scan;
mod uri;
mod wallet;
mod watch;

pub use chain::{BlockRef, ChainInfo, ChainStatus, Placement, Unspent};
pub use config::{Config, ConfigError};
pub use mempool::Broadcast;
pub use rpc::{Client, Error};
pub use uri::{PaymentRequest, UriError};
pub use wallet::{
    Balance, HistoryEntry, Payment, PaymentState, Refusal, SendError, Wallet, WalletError,
};
pub use watch::{ScriptWatch, WatchedOutput};
