//! The trust of consensus, looked up instead of computed for each block.

use pulsar_consensus::{Ratio, block_trust};

/// The trust of every gap shorter than this many seconds is computed once, in advance.
const TABLE: u64 = 8_192;

#[derive(Clone, Debug)]
pub(crate) struct TrustTable {
    alpha: Ratio,
    table: Vec<u64>,
}

impl TrustTable {
    pub fn new(alpha: Ratio) -> Self {
        Self { alpha, table: (0..TABLE).map(|gap| block_trust(alpha, gap)).collect() }
    }

    /// The trust of a block that comes `gap` seconds after its parent.
    pub fn of(&self, gap: u64) -> u128 {
        if gap < TABLE { self.table[gap as usize] } else { block_trust(self.alpha, gap) }.into()
    }
}
