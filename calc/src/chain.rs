//! A chain of blocks that have only a slot, a τ and trust.

use pulsar_consensus::{Amount, LeaderRate, Retarget, Threshold};
use rand_pcg::Pcg64Mcg;

use crate::lottery::{chance, next_slot};
use crate::model::Model;

/// The effective stake online, in atoms. Only fractions of it matter.
pub(crate) const ONLINE: f64 = 1e15;

#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub slot: u64,
    /// The trust of the chain up to here.
    pub trust: u128,
    /// The chance of one atom to lead a slot on top of this block.
    pub chance: f64,
    rate: LeaderRate,
    next: LeaderRate,
    /// The highest rate in the window that ends here, and how many blocks back that is.
    peak: (LeaderRate, usize),
}

/// The newest blocks of a chain: always more than [`Model::memory`]. The rules are the same at
/// every height, so an index serves as one.
#[derive(Clone)]
pub(crate) struct Chain<'a> {
    pub model: &'a Model,
    blocks: Vec<Block>,
}

impl<'a> Chain<'a> {
    /// A chain on which `active` atoms, of a `total`, have kept the pace exactly.
    pub fn steady(model: &'a Model, active: f64, total: f64) -> Self {
        let threshold = Threshold::for_stake(&model.parameters, Amount(active as u64));
        let rate = LeaderRate { threshold, stake: Amount(total as u64) };
        let block = |height| Block {
            slot: height as u64 * model.parameters.block_spacing,
            trust: 0,
            chance: chance(threshold),
            rate,
            next: rate,
            peak: (rate, 0),
        };
        Self { model, blocks: (0..=model.memory()).map(block).collect() }
    }

    pub fn height(&self) -> usize {
        self.blocks.len() - 1
    }

    pub fn at(&self, height: usize) -> &Block {
        &self.blocks[height]
    }

    pub fn tip(&self) -> &Block {
        self.at(self.height())
    }

    /// The blocks above `height`.
    pub fn above(&self, height: usize) -> &[Block] {
        &self.blocks[height + 1..]
    }

    /// Adds a block in a later slot than the tip's.
    pub fn push(&mut self, slot: u64) {
        let parent = *self.tip();
        let trust = parent.trust + self.model.trust.of(slot - parent.slot);
        let peak = self.peak_with(parent.next);
        self.blocks.push(Block { slot, trust, rate: parent.next, peak, ..parent });
        self.retarget(parent.next.stake);
    }

    /// Adds the first block that `stake` atoms make after the slot `now`, and returns its slot.
    pub fn produce(&mut self, now: u64, stake: f64, random: &mut Pcg64Mcg) -> u64 {
        let slot = next_slot(now, self.tip().chance * stake, random);
        self.push(slot);
        slot
    }

    /// Adds `count` blocks that `stake` atoms make, holding none back.
    pub fn grow(&mut self, count: usize, stake: f64, random: &mut Pcg64Mcg) {
        for _ in 0..count {
            self.produce(self.tip().slot, stake, random);
        }
    }

    /// Drops the blocks above `height`.
    pub fn rewind(&mut self, height: usize) {
        self.blocks.truncate(height + 1);
    }

    /// Drops the blocks that no longer have a say in τ, which lowers every height.
    pub fn forget(&mut self) {
        self.blocks.drain(..self.height() - self.model.memory());
    }

    /// Works out the τ that follows the tip, for a child whose epoch has this total stake.
    pub fn retarget(&mut self, next_stake: Amount) {
        let (height, &Block { slot, rate, .. }) = (self.height(), self.tip());
        // One more than the index, because consensus gives block 1 no gap.
        let block = Retarget { height: height as u64 + 1, slot, rate, next_stake };
        let window_start = self.at(height - self.model.window()).slot;
        let threshold = self.model.next_threshold(block, window_start, self.old_peak());
        let tip = &mut self.blocks[height];
        (tip.next, tip.chance) = (LeaderRate { threshold, stake: next_stake }, chance(threshold));
    }

    /// The next τ × T, over the highest one in the window that sets its ceiling.
    pub fn rise(&self) -> f64 {
        let leaders = |rate: LeaderRate| chance(rate.threshold) * rate.stake.0 as f64;
        leaders(self.tip().next) / leaders(self.old_peak())
    }

    fn old_peak(&self) -> LeaderRate {
        self.at(self.height() - self.model.max_reorg()).peak.0
    }

    /// The peak of the window that would end with a new block of this rate.
    fn peak_with(&self, rate: LeaderRate) -> (LeaderRate, usize) {
        let higher = |newer: (LeaderRate, usize), older: (LeaderRate, usize)| {
            let (LeaderRate { mut threshold, stake }, _) = older;
            if stake != newer.0.stake {
                threshold = threshold.rescaled(stake, newer.0.stake);
            }
            if threshold > newer.0.threshold { older } else { newer }
        };
        let (peak, age) = self.tip().peak;
        if age + 1 < self.model.window() {
            return higher((rate, 0), (peak, age + 1));
        }
        let earlier = self.blocks.iter().rev().map(|block| block.rate);
        earlier.zip(1..self.model.window()).fold((rate, 0), higher)
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use pulsar_consensus::{Ceiling, Parameters, block_trust};
    use rand::SeedableRng;

    use super::*;
    use crate::model::{Edition, network};

    #[test]
    fn every_block_is_what_consensus_gives_on_the_whole_network() {
        let small = Parameters { max_reorg: 7, threshold_window: 20, ..Parameters::default() };
        let small = Parameters { threshold_swing: 10, ..small };
        for parameters in [Parameters::default(), small] {
            let tips = [Edition::One, Edition::Two(Ceiling::default())].map(|edition| {
                let model = Model::new(&parameters, edition).unwrap();
                let mut chain = Chain::steady(&model, ONLINE, ONLINE);
                let mut random = Pcg64Mcg::seed_from_u64(1);
                // An outage holds τ at its ceiling, until the dead stake leaves.
                chain.grow(600, ONLINE, &mut random);
                chain.grow(1_200, ONLINE / 4.0, &mut random);
                let outage = chain.tip().chance;
                chain.retarget(Amount(ONLINE as u64 / 4));
                chain.grow(1_200, ONLINE / 4.0, &mut random);
                check(&chain, edition);
                outage
            });
            assert_ne!(tips[0], tips[1], "the ceiling was never reached");
        }
    }

    fn check(chain: &Chain, edition: Edition) {
        let parameters = &chain.model.parameters;
        let network = network(parameters.clone(), edition).unwrap();
        let at = |height: u64| Ok::<_, Infallible>(chain.at(height as usize));
        for height in chain.model.memory() + 1..chain.height() {
            let (&Block { slot, rate, trust, .. }, child) =
                (chain.at(height), chain.at(height + 1));
            let block =
                Retarget { height: height as u64, slot, rate, next_stake: child.rate.stake };
            let expected = block.next_threshold(
                &network,
                |height| at(height).map(|block| block.slot),
                |height| at(height).map(|block| block.rate),
            );
            assert_eq!(Ok(child.rate.threshold), expected, "after block {height}");
            let added = block_trust(parameters.alpha, child.slot - slot);
            assert_eq!(child.trust, trust + u128::from(added));
        }
    }
}
