//! Each swap's key and secret, derived from the seed.
//!
//! No counter is involved, so a wallet that is restored from its seed cannot use a key or a secret
//! for a second time. A secret derives from a random nonce. A key derives from what the Pulsar lock
//! shows, so the seed and the chains suffice to find it.

use std::fmt;

use bitcoin::XOnlyPublicKey;
use bitcoin::hashes::{Hash, HashEngine, Hmac, HmacEngine, sha256};
use secp256k1::{Keypair, SECP256K1};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::terms::{Offer, Role};

/// The preimage that opens both locks.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

/// Random bytes from which a seller derives a secret. They are no secret themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nonce(#[serde(with = "hex")] pub [u8; 32]);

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

    /// The hash and the key that a seller puts in an offer.
    pub(crate) fn commitment(&self, nonce: &Nonce) -> (sha256::Hash, XOnlyPublicKey) {
        let hash = self.secret(nonce).hash();
        (hash, self.seller(&hash).x_only_public_key().0)
    }

    /// Our key in a swap. It signs on both chains, whose signature hashes cannot collide.
    pub(crate) fn signer(&self, role: Role, offer: &Offer) -> Keypair {
        match role {
            Role::Seller => self.seller(&offer.hash),
            Role::Buyer => {
                let lock = [
                    offer.hash.as_byte_array().as_slice(),
                    &offer.seller.serialize(),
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

    fn seller(&self, hash: &sha256::Hash) -> Keypair {
        self.keypair(b"seller", hash.as_byte_array())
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
        let (hash, key) = seller().commitment(&Nonce([8; 32]));
        let keys = [
            seller().maker_key(),
            seller().public(Role::Seller, &offer),
            seller().public(Role::Seller, &Offer { hash, ..offer }),
            seller().public(Role::Buyer, &offer),
            buyer().public(Role::Buyer, &offer),
            buyer().public(Role::Buyer, &Offer { hash, ..offer }),
            buyer().public(Role::Buyer, &Offer { seller: key, ..offer }),
            buyer().public(Role::Buyer, &Offer { pulsar_refund_height: 1, ..offer }),
            buyer().public(Role::Buyer, &Offer { grace: 1, ..offer }),
        ];
        assert_eq!(HashSet::from(keys).len(), keys.len());
    }

    #[test]
    fn a_key_needs_nothing_that_the_pulsar_lock_does_not_show() {
        let terms = terms();
        let seen = Offer { sats: 0, bitcoin_refund_height: 0, ..terms.offer };
        assert_eq!(seller().public(Role::Seller, &seen), terms.offer.seller);
        assert_eq!(buyer().public(Role::Buyer, &seen), terms.buyer);
    }
}
