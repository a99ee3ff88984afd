//! Fees that rise ever faster as a deadline nears.

/// The fewest blocks over which a fee climbs, so that a late start does not pay the ceiling at once.
const MIN_WINDOW: u32 = 6;

/// The blocks that a transaction has waited, out of those between its first attempt and its deadline.
#[derive(Clone, Copy)]
pub struct Progress {
    waited: u32,
    window: u32,
}

impl Progress {
    pub fn new(waited: u32, window: u32) -> Self {
        let window = window.clamp(MIN_WINDOW, u16::MAX.into());
        Self { waited: waited.min(window), window }
    }
}

/// From `base` up to `ceiling`, along a cubic.
pub fn cubic(base: u64, ceiling: u64, progress: Progress) -> u64 {
    let (waited, window) = (u128::from(progress.waited), u128::from(progress.window));
    let rise = u128::from(ceiling.saturating_sub(base)) * waited.pow(3) / window.pow(3);
    u64::try_from(u128::from(base) + rise).map_or(ceiling, |fee| fee.min(ceiling))
}

/// From `base` up to `ceiling`, by the same factor at each block. It suits a ceiling far above the
/// going fee: the block that takes the transaction costs little more than the one before would have.
fn geometric(base: u64, ceiling: u64, progress: Progress) -> u64 {
    let range = ceiling as f64 / base.max(1) as f64;
    let fee = base as f64 * range.powf(f64::from(progress.waited) / f64::from(progress.window));
    (fee.round() as u64).min(ceiling)
}

/// A geometric rise that counts only the blocks that were mined while the transaction was on offer.
/// It is not saved, because blocks that came while the bridge was off say nothing about the fee.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Climb {
    base: u64,
    ceiling: u64,
    deadline: u32,
    /// The height at which the fee was `base`.
    start: u32,
    height: u32,
}

impl Climb {
    pub fn new(base: u64, ceiling: u64, height: u32, deadline: u32) -> Self {
        Self { base, ceiling, deadline, start: height, height }
    }

    pub fn fee(&self) -> u64 {
        let waited = self.height.saturating_sub(self.start);
        let progress = Progress::new(waited, self.deadline.saturating_sub(self.start));
        geometric(self.base, self.ceiling, progress)
    }

    /// Moves to `height`. If more blocks came than `counted`, the climb goes on from today's fee
    /// over the blocks that are left.
    pub fn moved_to(self, height: u32, counted: u32) -> Self {
        if height.saturating_sub(self.height) <= counted {
            return Self { height, ..self };
        }
        Self { base: self.fee(), start: height - counted, height, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CURVES: [fn(u64, u64, Progress) -> u64; 2] = [cubic, geometric];

    #[test]
    fn a_fee_climbs_ever_faster_from_its_base_to_its_ceiling() {
        for curve in CURVES {
            let fee = |waited| curve(300, 100_000, Progress::new(waited, 18));
            let fees: Vec<_> = (0..=18).map(fee).collect();
            assert_eq!((fees[0], fees[18]), (300, 100_000));
            assert!(fees.windows(3).all(|f| f[2] - f[1] > f[1] - f[0]));
            assert_eq!(fee(u32::MAX), 100_000);
        }
    }

    #[test]
    fn blocks_that_came_in_our_absence_shorten_a_climb_but_do_not_raise_the_fee() {
        let climb = Climb::new(310, 25_000_000, 100, 154).moved_to(102, u32::MAX);
        assert_eq!(climb.moved_to(154, u32::MAX).fee(), 25_000_000);
        let back = climb.moved_to(160, 0);
        assert_eq!(back.fee(), climb.fee());
        assert!((back.fee()..5_000).contains(&back.moved_to(161, 1).fee()));
        assert_eq!(back.moved_to(160 + MIN_WINDOW, u32::MAX).fee(), 25_000_000);
    }

    #[test]
    fn a_fee_never_passes_its_ceiling_nor_starts_there() {
        for curve in CURVES {
            assert_eq!(curve(900, 500, Progress::new(0, 18)), 500);
            assert_eq!(curve(300, 100_000, Progress::new(0, 0)), 300);
            assert_eq!(curve(1, u64::MAX, Progress::new(u32::MAX, u32::MAX)), u64::MAX);
        }
    }
}
