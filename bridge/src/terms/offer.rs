//! What two parties agree on.

use std::fmt;
use std::str::FromStr;

use bitcoin::XOnlyPublicKey;

use bitcoin::hashes::{Hash, sha256};
use serde::{Deserialize, Serialize};

/// The smallest Bitcoin leg. Below it, fees could leave nothing to claim.
pub const MIN_SATS: u64 = 10_000;

/// The smallest Pulsar leg, for the same reason.
pub const MIN_ATOMS: u64 = 100_000;

/// The chain that a leg is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Chain {
    Pulsar,
    Bitcoin,
}

impl Chain {
    /// In the order of `chain as usize`.
    pub const BOTH: [Self; 2] = [Self::Pulsar, Self::Bitcoin];

    pub fn other(self) -> Self {
        match self {
            Self::Pulsar => Self::Bitcoin,
            Self::Bitcoin => Self::Pulsar,
        }
    }
}

/// A party's side of a swap. Maker and taker can each be either.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Pays coins.
    Seller,
    /// Pays BTC.
    Buyer,
}

impl Role {
    /// The chain on which this role locks its funds.
    pub fn pays_on(self) -> Chain {
        match self {
            Self::Seller => Chain::Pulsar,
            Self::Buyer => Chain::Bitcoin,
        }
    }

    /// The counterparty's role.
    pub fn opposite(self) -> Self {
        match self {
            Self::Seller => Self::Buyer,
            Self::Buyer => Self::Seller,
        }
    }
}

/// Which side is the *initiator*, who holds the secret and pays the first lock, with the longer
/// time-out. The other is the *participant*.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Flow {
    /// The seller. This is the only flow of the first release.
    #[default]
    CoinsFirst,
    /// The buyer, who is always the taker.
    PayFirst,
}

impl Flow {
    pub fn initiator(self) -> Role {
        match self {
            Self::CoinsFirst => Role::Seller,
            Self::PayFirst => Role::Buyer,
        }
    }

    fn is_coins_first(&self) -> bool {
        *self == Self::CoinsFirst
    }
}

/// Names a swap, the same on both sides: the first eight bytes of its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SwapId([u8; 8]);

impl fmt::Display for SwapId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl FromStr for SwapId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text.trim()).map(Self)
    }
}

impl From<sha256::Hash> for SwapId {
    fn from(hash: sha256::Hash) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = hash.to_byte_array();
        Self([a, b, c, d, e, f, g, h])
    }
}

/// Everything about a swap but the participant's key, which derives from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Offer {
    pub flow: Flow,
    /// The amount of the Bitcoin leg.
    pub sats: u64,
    /// The amount of the Pulsar leg.
    pub atoms: u64,
    /// SHA-256 of the initiator's secret.
    pub hash: sha256::Hash,
    /// Refunds the first lock and claims the second.
    pub initiator: XOnlyPublicKey,
    /// The Bitcoin height from which the buyer can refund.
    pub bitcoin_refund_height: u32,
    /// The Bitcoin height from which the seller can refund, after the grace.
    pub pulsar_refund_height: u32,
    /// Pulsar blocks left to the buyer once Pulsar has reached its refund height.
    pub grace: u32,
}

impl Offer {
    /// The id of the swap that this offer becomes.
    pub fn id(&self) -> SwapId {
        self.hash.into()
    }

    /// The chain of the initiator's lock.
    pub fn first_chain(&self) -> Chain {
        self.flow.initiator().pays_on()
    }

    /// The chain of the participant's lock.
    pub fn second_chain(&self) -> Chain {
        self.first_chain().other()
    }

    /// The sats or the atoms of the leg on `chain`.
    pub fn amount(&self, chain: Chain) -> u64 {
        if chain == Chain::Bitcoin { self.sats } else { self.atoms }
    }

    /// The Bitcoin height at which the leg on `chain` times out.
    pub fn refund_height(&self, chain: Chain) -> u32 {
        if chain == Chain::Bitcoin { self.bitcoin_refund_height } else { self.pulsar_refund_height }
    }
}

/// A whole agreement. It determines the scripts of both locks, byte for byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "StoredTerms", into = "StoredTerms")]
pub struct Terms {
    pub offer: Offer,
    /// Refunds the second lock and claims the first.
    pub participant: XOnlyPublicKey,
}

impl Terms {
    /// The key with which `role` refunds its own lock and claims the other.
    pub fn key(&self, role: Role) -> XOnlyPublicKey {
        if role == self.offer.flow.initiator() { self.offer.initiator } else { self.participant }
    }
}

/// The layout of the terms in a file, which names the keys by role.
#[derive(Serialize, Deserialize)]
struct StoredTerms {
    #[serde(default, skip_serializing_if = "Flow::is_coins_first")]
    flow: Flow,
    sats: u64,
    atoms: u64,
    hash: sha256::Hash,
    seller: XOnlyPublicKey,
    bitcoin_refund_height: u32,
    pulsar_refund_height: u32,
    grace: u32,
    buyer: XOnlyPublicKey,
}

impl From<Terms> for StoredTerms {
    fn from(terms: Terms) -> Self {
        let Offer {
            flow,
            sats,
            atoms,
            hash,
            bitcoin_refund_height,
            pulsar_refund_height,
            grace,
            ..
        } = terms.offer;
        let (seller, buyer) = (terms.key(Role::Seller), terms.key(Role::Buyer));
        Self {
            flow,
            sats,
            atoms,
            hash,
            seller,
            bitcoin_refund_height,
            pulsar_refund_height,
            grace,
            buyer,
        }
    }
}

impl From<StoredTerms> for Terms {
    fn from(stored: StoredTerms) -> Self {
        let StoredTerms {
            flow,
            sats,
            atoms,
            hash,
            bitcoin_refund_height,
            pulsar_refund_height,
            grace,
            ..
        } = stored;
        let (initiator, participant) = match flow.initiator() {
            Role::Seller => (stored.seller, stored.buyer),
            Role::Buyer => (stored.buyer, stored.seller),
        };
        let offer = Offer {
            flow,
            sats,
            atoms,
            hash,
            initiator,
            bitcoin_refund_height,
            pulsar_refund_height,
            grace,
        };
        Self { offer, participant }
    }
}
