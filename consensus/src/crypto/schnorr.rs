//! BIP340 signatures, by libsecp256k1.

use std::collections::HashSet;
use std::fmt;
use std::sync::{PoisonError, RwLock};

use secp256k1::{Keypair, Message, SECP256K1, XOnlyPublicKey, schnorr};

use crate::bytes::byte_string;
use crate::{Hash, tagged_hash};

byte_string!(
    /// An x-only BIP340 public key. It is parsed only when it verifies something.
    PublicKey, 32, "a public key"
);
byte_string!(
    /// A BIP340 signature.
    Signature, 64, "a signature"
);

impl PublicKey {
    /// Whether these bytes are a point on the curve, so that someone can sign for them.
    pub fn is_valid(&self) -> bool {
        XOnlyPublicKey::from_slice(&self.0).is_ok()
    }

    /// Whether `signature` is this key's, over `message`.
    pub fn verifies(&self, message: &Hash, signature: &Signature) -> bool {
        let verify = || {
            let key = XOnlyPublicKey::from_slice(&self.0)?;
            let signature = schnorr::Signature::from_slice(&signature.0)?;
            SECP256K1.verify_schnorr(&signature, &Message::from_digest(message.0), &key)
        };
        verify().is_ok()
    }
}

/// A BIP340 signing key.
#[derive(Clone)]
pub struct SecretKey(Keypair);

impl SecretKey {
    /// The key with this big-endian scalar, unless it is zero or beyond the group order.
    pub fn from_bytes(scalar: &[u8; 32]) -> Option<Self> {
        Keypair::from_seckey_slice(SECP256K1, scalar).ok().map(Self)
    }

    /// Hashes `seed` until it is a valid scalar.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let mut scalar = *seed;
        loop {
            scalar = tagged_hash("secret-key", &scalar).0;
            if let Some(key) = Self::from_bytes(&scalar) {
                return key;
            }
        }
    }

    /// The public half.
    pub fn public_key(&self) -> PublicKey {
        PublicKey(self.0.x_only_public_key().0.serialize())
    }

    /// Signs deterministically, with no auxiliary randomness.
    pub fn sign(&self, message: &Hash) -> Signature {
        let message = Message::from_digest(message.0);
        Signature(SECP256K1.sign_schnorr_no_aux_rand(&message, &self.0).serialize())
    }
}

impl Drop for SecretKey {
    fn drop(&mut self) {
        self.0.non_secure_erase();
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SecretKey(for {})", self.public_key())
    }
}

/// A signature that is still to be verified, with its key and message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SignatureCheck {
    pub key: PublicKey,
    pub message: Hash,
    pub signature: Signature,
}

impl SignatureCheck {
    pub(crate) fn holds(&self) -> bool {
        self.key.verifies(&self.message, &self.signature)
    }
}

/// Signatures that verified lately, so that a block need not check its transactions again.
#[derive(Debug, Default)]
pub struct SignatureCache(RwLock<Generations>);

/// When `young` is full it becomes `old`, which bounds memory without tracking age.
#[derive(Debug, Default)]
struct Generations {
    young: HashSet<SignatureCheck>,
    old: HashSet<SignatureCheck>,
}

impl SignatureCache {
    const GENERATION: usize = 100_000;

    /// The checks that are not in the cache.
    pub(crate) fn unknown<'a>(
        &self,
        checks: impl IntoIterator<Item = &'a SignatureCheck>,
    ) -> Vec<SignatureCheck> {
        let Generations { young, old } = &*self.0.read().unwrap_or_else(PoisonError::into_inner);
        checks
            .into_iter()
            .filter(|check| !young.contains(check) && !old.contains(check))
            .copied()
            .collect()
    }

    /// Verifies a signature unless it is known, and remembers it if it is good.
    pub(crate) fn verify(&self, check: &SignatureCheck) -> bool {
        if self.unknown([check]).is_empty() {
            return true;
        }
        if !check.holds() {
            return false;
        }
        self.remember(&[*check]);
        true
    }

    /// Adds signatures that the caller has verified.
    pub(crate) fn remember(&self, checks: &[SignatureCheck]) {
        let mut generations = self.0.write().unwrap_or_else(PoisonError::into_inner);
        for check in checks {
            if generations.young.len() >= Self::GENERATION {
                generations.old = std::mem::take(&mut generations.young);
            }
            generations.young.insert(*check);
        }
    }
}
