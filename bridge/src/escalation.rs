//! Fees that rise ever faster as a deadline nears.

/// The fewest blocks over which a fee climbs, so that a late start does not pay the ceiling at once.
const MIN_WINDOW: u32 = 6;

/// The fee after `waited` of `window` blocks: from `base` up to `ceiling`, along a cubic.
pub fn fee(base: u64, ceiling: u64, waited: u32, window: u32) -> u64 {
    let window = window.clamp(MIN_WINDOW, u16::MAX.into());
    let (waited, window) = (u128::from(waited.min(window)), u128::from(window));
    let rise = u128::from(ceiling.saturating_sub(base)) * waited.pow(3) / window.pow(3);
    u64::try_from(u128::from(base) + rise).map_or(ceiling, |fee| fee.min(ceiling))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fee_climbs_ever_faster_from_its_base_to_its_ceiling() {
        let fees: Vec<_> = (0..=18).map(|waited| fee(300, 100_000, waited, 18)).collect();
        assert_eq!((fees[0], fees[18]), (300, 100_000));
        assert!(fees.windows(3).all(|f| f[2] - f[1] > f[1] - f[0]));
        assert_eq!(fee(300, 100_000, u32::MAX, 18), 100_000);
    }

    #[test]
    fn a_fee_never_passes_its_ceiling_nor_starts_there() {
        assert_eq!(fee(900, 500, 0, 18), 500);
        assert_eq!(fee(300, 100_000, 0, 0), 300);
        assert_eq!(fee(1, u64::MAX, u32::MAX, u32::MAX), u64::MAX);
    }
}
