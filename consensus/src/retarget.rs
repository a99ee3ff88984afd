//! Working out the threshold τ of the next block, in either edition (section 5).

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Amount, Ceiling, Network, Threshold};

/// A block's τ and the total stake T of its epoch. Their product, over 2^256, is the number of
/// leaders to expect in a slot if all the stake is online.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct LeaderRate {
    /// τ.
    pub threshold: Threshold,
    /// T. Edition 1 leaves slashed pools out of it, and edition 2 does not.
    pub stake: Amount,
}

/// What a block contributes to the τ of its child. The ledger, the check of headers alone and the
/// race models all go through this.
#[derive(Clone, Copy, Debug)]
pub struct Retarget {
    /// The block's height.
    pub height: u64,
    /// Its slot.
    pub slot: u64,
    /// Its τ, and T before it.
    pub rate: LeaderRate,
    /// T for its child.
    pub next_stake: Amount,
}

impl Retarget {
    /// τ for the child. The two functions look up earlier blocks by height: `slot_at` one within
    /// `threshold_window`, and `rate_at` those of edition 2 within `max_reorg` more.
    pub fn next_threshold<E>(
        &self,
        network: &Network,
        slot_at: impl Fn(u64) -> Result<u64, E>,
        rate_at: impl Fn(u64) -> Result<LeaderRate, E>,
    ) -> Result<Threshold, E> {
        let parameters = network.parameters();
        // τ follows the recent gaps between blocks, and then any change of the total stake.
        let gaps = self.height.saturating_sub(1).min(parameters.threshold_window);
        let start = if gaps == 0 { self.slot } else { slot_at(self.height.saturating_sub(gaps))? };
        let steered = (self.rate.threshold)
            .adjusted(parameters, self.slot.saturating_sub(start), gaps)
            .rescaled(self.rate.stake, self.next_stake);

        // In edition 2, τ × T is at most a factor above its highest value in the window that ends
        // `max_reorg` back. There is no ceiling until that window holds only edition 2 blocks.
        let Ceiling::Factor(factor) = network.ceiling_at(self.height) else { return Ok(steered) };
        let last = self.height.saturating_sub(parameters.max_reorg);
        let first = last.saturating_add(1).saturating_sub(parameters.threshold_window);
        if network.edition_2_height().is_none_or(|upgrade| first < upgrade) {
            return Ok(steered);
        }
        let mut ceiling = None;
        for height in (first..=last).rev() {
            let LeaderRate { threshold, stake } = rate_at(height)?;
            ceiling = ceiling.max(Some(threshold.raised(factor, stake, self.next_stake)));
            // One block that allows it is enough, so a chain below its ceiling reads few.
            if ceiling >= Some(steered) {
                return Ok(steered);
            }
        }
        Ok(ceiling.unwrap_or(steered))
    }
}
