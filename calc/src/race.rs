//! A Monte Carlo model of a double spend, in which a private fork races the chain that holds a
//! payment (docs/protocol.md, section 6).
//!
//! Both chains start from the block before the payment's, with no network delay and a fixed
//! threshold. The attacker wins if its chain has more trust at any time after the payment has its
//! depth, and before the honest chain is final.

use pulsar_consensus::{Parameters, Ratio, block_trust};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use serde::Serialize;

use crate::lottery::uniform;
use crate::model::as_float;
use crate::trust::TrustTable;

/// A race ends once a comeback is less likely than this.
const NEGLIGIBLE: f64 = 1e-8;

/// The estimated chance that a private fork overtakes a payment.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Risk {
    /// The fraction of the races that the attacker won.
    pub probability: f64,
    /// The top of its 95% confidence interval, so that seeing no win does not read as no risk.
    pub upper_bound: f64,
    /// How many races were run.
    pub races: u32,
    /// How many of them the attacker won.
    pub wins: u32,
}

impl Risk {
    /// The risk from an attacker with half of the stake or more, which takes no race to work out.
    pub const CERTAIN: Self = Self { probability: 1.0, upper_bound: 1.0, races: 0, wins: 0 };

    /// Runs `races` races, and at least one. `attacker` is the attacker's fraction of the effective
    /// stake online. The payee waits for `depth` blocks, including the one that holds the payment.
    pub fn estimate(
        parameters: &Parameters,
        attacker: Ratio,
        depth: u64,
        races: u32,
        seed: u64,
    ) -> Self {
        let (attacker, races) = (as_float(attacker), races.max(1));
        if attacker >= 0.5 {
            return Self::CERTAIN;
        }
        Self::of(Race::new(parameters, attacker, depth).wins(races, seed), races)
    }

    pub(crate) fn of(wins: u32, races: u32) -> Self {
        let probability = f64::from(wins) / f64::from(races);
        Self { probability, upper_bound: upper_bound(wins, races), races, wins }
    }
}

struct Race {
    depth: u64,
    max_reorg: u64,
    trust: TrustTable,
    /// For each side, the logarithm of the chance that a slot has no block.
    honest_miss: f64,
    attacker_miss: f64,
    /// The honest lead, in trust, from which a comeback is negligible.
    hopeless_lead: u128,
}

/// One side of a race, and the gap before its next block.
struct Side {
    miss: f64,
    blocks: u64,
    trust: u128,
    next_slot: u64,
    gap: u64,
}

impl Race {
    /// `attacker` is below one half.
    fn new(parameters: &Parameters, attacker: f64, depth: u64) -> Self {
        let miss = |share: f64| (-share / parameters.block_spacing as f64).ln_1p();
        // Under the longest-chain rule, a lead of n blocks is lost with probability odds^n. That is
        // still an upper bound here if the lead is n times the most trust that one block can have.
        let odds = attacker / (1.0 - attacker);
        let blocks = (NEGLIGIBLE.ln() / odds.ln()).ceil() as u128;
        Self {
            depth,
            max_reorg: parameters.max_reorg,
            trust: TrustTable::new(parameters.alpha),
            honest_miss: miss(1.0 - attacker),
            attacker_miss: miss(attacker),
            hopeless_lead: blocks.saturating_mul(block_trust(parameters.alpha, 0).into()),
        }
    }

    /// How many of these races the attacker wins.
    fn wins(&self, races: u32, seed: u64) -> u32 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        (0..races).map(|_| u32::from(self.attacker_wins(&mut random))).sum()
    }

    fn attacker_wins(&self, random: &mut Pcg64Mcg) -> bool {
        let mut honest = Side::new(self.honest_miss, random);
        let mut attacker = Side::new(self.attacker_miss, random);
        loop {
            let slot = honest.next_slot.min(attacker.next_slot);
            for side in [&mut honest, &mut attacker] {
                if side.next_slot == slot {
                    side.blocks += 1;
                    side.trust += self.trust.of(side.gap);
                    side.sample_gap(random);
                }
            }
            if honest.blocks > self.max_reorg
                || honest.trust > attacker.trust.saturating_add(self.hopeless_lead)
            {
                return false;
            }
            if honest.blocks >= self.depth && attacker.trust > honest.trust {
                return true;
            }
        }
    }
}

impl Side {
    fn new(miss: f64, random: &mut Pcg64Mcg) -> Self {
        let mut side = Self { miss, blocks: 0, trust: 0, next_slot: 0, gap: 0 };
        side.sample_gap(random);
        side
    }

    /// Each slot is won independently, so the gap to the next block is geometrically distributed.
    fn sample_gap(&mut self, random: &mut Pcg64Mcg) {
        self.gap = ((uniform(random).ln() / self.miss) as u64).saturating_add(1);
        self.next_slot = self.next_slot.saturating_add(self.gap);
    }
}

/// The top of the Wilson score interval at 95%, rounded up to nine decimals.
fn upper_bound(wins: u32, races: u32) -> f64 {
    let (wins, races, z) = (f64::from(wins), f64::from(races), 1.96_f64);
    let spread = z * (wins * (races - wins) / races + z * z / 4.0).sqrt();
    let bound = (wins + z * z / 2.0 + spread) / (races + z * z);
    ((bound * 1e9).ceil() / 1e9).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn races_reproduce_the_risk_table() {
        const RACES: u32 = 20_000;
        const TABLE_RACES: f64 = 100_000.0;
        let longest_chain = Parameters { alpha: Ratio::ZERO, ..Parameters::default() };
        let dense = Parameters::default();
        let columns = [(&dense, 6), (&dense, 12), (&dense, 30), (&dense, 60), (&longest_chain, 6)];
        for (attacker, percents) in [
            (0.1, [0.28, 0.002, 0.0, 0.0, 0.013]),
            (0.2, [3.1, 0.32, 0.003, 0.0, 0.89]),
            (0.3, [15.0, 5.2, 0.30, 0.003, 9.0]),
        ] {
            for ((parameters, depth), percent) in columns.into_iter().zip(percents) {
                let wins = Race::new(parameters, attacker, depth).wins(RACES, depth);
                let (found, expected): (f64, f64) =
                    (f64::from(wins) / f64::from(RACES), percent / 100.0);
                // Three standard errors of the two samples, and the table's rounding to two digits.
                let variance =
                    expected.max(3.0 / TABLE_RACES) * (1.0 / f64::from(RACES) + 1.0 / TABLE_RACES);
                let rounding = 0.05 * 10_f64.powf(expected.log10().floor());
                assert!(
                    (found - expected).abs() <= 3.0 * variance.sqrt() + rounding,
                    "attacker {attacker}, depth {depth}: {found} against {expected}"
                );
            }
        }
    }

    #[test]
    fn half_of_the_stake_always_wins() {
        let risk = |attacker| Risk::estimate(&Parameters::default(), Ratio(attacker), 600, 10, 0);
        assert_eq!(risk(500_000_000), Risk::CERTAIN);
        assert_eq!((risk(100_000_000).races, risk(100_000_000).wins), (10, 0));
    }

    #[test]
    fn a_seed_fixes_the_races() {
        let race = Race::new(&Parameters::default(), 0.3, 1);
        assert_eq!(race.wins(1_000, 1), race.wins(1_000, 1));
        assert_ne!(race.wins(1_000, 1), race.wins(1_000, 2));
    }

    #[test]
    fn nothing_overtakes_without_stake_or_past_finality() {
        let parameters = Parameters { max_reorg: 5, ..Parameters::default() };
        assert_eq!(Race::new(&parameters, 0.0, 1).wins(1_000, 0), 0);
        assert_ne!(Race::new(&parameters, 0.45, 5).wins(1_000, 0), 0);
        assert_eq!(Race::new(&parameters, 0.45, 6).wins(1_000, 0), 0);
        assert!((0.003..0.004).contains(&upper_bound(0, 1_000)));
    }
}
