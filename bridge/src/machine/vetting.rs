//! Whether to agree to a swap, as maker or as taker.

use bitcoin::hashes::sha256;
use bitcoin::{FeeRate, XOnlyPublicKey};
use pulsar_consensus::Ratio;
use pulsar_proto::v1::swap_amount::Unit;

use super::fees::{self, FeeLimits};
use crate::terms::{Flow, Offer, Role, Safety, UnsafeOffer};

/// What the chains and the database say when an offer is considered.
#[derive(Clone, Copy)]
pub struct Circumstances {
    /// The Bitcoin height.
    pub height: u32,
    /// Core's estimate, which may be above the cap.
    pub bitcoin_rate: FeeRate,
    pub limits: FeeLimits,
    /// The node's estimate, in atoms a byte.
    pub pulsar_rate: u64,
    /// Whether we have a swap with the offer's id, or the chain has seen our key for it.
    pub seen_before: bool,
}

/// Why we do not agree to an offer.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Unsafe(#[from] UnsafeOffer),
    #[error("fees would take over a quarter of this swap; swap more")]
    TooSmallForFees,
    #[error("Bitcoin's fees are above max_sats_per_vbyte; try later")]
    FeesAboveCap,
    #[error("this hash was used before; ask for a new quote")]
    RepeatedHash,
    /// The first release shows only 200 characters of what a maker says.
    #[error(
        "your node may not follow the upgrade at block {0}, and this swap could outlast it; upgrade \
         pulsar, add that entry to network.toml, and restart the node and the bridge"
    )]
    MissesUpgrade(u64),
    #[error(
        "the maker may not follow the upgrade at block {0}, and this swap could outlast it; ask \
         the maker to upgrade pulsar and its network.toml, or try another"
    )]
    MakerMissesUpgrade(u64),
}

impl Circumstances {
    /// The sats that a Bitcoin claim or refund starts at.
    pub fn bitcoin_spend_fee(&self) -> u64 {
        fees::spend_fee(self.bitcoin_rate.min(self.limits.cap))
    }

    /// The same in atoms, on Pulsar.
    pub fn pulsar_spend_fee(&self) -> u64 {
        self.pulsar_rate.saturating_mul(fees::PULSAR_SPEND_BYTES)
    }

    pub fn vet(&self, offer: &Offer, safety: &Safety) -> Result<(), Refusal> {
        safety.check(offer, self.height)?;
        if self.bitcoin_spend_fee() > fees::max_first_fee(offer.sats)
            || self.pulsar_spend_fee() > fees::max_first_fee(offer.atoms)
        {
            Err(Refusal::TooSmallForFees)
        } else if !self.limits.can_afford_spend(self.bitcoin_rate, offer.sats) {
            Err(Refusal::FeesAboveCap)
        } else if self.seen_before {
            // The secret of an earlier swap may be public, and its lock could pass for a new one.
            Err(Refusal::RepeatedHash)
        } else {
            Ok(())
        }
    }
}

/// What a taker has asked a maker for.
#[derive(Clone, Copy)]
pub struct Request {
    /// The taker's side.
    pub role: Role,
    /// `None` leaves it to the maker.
    pub size: Option<Unit>,
    pub flow: Flow,
    /// The taker's hash and key, if it locks first.
    pub commitment: Option<(sha256::Hash, XOnlyPublicKey)>,
    /// The time-out of our lock, if we pay first.
    pub bitcoin_refund_height: Option<u32>,
    /// The worst price that will do, in sats a coin.
    pub limit: Option<Ratio>,
}

impl Request {
    /// Whether a quote is for the swap that was asked for, at whatever price.
    pub fn is_met_by(&self, maker_role: Role, offer: &Offer) -> bool {
        maker_role == self.role.opposite()
            && offer.flow == self.flow
            && self.size.is_none_or(|size| {
                [Unit::Sats(offer.sats), Unit::Atoms(offer.atoms)].contains(&size)
            })
            && self.bitcoin_refund_height.is_none_or(|ours| ours == offer.bitcoin_refund_height)
            && self.commitment.is_none_or(|ours| ours == (offer.hash, offer.initiator))
    }

    /// The limit, if `price` is worse for the taker than that.
    pub fn limit_broken_by(&self, price: Ratio) -> Option<Ratio> {
        self.limit.filter(|&limit| match self.role {
            Role::Buyer => price > limit,
            Role::Seller => price < limit,
        })
    }
}
