//! BLAKE2b-256 under domain tags, and the ids made with it.

use std::io;

use blake2::digest::consts::U32;
use blake2::{Blake2b, Digest};
use borsh::BorshSerialize;

use crate::bytes::byte_string;

byte_string!(
    /// A BLAKE2b-256 digest.
    Hash, 32, "a hash"
);
byte_string!(
    /// Names a block: the hash of its header, signatures left out. Block 0 has the genesis id.
    BlockId, 32, "a block id"
);
byte_string!(
    /// Names a transaction: its hash, witnesses left out.
    TxId, 32, "a transaction id"
);
byte_string!(
    /// Names a stake pool.
    PoolId, 32, "a pool id"
);
byte_string!(
    /// Names a delegation.
    DelegationId, 32, "a delegation id"
);

/// Hashes the encoding of the string `pulsar/TAG`, then that of `value`.
pub fn tagged_hash(tag: &str, value: &(impl BorshSerialize + ?Sized)) -> Hash {
    let mut hasher = Hasher::new(tag);
    hasher.add(value);
    hasher.finish()
}

/// [`tagged_hash`] of values that arrive one at a time.
#[derive(Clone, Debug)]
pub(crate) struct Hasher(Blake2b<U32>);

impl Hasher {
    pub(crate) fn new(tag: &str) -> Self {
        const PREFIX: &str = "pulsar/";
        let length = u32::try_from(PREFIX.len().saturating_add(tag.len())).unwrap_or(u32::MAX);
        Self(
            Blake2b::new()
                .chain_update(length.to_le_bytes())
                .chain_update(PREFIX)
                .chain_update(tag),
        )
    }

    pub(crate) fn add(&mut self, value: &(impl BorshSerialize + ?Sized)) {
        // Cannot fail, for the reason given in `encode_into`.
        value.serialize(self).unwrap_or_default();
    }

    pub(crate) fn finish(self) -> Hash {
        Hash(self.0.finalize().into())
    }
}

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
