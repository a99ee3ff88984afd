//! Outputs, and the conditions for spending them.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::bytes::byte_string;
use crate::{Amount, PublicKey, TxId};

/// The most keys in a multisig.
pub const MAX_MULTISIG_KEYS: usize = 15;

byte_string!(
    /// The SHA-256 of an HTLC's secret.
    SecretHash, 32, "a SHA-256 hash"
);

impl SecretHash {
    /// Hashes a secret.
    pub fn of(secret: &[u8; 32]) -> Self {
        Self(Sha256::digest(secret).into())
    }
}

/// Names an output.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct OutPoint {
    /// The transaction that made it.
    pub txid: TxId,
    /// Its place among that transaction's outputs.
    pub index: u32,
}

/// The keys whose signatures spend an output. An address encodes one.
#[derive(
    Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Destination {
    /// One key.
    Key(PublicKey),
    /// Any `required` of several keys.
    Multisig {
        /// How many must sign.
        required: u8,
        /// The keys, in strictly ascending order.
        keys: Vec<PublicKey>,
    },
}

impl Destination {
    /// The keys that may sign.
    pub fn keys(&self) -> &[PublicKey] {
        match self {
            Self::Key(key) => std::slice::from_ref(key),
            Self::Multisig { keys, .. } => keys,
        }
    }
}

/// A hash time-locked contract, timed in Bitcoin height (section 9).
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
pub struct Htlc {
    /// The hash of the secret that a claim must reveal.
    pub hash: SecretHash,
    /// The key that signs a claim.
    pub claim_key: PublicKey,
    /// The key that signs a refund.
    pub refund_key: PublicKey,
    /// The Bitcoin height from which a refund is allowed.
    pub refund_height: u32,
    /// A refund is valid in a block if its ancestor this many blocks back references
    /// `refund_height` or later. At least 1.
    pub grace: u32,
}

/// The condition for spending an output, like Bitcoin's `scriptPubKey`. A new kind of output gets a
/// new variant, so the tag of the encoding serves as its version.
#[derive(
    Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Lock {
    /// Spendable at once.
    Pay(Destination),
    /// Spendable from a Pulsar height on.
    PayFrom {
        /// Who spends it.
        to: Destination,
        /// The first block that may hold the spend.
        height: u64,
    },
    /// One leg of an atomic swap.
    Htlc(Htlc),
}

impl Lock {
    /// Who spends it, unless it is an HTLC.
    pub fn destination(&self) -> Option<&Destination> {
        match self {
            Self::Pay(to) | Self::PayFrom { to, .. } => Some(to),
            Self::Htlc(_) => None,
        }
    }
}

/// An amount, and the condition for spending it.
#[derive(
    Clone, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
pub struct Output {
    /// At least one atom.
    pub value: Amount,
    /// How it is spent.
    pub lock: Lock,
}

impl Output {
    /// A plain payment to one key.
    pub fn to_key(value: Amount, key: PublicKey) -> Self {
        Self { value, lock: Lock::Pay(Destination::Key(key)) }
    }
}
