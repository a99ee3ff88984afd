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
//!
//! # Example
//!
//! A node receives a block as bytes, validates it, and applies it to its state. Here the state is a
//! map in memory; a real node implements [`StateView`] over its database.
//!
//! ```
//! use pulsar_consensus::synthetic::{Forge, network_file};
//! use pulsar_consensus::{
//!     Amount, Block, Body, Parameters, SealedBlock, SignatureCache, StateView, connect_block,
//!     decode, encode, genesis_state,
//! };
//!
//! // A network with one pool, whose keys `Forge` knows.
//! let mut pool = Forge::new(network_file(Parameters::regtest(), &[Amount::coins(50_000)], None))?;
//! let bytes = encode(&pool.propose(Body::default())?);
//!
//! let (network, cache) = (pool.network, SignatureCache::default());
//! let mut state = genesis_state(&network)?;
//! let block: Block = decode(&bytes)?;
//! let sealed = SealedBlock::new(block, &network, &cache)?;
//! let connected = connect_block(&network, &state, &sealed)?.verify(&cache)?;
//!
//! // Validation changes nothing. Its result holds the new records, and the old ones for a reorg.
//! let height = |state: &dyn StateView| state.tip().map(|tip| tip.link.height);
//! state.extend(connected.delta.changes);
//! assert_eq!(height(&state)?, 1);
//! state.extend(connected.delta.undo);
//! assert_eq!(height(&state)?, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![deny(clippy::arithmetic_side_effects, clippy::indexing_slicing, clippy::float_arithmetic)]

mod address;
mod amount;
mod bitcoin;
mod block;
mod block_index;
mod bytes;
mod checkpoint_proof;
mod commitment;
mod crypto;
mod decimal;
mod deprecated;
mod encoding;
mod error;
mod hash;
mod header_chain;
mod ledger;
mod merkle;
mod network;
mod output;
mod parameters;
mod retarget;
mod seal;
mod selection;
mod sighash;
mod stake;
mod state;
pub mod synthetic;
mod threshold;
mod transaction;
mod trust;

pub use self::bitcoin::{BitcoinHash, BitcoinNetwork, BitcoinRef, Checkpoint};
pub use address::AddressError;
pub use amount::{Amount, OutOfRange, Ratio};
pub use block::{Block, Body, Evidence, Header};
pub use block_index::BlockIndexEntry;
pub use bytes::BytesError;
pub use checkpoint_proof::{BitcoinHeader, CheckpointProof, ProofError};
pub use commitment::bucket::{Bucket, BucketSum, BucketSums};
pub use commitment::leaders::{CommitmentProof, CommittedLeader, Leaders};
pub use commitment::manifest::{BucketCheck, BucketError, BucketSummary, Manifest};
pub use commitment::transaction::{COMMITMENT_VERSION, Commitment};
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
pub use header_chain::{HeaderChain, HeaderError};
pub use ledger::audit::Audit;
pub use ledger::builder::{BlockBuilder, WonSlot};
pub use ledger::commit::Committed;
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
    Allocation, AllocationError, Ceiling, CeilingError, Contribution, KNOWN_RULES, MAX_BLOCK_SIZE,
    Mainchain, Network, NetworkDefinition, NetworkError, NetworkFile, Rules, Upgrade, UpgradeEntry,
};
pub use output::{Destination, Htlc, Lock, MAX_MULTISIG_KEYS, OutPoint, Output, SecretHash};
pub use parameters::Parameters;
pub use retarget::{LeaderRate, Retarget};
pub use seal::{SealError, SealedBlock};
pub use selection::{Branch, ConfirmedCheckpoint, ForkChoice, ForkChoiceOutcome, SideBranch};
pub use sighash::release_hash;
pub use stake::effective_stake;
pub use state::pool::{Delegation, Deposit, Leaving, Payout, Pool, PoolStatus, Price, Requests};
pub use state::records::{Leader, Past, Snapshot, Tip};
pub use state::{Changes, Delta, Key, Layered, StateView};
pub use threshold::{Threshold, ThresholdError};
pub use transaction::{
    Operation, PoolTerms, Portion, TRANSACTION_VERSION, Transaction, TransactionBody, Witness,
};
pub use trust::block_trust;
