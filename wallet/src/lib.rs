//! The seed, Pulsar keys, and building and signing transactions and pool certificates.
//!
//! The node indexes coins by key, so the wallet never scans the chain. It stores only a
//! [`SeedFile`] and a small journal of the transactions that it has built. The seed words alone
//! therefore restore it, and several processes can use it at once without spending one coin twice.
//!
//! A payment takes three steps:
//!
//! 1. Describe it as a [`Payment`]. [`Payment::staking`] makes those that change a pool or a
//!    delegation.
//! 2. [`Wallet::prepare`] selects and reserves coins, and signs with the keys that a [`Signer`]
//!    has. The result is a [`PartlySignedTransaction`], which is like Bitcoin's PSBT.
//! 3. [`Wallet::send`] gives it to the node. If other keys must sign, [`Wallet::export`] writes it
//!    to a [`SigningFile`] instead.
//!
//! A signing file can also ask a pool's owner to certify a block-signing key. Signing needs no node:
//!
//! ```
//! use pulsar_consensus::{Grant, KesSecretKey, Network, Parameters, synthetic};
//! use pulsar_proto::Target;
//! use pulsar_wallet::{Seed, SeedFile, SigningError, SigningRequest, Wallet};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let parameters = Parameters::regtest();
//! # let pledges = [parameters.minimum_pledge];
//! # let network = Network::new(synthetic::network_file(parameters, &pledges, None))?;
//! # let (pool, _) = network.genesis_pools().next().ok_or("no pool")?;
//! let (dir, seed) = (tempfile::tempdir()?, Seed::generate());
//! SeedFile::create(dir.path(), &seed, None)?;
//! let wallet = Wallet::open(dir.path(), network, &Target::Local(dir.path().into()))?;
//!
//! let owner = wallet.account().owner_key()?;
//! let kes_key = KesSecretKey::from_seed(&[7; 32]).public_key();
//! let grant = Grant { owner, kes_key, first_period: 0, counter: 1 };
//! let mut request = SigningRequest::Certificate { pool, grant, signature: None };
//! request.sign(&wallet, &seed.signer()?).await?;
//! assert!(request.is_complete());
//!
//! // Nothing could supersede this one if its key were stolen, so the wallet refuses to sign it.
//! let grant = Grant { counter: u32::MAX, ..grant };
//! let mut request = SigningRequest::Certificate { pool, grant, signature: None };
//! let refusal = request.sign(&wallet, &seed.signer()?).await;
//! assert!(matches!(refusal, Err(SigningError::Irrevocable(_))));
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
mod rescan;
mod reservation;
mod seed;
mod seed_file;
mod sending;
mod signing_file;
mod staking;
mod status;
mod stored;
mod wallet;

pub use builder::Payment;
pub use certificate::{CounterError, next_counter, revocation_counter, voiding_counter};
pub use chain::Stake;
pub use coins::{Balance, FreeCoins, Overview};
#[allow(deprecated)]
pub use deprecated::*;
pub use error::WalletError;
pub use history::{History, Transfer, UnknownTransfer};
pub use keys::{Account, Signer};
pub use partly_signed::PartlySignedTransaction;
pub use rescan::{RESCAN_KEYS, Rescanned};
pub use seed::{BitcoinAccount, Seed, WordsError};
pub use seed_file::SeedFile;
pub use signing_file::{SigningError, SigningFile, SigningRequest};
pub use staking::{StakingError, check_pledge, portion_worth};
pub use status::TxStatus;
pub use wallet::Wallet;
