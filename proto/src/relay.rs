//! The limits of a node's mempool that a wallet must keep to. `docs/network.md` lists them all.

/// The most pending transactions that one may depend on.
pub const MAX_ANCESTORS: usize = 100;

/// The largest transaction that nodes relay, in bytes, where a block holds `block_size`.
pub fn max_transaction_size(block_size: usize) -> usize {
    (block_size / 2).min(100_000)
}
