//! Fee rates, at a finer resolution than the whole atoms a byte that users see.

use pulsar_consensus::Amount;

/// The minimum relay fee rate: one atom a byte.
pub(super) const MIN_RATE: FeeRate = FeeRate(1_000);

/// A fee rate, in thousandths of an atom a byte.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FeeRate(u64);

impl FeeRate {
    pub(super) fn of(fee: Amount, size: usize) -> Self {
        let rate = u128::from(fee.0) * 1_000 / size.max(1) as u128;
        Self(rate.try_into().unwrap_or(u64::MAX))
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }

    /// This rate, reduced by an eighth.
    pub(super) fn decayed(self) -> Self {
        Self(self.0 - self.0.div_ceil(8))
    }

    /// This rate in whole atoms a byte, rounded up.
    pub(super) fn atoms_per_byte(self) -> u64 {
        self.0.div_ceil(1_000)
    }
}
