//! The random choices of one schedule.

use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Makes four small choices from each word of its generator, which is slow in a debug build.
pub struct Dice {
    rng: ChaCha8Rng,
    word: u64,
    left: u32,
}

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self { rng: ChaCha8Rng::seed_from_u64(seed), word: 0, left: 0 }
    }

    pub fn below(&mut self, bound: u32) -> u32 {
        if self.left == 0 {
            (self.word, self.left) = (self.rng.next_u64(), 4);
        }
        let drawn = self.word as u16;
        (self.word, self.left) = (self.word >> 16, self.left - 1);
        (u32::from(drawn) * bound) >> 16
    }

    /// Both bounds are included.
    pub fn between(&mut self, least: u32, most: u32) -> u32 {
        least + self.below(most - least + 1)
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len() as u32) as usize]
    }
}
