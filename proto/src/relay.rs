//! The mempool limits that both nodes and wallets use. `docs/network.md` lists all the limits.

/// The most unconfirmed ancestors that a transaction may have.
pub const MAX_ANCESTORS: usize = 100;

/// The largest transaction that nodes relay, in bytes, where a block holds `block_size`.
pub fn max_transaction_size(block_size: usize) -> usize {
    (block_size / 2).min(100_000)
}
