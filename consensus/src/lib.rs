//! The types, cryptography and rules of the Pulsar protocol.
//!
//! Nothing here does I/O, reads a clock or draws randomness. Section numbers refer to
//! `docs/protocol.md`.
//!
//! A block is verified in stages, each a type that only the stage before can make:
//!
//! 1. [`Block`] is decoded.
//! 2. [`SealedBlock`] is signed by its producer, with the body that the header names.
//! 3. [`Unverified`] is applied to its parent's state by [`connect_block`].
//! 4. [`ConnectedBlock`] is valid in full, signatures and VRF proof included.

#![deny(clippy::arithmetic_side_effects, clippy::indexing_slicing, clippy::float_arithmetic)]

mod address;
mod amount;
mod bitcoin;
mod block;
mod block_index;
mod bytes;
mod crypto;
mod decimal;
mod deprecated;
mod encoding;
mod error;
mod hash;
mod ledger;
mod merkle;
mod network;
mod output;
mod parameters;
mod seal;
mod selection;
mod stake;
mod state;
pub mod synthetic;
mod threshold;
mod transaction;
mod trust;

pub use address::AddressError;
pub use amount::{Amount, OutOfRange, Ratio};
pub use bitcoin::{BitcoinHash, BitcoinNetwork, BitcoinRef, Checkpoint};
pub use block::{Block, Body, Evidence, Header};
pub use block_index::BlockIndexEntry;
pub use bytes::BytesError;
pub use crypto::certificate::{Certificate, Grant};
pub use crypto::kes::{KES_PERIODS, KesPublicKey, KesSecretKey, KesSignature, PeriodErased};
pub use crypto::schnorr::{PublicKey, SecretKey, Signature, SignatureCache};
pub use crypto::vrf::{VrfInput, VrfOutput, VrfProof, VrfPublicKey, VrfSecretKey};
pub use decimal::DecimalError;
#[allow(deprecated)]
pub use deprecated::*;
pub use encoding::{DecodeError, decode, encode, encode_into, encoded_len};
pub use error::{LedgerError, StorageError, Violation};
pub use hash::{BlockId, DelegationId, Hash, PoolId, TxId, tagged_hash};
pub use ledger::audit::Audit;
pub use ledger::builder::{BlockBuilder, WonSlot};
pub use ledger::connect::{
    AppliedTransaction, ConnectedBlock, apply_evidence, apply_transaction, connect_block,
};
pub use ledger::election::LeaderElection;
pub use ledger::evidence::speaks_for_pool;
pub use ledger::genesis::genesis_state;
pub use ledger::header::{check_side_leader, check_succession};
pub use ledger::payout::payout_txid;
pub use ledger::proofs::Unverified;
pub use merkle::{MerklePath, Sibling, merkle_root};
pub use network::{
    Allocation, KNOWN_RULES, MAX_BLOCK_SIZE, Mainchain, Network, NetworkError, NetworkFile, Rules,
    Upgrade,
};
pub use output::{Destination, Htlc, Lock, MAX_MULTISIG_KEYS, OutPoint, Output, SecretHash};
pub use parameters::Parameters;
pub use seal::{SealError, SealedBlock};
pub use selection::{Branch, ConfirmedCheckpoint, ForkChoice, ForkChoiceOutcome, SideBranch};
pub use stake::effective_stake;
pub use state::pool::{Delegation, Deposit, Leaving, Payout, Pool, PoolStatus, Price, Requests};
pub use state::records::{Leader, Past, Snapshot, Tip};
pub use state::{Changes, Delta, Key, Layered, StateView};
pub use threshold::{Threshold, ThresholdError};
pub use transaction::{
    Operation, PoolTerms, Portion, TRANSACTION_VERSION, Transaction, TransactionBody, Witness,
};
pub use trust::block_trust;
