//! Key-evolving signatures: the binary sum composition of Malkin, Micciancio and Miner.
//!
//! A key is a hash tree over one BIP340 key for each period. The secret holds the current leaf
//! and the seeds of the subtrees to its right, so nothing in it can sign for an earlier period.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::bytes::byte_string;
use crate::{Hash, PublicKey, SecretKey, Signature, tagged_hash};

const DEPTH: usize = 8;

/// How many periods one key lasts.
pub const KES_PERIODS: u64 = 1 << DEPTH;

byte_string!(
    /// The root of a key's tree.
    KesPublicKey, 32, "a KES public key"
);

/// A signature for one period of a key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct KesSignature {
    /// The period's BIP340 key.
    pub leaf: PublicKey,
    /// That key's signature.
    pub signature: Signature,
    /// The siblings from the leaf up to the root.
    pub path: [Hash; DEPTH],
}

impl KesSignature {
    /// A placeholder for a header that is not signed yet.
    pub const BLANK: Self =
        Self { leaf: PublicKey::ZERO, signature: Signature::ZERO, path: [Hash::ZERO; DEPTH] };
}

impl KesPublicKey {
    /// Whether `signature` is this key's, in its `period`, over `message`.
    pub fn verifies(&self, period: u8, message: &Hash, signature: &KesSignature) -> bool {
        climb(&signature.leaf, period, &signature.path).0 == self.0
            && signature.leaf.verifies(message, &signature.signature)
    }
}

/// A key cannot go back to a period that it has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the KES key has evolved to its period {current} and cannot return to period {wanted}")]
pub struct PeriodErased {
    /// The key's current period.
    pub current: u8,
    /// The earlier period that was asked for.
    pub wanted: u8,
}

type Seed = [u8; 32];

/// The secret half of a key, at some period. It is wiped when dropped.
#[derive(Clone, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct KesSecretKey {
    period: u8,
    leaf: Seed,
    /// At each level, the seed of the right sibling; zero once the path has gone right.
    future: [Seed; DEPTH],
    #[zeroize(skip)]
    path: [Hash; DEPTH],
}

impl KesSecretKey {
    /// A key at period 0. The seed can sign for every period, so the caller must not keep it.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let mut key =
            Self { period: 0, leaf: *seed, future: [[0; 32]; DEPTH], path: [Hash::ZERO; DEPTH] };
        key.descend(DEPTH);
        key
    }

    /// The public half, which is the same in every period.
    pub fn public_key(&self) -> KesPublicKey {
        KesPublicKey(climb(&leaf_key(&self.leaf), self.period, &self.path).0)
    }

    /// The period that the key signs for.
    pub fn period(&self) -> u8 {
        self.period
    }

    /// Moves to `period`, erasing the secrets of all earlier ones.
    pub fn evolve(&mut self, period: u8) -> Result<(), PeriodErased> {
        if period < self.period {
            return Err(PeriodErased { current: self.period, wanted: period });
        }
        // The paths of the two periods part at their highest differing bit.
        let Some(level) = (self.period ^ period).checked_ilog2() else { return Ok(()) };
        let level = level as usize;
        let (below, above) = self.path.split_at_mut(level);
        if let (Some(sibling), Some(seed)) = (above.first_mut(), self.future.get_mut(level)) {
            *sibling = climb(&leaf_key(&self.leaf), self.period, below);
            self.leaf = *seed;
            seed.zeroize();
        }
        self.period = period;
        self.descend(level);
        Ok(())
    }

    /// Signs for the current period.
    pub fn sign(&self, message: &Hash) -> KesSignature {
        let key = SecretKey::from_seed(&self.leaf);
        KesSignature { leaf: key.public_key(), signature: key.sign(message), path: self.path }
    }

    /// Derives the current period's leaf from `leaf`, which on entry is the seed of a subtree of
    /// this height.
    fn descend(&mut self, height: usize) {
        let levels = self.path.iter_mut().zip(&mut self.future).enumerate().take(height);
        for (level, (sibling, future)) in levels.rev() {
            let [left, right] = split(&self.leaf);
            (self.leaf, *sibling, *future) = if goes_right(self.period, level) {
                (right, subtree_root(&left, level), [0; 32])
            } else {
                (left, subtree_root(&right, level), right)
            };
        }
    }
}

impl fmt::Debug for KesSecretKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KesSecretKey(for {} at period {})", self.public_key(), self.period)
    }
}

fn goes_right(period: u8, level: usize) -> bool {
    (period >> level) & 1 == 1
}

fn split(seed: &Seed) -> [Seed; 2] {
    [tagged_hash("kes-left", seed).0, tagged_hash("kes-right", seed).0]
}

fn leaf_key(seed: &Seed) -> PublicKey {
    SecretKey::from_seed(seed).public_key()
}

fn subtree_root(seed: &Seed, height: usize) -> Hash {
    match height.checked_sub(1) {
        None => climb(&leaf_key(seed), 0, &[]),
        Some(below) => node(split(seed).map(|child| subtree_root(&child, below))),
    }
}

fn climb(leaf: &PublicKey, period: u8, path: &[Hash]) -> Hash {
    path.iter().enumerate().fold(tagged_hash("kes-leaf", leaf), |hash, (level, &sibling)| {
        node(if goes_right(period, level) { [sibling, hash] } else { [hash, sibling] })
    })
}

fn node(children: [Hash; 2]) -> Hash {
    tagged_hash("kes-node", &children)
}
