//! Who leads which slot, drawn from a seeded generator in place of the VRF. Each side is many small
//! pools, so its leaders arrive as a Poisson process.

use pulsar_consensus::Threshold;
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::model::ModelError;

/// Bounds the memory and time of a race. With the default parameters, one draws a few thousand.
const MOST_TICKETS: usize = 1 << 20;

/// A number strictly between 0 and 1.
pub(crate) fn uniform(random: &mut Pcg64Mcg) -> f64 {
    ((random.next_u64() >> 12) as f64 + 0.5) / (1_u64 << 52) as f64
}

/// The chance that one atom leads a slot: τ / 2^256.
pub(crate) fn chance(threshold: Threshold) -> f64 {
    let mut bytes = [0; 32];
    // The encoding is 32 bytes, little-endian, so it fits.
    borsh::to_writer(bytes.as_mut_slice(), &threshold).ok();
    let words = bytes.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
    words.fold(0.0, |lower, word| (lower + word as f64) / u64::MAX as f64)
}

/// The next slot with a leader, when a slot has `leaders` of them on average.
pub(crate) fn next_slot(after: u64, leaders: f64, random: &mut Pcg64Mcg) -> u64 {
    after.saturating_add((-uniform(random).ln() / leaders) as u64).saturating_add(1)
}

/// The attacker's VRF outputs. They depend on the slot and not on the branch, so it can read them
/// ahead, and try any number of branches on the same luck.
pub(crate) struct Tickets {
    stake: f64,
    /// An output that would lose even with this [`chance`] is never drawn.
    highest: f64,
    /// Slots in ascending order, each with its output on the scale of [`chance`].
    drawn: Vec<(u64, f64)>,
    start: u64,
    elapsed: f64,
    random: Pcg64Mcg,
}

impl Tickets {
    /// The outputs of `stake` atoms in the slots after `start`.
    pub fn new(stake: f64, highest: f64, start: u64, random: &mut Pcg64Mcg) -> Self {
        let random = Pcg64Mcg::seed_from_u64(random.next_u64());
        Self { stake, highest, drawn: Vec::new(), start, elapsed: 0.0, random }
    }

    pub fn stake(&self) -> f64 {
        self.stake
    }

    /// The first slot after `after`, and up to `until`, that the attacker leads with this chance.
    pub fn first_win(
        &mut self,
        after: u64,
        until: u64,
        chance: f64,
    ) -> Result<Option<u64>, ModelError> {
        for index in self.drawn.partition_point(|&(slot, _)| slot <= after)..MOST_TICKETS {
            if index == self.drawn.len() {
                self.draw();
            }
            let (slot, output) = self.drawn[index];
            if slot > until {
                return Ok(None);
            }
            if slot > after && output < chance {
                return Ok(Some(slot));
            }
        }
        Err(ModelError::Unstable)
    }

    /// The same, however long it takes.
    pub fn next_win(&mut self, after: u64, chance: f64) -> Result<u64, ModelError> {
        self.first_win(after, u64::MAX, chance)?.ok_or(ModelError::Unstable)
    }

    fn draw(&mut self) {
        self.elapsed -= uniform(&mut self.random).ln() / (self.highest * self.stake);
        let slot = self.start.saturating_add(self.elapsed as u64).saturating_add(1);
        self.drawn.push((slot, uniform(&mut self.random) * self.highest));
    }
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::{Amount, Parameters};

    use super::*;

    #[test]
    fn both_sides_lead_as_often_as_the_threshold_says() {
        let chance = chance(Threshold::for_stake(&Parameters::default(), Amount(1_000)));
        assert!((chance * 1_000.0 * 120.0 - 1.0).abs() < 1e-12);

        // A quarter of the stake needs four spacings for a block.
        let mut random = Pcg64Mcg::seed_from_u64(0);
        let mut tickets = Tickets::new(250.0, 3.0 * chance, 0, &mut random);
        let attacker = (0..40_000).fold(0, |slot, _| tickets.next_win(slot, chance).unwrap());
        let honest = (0..40_000).fold(0, |slot, _| next_slot(slot, 250.0 * chance, &mut random));
        for slot in [attacker, honest] {
            assert!((473..488).contains(&(slot / 40_000)), "{slot}");
        }
    }

    #[test]
    fn a_slot_that_is_won_stays_won_under_a_higher_threshold() {
        let mut tickets = Tickets::new(1.0, 0.1, 50, &mut Pcg64Mcg::seed_from_u64(0));
        let won = tickets.next_win(50, 0.001).unwrap();
        assert_eq!(tickets.next_win(won - 1, 0.002), Ok(won));
        assert_eq!(tickets.first_win(50, won - 1, 0.001), Ok(None));
        assert_eq!(tickets.next_win(won, 1e-30), Err(ModelError::Unstable));
    }
}
