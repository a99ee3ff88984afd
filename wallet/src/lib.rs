//! The seed, Pulsar keys, and building and signing transactions.
//!
//! The node knows which coins a key has. The wallet adds only a small journal of what it has built,
//! so the words alone restore it, and several processes can share it without sharing an input.

mod ancestry;
mod builder;
mod chain;
mod coins;
mod discovery;
mod draft;
mod error;
mod history;
mod journal;
mod keys;
mod reservation;
mod seed;
mod seed_file;
mod stored;
mod wallet;

pub use builder::Payment;
pub use chain::{Stake, TxStatus};
pub use coins::{Balance, Overview};
pub use draft::Draft;
pub use error::WalletError;
pub use history::Transfer;
pub use keys::{Account, Signer};
pub use seed::{BitcoinAccount, Seed, WordsError};
pub use seed_file::SeedFile;
pub use wallet::Wallet;
