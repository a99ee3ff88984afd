//! Merkle trees. Leaves and inner nodes are hashed under different tags and an odd leaf is not
//! duplicated, so two lists cannot have the same root.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::{Hash, tagged_hash};

/// The root over `items`.
pub fn merkle_root(items: &[Hash]) -> Hash {
    let mut level: Vec<Hash> = items.iter().map(leaf).collect();
    while level.len() > 1 {
        level = parents(&level);
    }
    level.pop().unwrap_or_else(|| tagged_hash("merkle-empty", &()))
}

/// A sibling on the way from a leaf to the root.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Sibling {
    /// Hashed before the running value.
    Left(Hash),
    /// Hashed after it.
    Right(Hash),
}

/// Shows that an item is under a root.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
pub struct MerklePath(pub Vec<Sibling>);

impl MerklePath {
    /// The path of the item at `index`, if there is one.
    pub fn new(items: &[Hash], mut index: usize) -> Option<Self> {
        items.get(index)?;
        let mut level: Vec<Hash> = items.iter().map(leaf).collect();
        let mut siblings = Vec::new();
        while level.len() > 1 {
            let side = if index.is_multiple_of(2) { Sibling::Right } else { Sibling::Left };
            siblings.extend(level.get(index ^ 1).copied().map(side));
            level = parents(&level);
            index /= 2;
        }
        Some(Self(siblings))
    }

    /// The root that this path leads to from `item`.
    pub fn root(&self, item: &Hash) -> Hash {
        self.0.iter().fold(leaf(item), |hash, sibling| match sibling {
            Sibling::Left(left) => node(left, &hash),
            Sibling::Right(right) => node(&hash, right),
        })
    }
}

fn leaf(item: &Hash) -> Hash {
    tagged_hash("merkle-leaf", item)
}

fn node(left: &Hash, right: &Hash) -> Hash {
    tagged_hash("merkle-node", &(left, right))
}

/// Pairs the hashes of a level. An odd one out moves up unchanged.
fn parents(level: &[Hash]) -> Vec<Hash> {
    let (pairs, odd) = level.as_chunks();
    pairs.iter().map(|[left, right]| node(left, right)).chain(odd.iter().copied()).collect()
}
