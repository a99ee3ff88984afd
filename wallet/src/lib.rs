//! The seed, Pulsar keys, and building and signing transactions.
//!
//! The node knows which coins a key has. The wallet adds only a small journal of what it has built,
//! so the words alone restore it, and several processes can share it without sharing an input.

mod ancestry;
mod builder;
mod chain;
mod coins;
mod deprecated;
mod discovery;
mod error;
mod history;
mod journal;
mod keys;
mod partly_signed;
mod reservation;
mod seed;
mod seed_file;
mod stored;
mod wallet;

pub use builder::Payment;
pub use chain::{Stake, TxStatus};
pub use coins::{Balance, Overview};
#[allow(deprecated)]
pub use deprecated::*;
pub use error::WalletError;
pub use history::Transfer;
pub use keys::{Account, Signer};
pub use partly_signed::PartlySignedTransaction;
pub use seed::{BitcoinAccount, Seed, WordsError};
pub use seed_file::SeedFile;
pub use wallet::Wallet;
