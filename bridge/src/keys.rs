//! Each swap's key and secret, derived from the seed.
//!
//! No stored counter is involved, so a wallet that is restored from its seed cannot use a key or a
//! secret for a second time. A seller's secret derives from a random nonce, and that of a buyer who
//! pays first from the Bitcoin height. A key derives from what the first lock shows, so the seed and
//! the chains suffice to find it.

use std::fmt;

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use pulsar_consensus::BlockId;
use secp256k1::{Keypair, SECP256K1, Scalar};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::terms::{Flow, Offer, Role};

/// The preimage that opens both locks.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl Secret {
    /// What both locks commit to.
    pub fn hash(&self) -> sha256::Hash {
        sha256::Hash::hash(&self.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// The bytes from which an initiator derives a secret. They are no secret themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nonce(#[serde(with = "hex")] pub [u8; 32]);

impl Nonce {
    /// How many swaps with one maker at one Bitcoin height a rescue by the words looks for.
    pub const SEARCHED: u32 = 32;

    /// The nonce of a pay-first swap, which a rescue can guess. `index` counts the swaps that share
    /// the rest. A secret is revealed only blocks after its quote, when the time-out of any new
    /// swap is higher, so a restored wallet never repeats one that is public.
    pub fn pay_first(
        genesis: BlockId,
        maker: &XOnlyPublicKey,
        refund_height: u32,
        index: u32,
    ) -> Self {
        let (height, index) = (refund_height.to_be_bytes(), index.to_be_bytes());
        Self(digest(&[b"pulsar/swap/nonce", &genesis.0, &maker.serialize(), &height, &index]))
    }
}

/// The SHA-256 of these bytes in a row. The first part is a tag that says what the hash is for.
pub fn digest(parts: &[&[u8]]) -> [u8; 32] {
    let mut engine = sha256::Hash::engine();
    parts.iter().for_each(|part| engine.input(part));
    sha256::Hash::from_engine(engine).to_byte_array()
}

/// A maker's key in a pay-first swap. The buyer can work it out from the maker's public key, so it
/// can rebuild its lock without the maker.
pub fn pay_first_seller(maker: &XOnlyPublicKey, offer: &Offer) -> XOnlyPublicKey {
    // Only a tweak that cancels the key fails, and nobody can find one.
    maker.add_tweak(SECP256K1, &seller_tweak(maker, offer)).map_or(*maker, |(key, _)| key)
}

fn seller_tweak(maker: &XOnlyPublicKey, offer: &Offer) -> Scalar {
    let (hash, buyer) = (offer.hash.as_byte_array(), offer.initiator.serialize());
    let tweak = digest(&[b"pulsar/swap/tweak", &maker.serialize(), hash, &buyer]);
    Scalar::from_be_bytes(tweak).unwrap_or(Scalar::ONE)
}

/// The root of every swap key and secret of one participant.
pub struct Keys(Zeroizing<[u8; 32]>);

impl Keys {
    /// Takes the swap root of the participant's seed.
    pub fn new(root: [u8; 32]) -> Self {
        Self(Zeroizing::new(root))
    }

    /// The key by which takers know this participant as a maker.
    pub fn maker_key(&self) -> XOnlyPublicKey {
        self.maker().x_only_public_key().0
    }

    pub(crate) fn maker(&self) -> Keypair {
        self.keypair(b"maker", &[])
    }

    pub(crate) fn secret(&self, nonce: &Nonce) -> Secret {
        Secret(self.derive(b"secret", &nonce.0))
    }

    /// The hash and the key that an initiator puts in an offer.
    pub(crate) fn commitment(&self, flow: Flow, nonce: &Nonce) -> (sha256::Hash, XOnlyPublicKey) {
        let hash = self.secret(nonce).hash();
        (hash, self.initiator(flow, &hash).x_only_public_key().0)
    }

    /// Our key in a swap. It signs on both chains, whose signature hashes cannot collide.
    pub(crate) fn signer(&self, role: Role, offer: &Offer) -> Keypair {
        match offer.flow {
            flow if role == flow.initiator() => self.initiator(flow, &offer.hash),
            Flow::PayFirst => {
                let maker = self.maker();
                let tweak = seller_tweak(&maker.x_only_public_key().0, offer);
                maker.add_xonly_tweak(SECP256K1, &tweak).unwrap_or(maker)
            }
            Flow::CoinsFirst => {
                let lock = [
                    offer.hash.as_byte_array().as_slice(),
                    &offer.initiator.serialize(),
                    &offer.pulsar_refund_height.to_be_bytes(),
                    &offer.grace.to_be_bytes(),
                ];
                self.keypair(b"buyer", &lock.concat())
            }
        }
    }

    pub(crate) fn public(&self, role: Role, offer: &Offer) -> XOnlyPublicKey {
        self.signer(role, offer).x_only_public_key().0
    }

    fn initiator(&self, flow: Flow, hash: &sha256::Hash) -> Keypair {
        let purpose: &[u8] = if flow == Flow::PayFirst { b"payer" } else { b"seller" };
        self.keypair(purpose, hash.as_byte_array())
    }

    fn keypair(&self, purpose: &[u8], context: &[u8]) -> Keypair {
        let mut candidate = Zeroizing::new(self.derive(purpose, context));
        loop {
            match Keypair::from_seckey_slice(SECP256K1, candidate.as_slice()) {
                Ok(keypair) => return keypair,
                Err(_) => *candidate = self.derive(b"retry", candidate.as_slice()),
            }
        }
    }

    fn derive(&self, purpose: &[u8], context: &[u8]) -> [u8; 32] {
        let mut engine = HmacEngine::<sha256::Hash>::new(self.0.as_slice());
        for part in [b"pulsar/swap/", purpose, b"/", context] {
            engine.input(part);
        }
        Hmac::from_engine(engine).to_byte_array()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::terms::tests::{buyer, seller, terms};

    #[test]
    fn no_two_seeds_roles_or_locks_share_a_key() {
        let offer = terms().offer;
        let (hash, key) = seller().commitment(Flow::CoinsFirst, &Nonce([8; 32]));
        let pay_first = Offer { flow: Flow::PayFirst, ..offer };
        let keys = [
            seller().maker_key(),
            seller().public(Role::Seller, &offer),
            seller().public(Role::Seller, &Offer { hash, ..offer }),
            seller().public(Role::Buyer, &offer),
            buyer().public(Role::Buyer, &offer),
            buyer().public(Role::Buyer, &Offer { hash, ..offer }),
            buyer().public(Role::Buyer, &Offer { initiator: key, ..offer }),
            buyer().public(Role::Buyer, &Offer { pulsar_refund_height: 1, ..offer }),
            buyer().public(Role::Buyer, &Offer { grace: 1, ..offer }),
            seller().public(Role::Buyer, &pay_first),
            seller().public(Role::Seller, &pay_first),
            seller().public(Role::Seller, &Offer { hash, ..pay_first }),
            seller().public(Role::Seller, &Offer { initiator: key, ..pay_first }),
        ];
        assert_eq!(HashSet::from(keys).len(), keys.len());
    }

    #[test]
    fn a_key_needs_nothing_that_the_pulsar_lock_does_not_show() {
        let terms = terms();
        let seen = Offer { sats: 0, bitcoin_refund_height: 0, ..terms.offer };
        assert_eq!(seller().public(Role::Seller, &seen), terms.offer.initiator);
        assert_eq!(buyer().public(Role::Buyer, &seen), terms.participant);
    }
}
