//! What two parties agree on, and what each demands for its own safety.

use std::fmt;
use std::str::FromStr;

use bitcoin::XOnlyPublicKey;
use bitcoin::absolute::LOCK_TIME_THRESHOLD;
use bitcoin::hashes::{Hash, sha256};
use serde::{Deserialize, Serialize};

/// The smallest Bitcoin leg. Below it, fees could leave nothing to claim.
pub const MIN_SATS: u64 = 10_000;

/// The smallest Pulsar leg, for the same reason.
pub const MIN_ATOMS: u64 = 100_000;

/// The chain that a leg is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// Everything about a swap but the buyer's key, which derives from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    /// The amount of the Bitcoin leg.
    pub sats: u64,
    /// The amount of the Pulsar leg.
    pub atoms: u64,
    /// SHA-256 of the seller's secret.
    pub hash: sha256::Hash,
    /// Claims the BTC and refunds the coins.
    pub seller: XOnlyPublicKey,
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
        let [a, b, c, d, e, f, g, h, ..] = self.hash.to_byte_array();
        SwapId([a, b, c, d, e, f, g, h])
    }

    /// The chain of the first lock. The party that pays it, the initiator, holds the secret and has
    /// the longer time-out. This is the one place that says that the seller is that party.
    pub fn first_chain(&self) -> Chain {
        Chain::Pulsar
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Terms {
    /// Amounts, hash, time-outs and the seller's key.
    #[serde(flatten)]
    pub offer: Offer,
    /// Claims the coins and refunds the BTC.
    pub buyer: XOnlyPublicKey,
}

/// One party's own time-outs and confirmation depths. The other side neither sees nor sets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Safety {
    /// Bitcoin blocks from a quote to the time-out of the Bitcoin leg.
    pub bitcoin_timeout: u32,
    /// Bitcoin blocks from a quote to the time-out of the Pulsar leg.
    pub pulsar_timeout: u32,
    /// Bitcoin blocks within which we expect to run and get a transaction confirmed.
    pub margin: u32,
    /// Confirmations after which a Bitcoin transaction is taken to stay.
    pub bitcoin_depth: u32,
    /// The same on Pulsar, counting only blocks whose references have the Bitcoin depth.
    pub pulsar_depth: u32,
}

/// Why an offer is refused.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UnsafeOffer {
    /// A leg could not pay for its own claim.
    #[error("a swap needs at least {MIN_SATS} sats and {MIN_ATOMS} atoms; swap a larger amount")]
    TooSmall,
    /// No time to lock both legs outside the margin.
    #[error("the Bitcoin leg would time out in {left} blocks, and more than {needed} are needed")]
    TooSoon {
        /// Blocks until the time-out.
        left: u32,
        /// Twice the margin.
        needed: u32,
    },
    /// The seller could claim late and still refund.
    #[error("the two time-outs are {gap} blocks apart, and at least {needed} are needed")]
    TooClose {
        /// Blocks between the time-outs.
        gap: u32,
        /// Twice the margin.
        needed: u32,
    },
    /// Funds would be tied up for long.
    #[error("a refund would take more than twice as long as the [bridge] time-outs allow")]
    TooLate,
    /// The buyer would have too few blocks to claim after a stall, or a refund would take too long.
    #[error("a grace of {grace} Pulsar blocks is outside {least} to {most}")]
    Grace {
        /// The grace on offer.
        grace: u32,
        /// Our Pulsar depth.
        least: u32,
        /// The most that we wait.
        most: u32,
    },
}

impl Safety {
    /// The confirmations that we ask for on `chain`.
    pub fn depth(&self, chain: Chain) -> u32 {
        if chain == Chain::Bitcoin { self.bitcoin_depth } else { self.pulsar_depth }
    }

    /// The grace that we quote. Twice the depth leaves room for a reorg right after a stall.
    pub fn grace(&self) -> u32 {
        self.pulsar_depth.saturating_mul(2)
    }

    /// Checks an offer at Bitcoin height `height`, before anything is agreed (section 9).
    pub fn check(&self, offer: &Offer, height: u32) -> Result<(), UnsafeOffer> {
        if offer.sats < MIN_SATS || offer.atoms < MIN_ATOMS {
            return Err(UnsafeOffer::TooSmall);
        }
        let needed = self.margin.saturating_mul(2);
        let left = offer.bitcoin_refund_height.saturating_sub(height);
        if left <= needed {
            return Err(UnsafeOffer::TooSoon { left, needed });
        }
        let gap = offer.pulsar_refund_height.saturating_sub(offer.bitcoin_refund_height);
        if gap < needed {
            return Err(UnsafeOffer::TooClose { gap, needed });
        }
        if left / 2 > self.bitcoin_timeout
            || left.saturating_add(gap) / 2 > self.pulsar_timeout
            || offer.pulsar_refund_height >= LOCK_TIME_THRESHOLD
        {
            return Err(UnsafeOffer::TooLate);
        }
        let (least, most) = (self.pulsar_depth, self.grace().saturating_mul(4));
        if !(least..=most).contains(&offer.grace) {
            return Err(UnsafeOffer::Grace { grace: offer.grace, least, most });
        }
        Ok(())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::keys::{Keys, Nonce};

    pub const SAFETY: Safety = Safety {
        bitcoin_timeout: 72,
        pulsar_timeout: 144,
        margin: 18,
        bitcoin_depth: 3,
        pulsar_depth: 30,
    };

    pub const NONCE: Nonce = Nonce([7; 32]);

    pub fn seller() -> Keys {
        Keys::new([1; 32])
    }

    pub fn buyer() -> Keys {
        Keys::new([2; 32])
    }

    /// Terms as quoted at Bitcoin height 1,000.
    pub fn terms() -> Terms {
        let (hash, seller) = seller().commitment(&NONCE);
        let offer = Offer {
            sats: 1_000_000,
            atoms: 1_000_000_000,
            hash,
            seller,
            bitcoin_refund_height: 1_072,
            pulsar_refund_height: 1_144,
            grace: 60,
        };
        Terms { offer, buyer: buyer().public(Role::Buyer, &offer) }
    }

    #[test]
    fn each_unsafe_offer_is_refused_for_its_own_reason() {
        let good = terms().offer;
        let check = |offer| SAFETY.check(&offer, 1_000);
        assert_eq!(check(good), Ok(()));
        assert_eq!(check(Offer { sats: MIN_SATS - 1, ..good }), Err(UnsafeOffer::TooSmall));
        assert_eq!(check(Offer { atoms: MIN_ATOMS - 1, ..good }), Err(UnsafeOffer::TooSmall));
        assert_eq!(
            check(Offer { bitcoin_refund_height: 1_036, ..good }),
            Err(UnsafeOffer::TooSoon { left: 36, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: 1_107, ..good }),
            Err(UnsafeOffer::TooClose { gap: 35, needed: 36 })
        );
        assert_eq!(
            check(Offer { pulsar_refund_height: u32::MAX, ..good }),
            Err(UnsafeOffer::TooLate)
        );
        assert_eq!(
            check(Offer { bitcoin_refund_height: 1_200, pulsar_refund_height: 1_250, ..good }),
            Err(UnsafeOffer::TooLate)
        );
        for grace in [29, 241] {
            let refusal = UnsafeOffer::Grace { grace, least: 30, most: 240 };
            assert_eq!(check(Offer { grace, ..good }), Err(refusal));
        }
    }
}
