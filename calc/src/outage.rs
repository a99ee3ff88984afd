//! The price of the ceiling: how long blocks stay slow after stake goes offline.

use pulsar_consensus::Ratio;
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use crate::chain::{Chain, ONLINE};
use crate::model::{Model, ModelError, fraction};

/// The pace is back once the expected spacing is within this factor of the target.
const RECOVERED: f64 = 1.1;

/// The spacing is measured over this many times [`Model::memory`] blocks before each outage.
const CALM: usize = 4;

/// A chain's pace before an outage and after it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Outage {
    /// The mean seconds between blocks, with all the stake online.
    pub spacing: f64,
    /// The mean seconds until the spacing is within a tenth of the target again, if the stake
    /// neither returns nor leaves. `None` if that can take over [`Outage::HORIZON`] blocks.
    pub recovery: Option<f64>,
}

impl Outage {
    /// How many blocks an outage is followed for.
    pub const HORIZON: u32 = 500_000;
}

impl Model {
    /// Takes a fraction of the stake offline, `races` times and at least once.
    pub fn outage(&self, offline: Ratio, races: u32, seed: u64) -> Result<Outage, ModelError> {
        let (left, races) = (ONLINE * (1.0 - fraction(offline, "offline")?), races.max(1));
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut chain = Chain::steady(self, ONLINE, ONLINE);
        let (start, calm, mut total) = (chain.tip().slot, CALM * self.memory(), Some(0.0));
        for _ in 0..races {
            chain.grow(calm, ONLINE, &mut random);
            chain.forget();
            total = total.and_then(|sum| Some(sum + recovery(chain.clone(), left, &mut random)?));
        }
        let races = f64::from(races);
        let spacing = (chain.tip().slot - start) as f64 / (races * calm as f64);
        Ok(Outage { spacing, recovery: total.map(|total| total / races) })
    }
}

/// The seconds that `stake` atoms need to bring the chain back to its pace.
fn recovery(mut chain: Chain, stake: f64, random: &mut Pcg64Mcg) -> Option<f64> {
    let (start, target) = (chain.tip().slot, chain.model.parameters.block_spacing as f64);
    for _ in 0..Outage::HORIZON {
        if chain.tip().chance * stake * target * RECOVERED >= 1.0 {
            return Some((chain.tip().slot - start) as f64);
        }
        chain.grow(1, stake, random);
        if chain.height() > 4 * chain.model.memory() {
            chain.forget();
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{Ceiling, Parameters};

    use super::*;
    use crate::Edition;

    const DAY: f64 = 86_400.0;

    fn outage(edition: Edition, offline: &str) -> Outage {
        let model = Model::new(&Parameters::default(), edition).unwrap();
        model.outage(offline.parse().unwrap(), 10, 0).unwrap()
    }

    #[test]
    fn edition_1_recovers_as_fast_as_the_swing_allows() {
        // The spacing falls from 240 to 132 seconds by a thousandth a block: a geometric series.
        let expected = 1_000.0 * (240.0 - 132.0);
        let found = outage(Edition::One, "0.5").recovery.unwrap();
        assert!((found / expected - 1.0).abs() < 0.1, "{found}");
    }

    #[test]
    fn the_ceiling_keeps_the_spacing_and_slows_the_recovery() {
        let edition = Edition::Two(Ceiling::default());
        let (half, most) = (outage(edition, "0.5"), outage(edition, "0.9"));
        assert!((120.0..122.0).contains(&half.spacing), "{half:?}");
        assert!((8.0..14.0).contains(&(half.recovery.unwrap() / DAY)), "{half:?}");
        assert!((90.0..150.0).contains(&(most.recovery.unwrap() / DAY)), "{most:?}");
    }

    #[test]
    fn a_ceiling_of_one_never_recovers() {
        assert_eq!(outage(Edition::Two(Ceiling::Factor(Ratio::ONE)), "0.5").recovery, None);
    }
}
