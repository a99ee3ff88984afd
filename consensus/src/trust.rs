//! The trust that a block adds to its chain (section 6).

use ruint::aliases::U256;

use crate::Ratio;

/// max(1, 10^18 × e^(−α × gap)), as 10^45 over the Taylor series of 10^27 × e^(α × gap), each term
/// rounded down.
#[expect(
    clippy::arithmetic_side_effects,
    reason = "below the cut-off no value passes 10^57, and every divisor is positive"
)]
pub fn block_trust(alpha: Ratio, gap: u64) -> u64 {
    const SCALE: u128 = 10_u128.pow(27);
    /// 10^18 × e^−42 is below 1.
    const CUT_OFF: u128 = 42 * Ratio::ONE.0 as u128;

    let exponent = u128::from(alpha.0) * u128::from(gap);
    if exponent >= CUT_OFF {
        return 1;
    }
    let (mut sum, mut term, mut n) = (U256::ZERO, U256::from(SCALE), 0);
    while !term.is_zero() {
        sum += term;
        n += 1;
        term = term * U256::from(exponent) / U256::from(n * Ratio::ONE.0);
    }
    (U256::from(SCALE) * U256::from(10_u64.pow(18)) / sum).saturating_to::<u64>().max(1)
}
