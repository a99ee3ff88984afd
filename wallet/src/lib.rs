//! The seed, Pulsar keys, and building and signing transactions and pool certificates.
//!
//! The node indexes coins by key, so the wallet never scans the chain. It stores only a
//! [`SeedFile`] and a small journal of the transactions that it has built. The seed words alone
//! therefore restore it, and several processes can use it at once without spending one coin twice.
//!
//! A payment takes three steps:
//!
//! 1. Describe it as a [`Payment`]. [`StakePool`] and [`StakeDelegation`] make those that change
//!    stake.
//! 2. [`Wallet::prepare`] selects and reserves coins, and signs with the keys that a [`Signer`]
//!    has. The result is a [`PartlySignedTransaction`], which is like Bitcoin's PSBT.
//! 3. [`Wallet::send`] gives it to the node. If other keys must sign, [`Wallet::export`] writes it
//!    to a [`SigningFile`] instead.
//!
//! A pool's owner also signs certificates for the pool's block-signing keys. That needs no node:
//!
//! ```
//! use pulsar_consensus::{Grant, KesSecretKey, Network, Parameters, synthetic};
//! use pulsar_wallet::{CounterError, Seed, certify, next_counter};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let parameters = Parameters::regtest();
//! # let pledges = [parameters.minimum_pledge];
//! # let network = Network::new(synthetic::network_file(parameters, &pledges, None))?;
//! # let (pool, _) = network.genesis_pools().next().ok_or("no pool")?;
//! let owner = Seed::generate().signer()?.owner()?;
//! let kes_key = KesSecretKey::from_seed(&[7; 32]).public_key();
//!
//! // The pool's last certificate had counter 4, and the new one must supersede it.
//! let counter = next_counter(4, None)?;
//! let grant = Grant { owner: owner.public_key(), kes_key, first_period: 0, counter };
//! assert!(certify(&network, pool, &owner, grant, 4)?.verifies(&network, pool));
//!
//! // Nothing could supersede this one if its key were stolen, so the wallet refuses to sign it.
//! let irrevocable = Grant { counter: u32::MAX, ..grant };
//! let refusal = certify(&network, pool, &owner, irrevocable, 4);
//! assert_eq!(refusal, Err(CounterError::Irrevocable(u32::MAX)));
//! # Ok(())
//! # }
//! ```

mod ancestry;
mod builder;
mod certificate;
mod chain;
mod coins;
mod deprecated;
mod discovery;
mod error;
mod history;
mod journal;
mod keys;
mod partly_signed;
mod prepare;
mod reservation;
mod seed;
mod seed_file;
mod sending;
mod signing_file;
mod staking;
mod stored;
mod wallet;

pub use builder::Payment;
pub use certificate::{CounterError, certify, next_counter, revocation_counter, voiding_counter};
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
pub use signing_file::{SigningError, SigningFile, SigningRequest};
pub use staking::{StakeDelegation, StakePool, StakingError};
pub use wallet::Wallet;
