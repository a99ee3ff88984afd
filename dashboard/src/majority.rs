//! What it takes to lead more than half of the slots, if every pool is online.

use pulsar_consensus::{Amount, Parameters};
use pulsar_proto::v1;

/// The coins that new pools must pledge to outweigh `effective`. A saturated pledge counts in full
/// and a smaller one for less, so the cheapest way is saturated pools plus one smaller pool.
pub fn cost(parameters: &Parameters, effective: Amount) -> Amount {
    let saturation = parameters.saturation().0;
    let rest = effective.0.checked_rem(saturation).unwrap_or(0);
    let (mut short, mut enough) = (0, saturation);
    while enough - short > 1 {
        let pledge = u64::midpoint(short, enough);
        if parameters.effective_stake(Amount(pledge), Amount(pledge)).0 > rest {
            enough = pledge;
        } else {
            short = pledge;
        }
    }
    Amount((effective.0 - rest).saturating_add(enough)).max(parameters.minimum_pledge)
}

/// The fewest of `pools`, which come heaviest first, that are a majority together.
pub fn smallest_majority(pools: &[v1::Pool]) -> &[v1::Pool] {
    let weight = |pool: &v1::Pool| u128::from(pool.effective_atoms);
    let (total, mut sum) = (pools.iter().map(weight).sum::<u128>(), 0);
    let last = pools.iter().position(|pool| {
        sum += weight(pool);
        2 * sum > total
    });
    last.map_or(&[], |last| &pools[..=last])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cost_outweighs_the_stake_and_an_atom_less_does_not() {
        let parameters = Parameters::default();
        let saturation = parameters.saturation().0;
        let effective = |pledge| parameters.effective_stake(Amount(pledge), Amount(pledge)).0;
        let weight =
            |atoms: u64| atoms / saturation * effective(saturation) + effective(atoms % saturation);
        for stake in [Amount::coins(190_000).0, 3 * saturation, Amount::coins(123_456_789).0] {
            let cost = cost(&parameters, Amount(stake)).0;
            assert!(weight(cost) > stake && weight(cost - 1) <= stake, "{stake}");
        }
        assert_eq!(cost(&parameters, Amount(1)), parameters.minimum_pledge);
    }

    #[test]
    fn half_is_no_majority() {
        let count = |weights: &[u64]| {
            let pool = |&effective_atoms| v1::Pool { effective_atoms, ..Default::default() };
            smallest_majority(&weights.iter().map(pool).collect::<Vec<_>>()).len()
        };
        assert_eq!([count(&[6, 3, 2]), count(&[5, 3, 2]), count(&[0]), count(&[])], [1, 2, 0, 0]);
    }
}
