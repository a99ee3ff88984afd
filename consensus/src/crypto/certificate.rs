//! A pool owner's permission for a KES key to sign the pool's blocks.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::crypto::schnorr::SignatureCheck;
use crate::{
    Hash, KES_PERIODS, KesPublicKey, Network, PoolId, PublicKey, SecretKey, Signature, tagged_hash,
};

/// What a certificate says.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// The pool's cold key. With it here, a header's signatures can be checked without a ledger.
    pub owner: PublicKey,
    /// The key that signs blocks.
    pub kes_key: KesPublicKey,
    /// The network's KES period in which the key is at its period 0.
    pub first_period: u32,
    /// A certificate supersedes all those with a lower counter.
    pub counter: u32,
}

/// A [`Grant`], signed by its owner.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Certificate {
    /// What the owner permits.
    pub grant: Grant,
    /// The owner's signature over the grant, the pool and the network.
    pub signature: Signature,
}

impl Grant {
    /// The slots that the key can sign.
    pub fn slots(&self, network: &Network) -> Range<u64> {
        let first = u64::from(self.first_period);
        network.kes_period_start(first)..network.kes_period_start(first.saturating_add(KES_PERIODS))
    }

    /// The key's own period at `slot`, if that is within its life.
    pub fn period_at(&self, network: &Network, slot: u64) -> Option<u8> {
        network.kes_period(slot).checked_sub(self.first_period)?.try_into().ok()
    }

    fn message(&self, network: &Network, pool: PoolId) -> Hash {
        tagged_hash("certificate", &(network.genesis_id(), pool, self))
    }
}

impl Certificate {
    /// Lets `kes_key` sign for `pool` from `first_period` on.
    pub fn issue(
        network: &Network,
        pool: PoolId,
        owner: &SecretKey,
        kes_key: KesPublicKey,
        first_period: u32,
        counter: u32,
    ) -> Self {
        let grant = Grant { owner: owner.public_key(), kes_key, first_period, counter };
        Self { grant, signature: owner.sign(&grant.message(network, pool)) }
    }

    /// Whether the owner that it names signed it, for this pool and network.
    pub fn verifies(&self, network: &Network, pool: PoolId) -> bool {
        self.check(network, pool).holds()
    }

    pub(crate) fn check(&self, network: &Network, pool: PoolId) -> SignatureCheck {
        let message = self.grant.message(network, pool);
        SignatureCheck { key: self.grant.owner, message, signature: self.signature }
    }
}
