//! Effective stake: saturation and the pledge incentive (section 4).

use ruint::aliases::U512;

use crate::Ratio;

/// σ − ⌊an·(σz² − s(zσ − s(z − σ))) / ((an + ad)·z²)⌋, where z is `saturation`, and s and σ are
/// `pledge` and `stake` (pledge included), each capped at z.
#[expect(
    clippy::arithmetic_side_effects,
    reason = "s ≤ σ ≤ z keeps each difference non-negative, and 3 × 128 + 65 bits fit in 512"
)]
pub fn effective_stake(pledge: u128, stake: u128, saturation: u128, influence: Ratio) -> u128 {
    let capped = stake.min(saturation);
    let [z, sigma, s] = [saturation, capped, pledge.min(capped)].map(U512::from);
    let [an, ad] = [influence.0, Ratio::ONE.0].map(U512::from);
    let shortfall = sigma * z * z - s * (z * sigma - s * (z - sigma));
    let penalty = (an * shortfall).checked_div((an + ad) * z * z).unwrap_or_default();
    (sigma - penalty).saturating_to()
}
