//! The consensus parameters (section 1).

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::{Amount, OutOfRange, Ratio};

/// Every number that the rules use. The genesis id commits to all of them.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Parameters {
    /// The target time between blocks, in seconds.
    pub block_spacing: u64,
    /// How far a slot may be ahead of the clock, in seconds.
    pub clock_lead: u64,
    /// The largest block, in bytes, until an upgrade changes it.
    pub block_size: u32,
    /// A block is final once this many blocks follow it.
    pub max_reorg: u64,
    /// Blocks in an epoch.
    pub epoch: u64,
    /// Blocks that leaving stake waits.
    pub cool_down: u64,
    /// How many recent gaps between blocks are used to adjust the threshold.
    pub threshold_window: u64,
    /// One block moves the threshold by at most its value divided by this.
    pub threshold_swing: u64,
    /// How fast a block's trust falls with its gap, per second.
    pub alpha: Ratio,
    /// k: a pool saturates at the final supply divided by this.
    pub saturation_pools: u64,
    /// a: how much a pledge adds to effective stake.
    pub pledge_influence: Ratio,
    /// What the genesis outputs and pledges add up to.
    pub genesis_supply: Amount,
    /// The least pledge of a new pool.
    pub minimum_pledge: Amount,
    /// Blocks for which each entry of `subsidies` holds.
    pub subsidy_period: u64,
    /// New coins in each block, period by period. After the last, none.
    pub subsidies: Vec<Amount>,
    /// The part of a pledge that evidence takes. 0 turns slashing off.
    pub slashed_share: Ratio,
    /// Seconds in a KES period. A key lasts 256 of them.
    pub kes_period: u64,
    /// Confirmations before a Bitcoin block may be referenced.
    pub reference_confirmations: u32,
    /// Confirmations before a checkpoint counts.
    pub checkpoint_confirmations: u32,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            block_spacing: 120,
            clock_lead: 15,
            block_size: 1_000_000,
            max_reorg: 1_000,
            epoch: 3_600,
            cool_down: 10_800,
            threshold_window: 100,
            threshold_swing: 1_000,
            alpha: Ratio(10_000_000),
            saturation_pools: 1_000,
            pledge_influence: Ratio(75_375_728),
            genesis_supply: Amount::coins(400_000_000),
            minimum_pledge: Amount::coins(40_000),
            subsidy_period: 262_800,
            subsidies: [202, 151, 113, 85, 64, 48, 36, 27, 20, 15].map(Amount::coins).into(),
            slashed_share: Ratio::ONE,
            kes_period: 129_600,
            reference_confirmations: 3,
            checkpoint_confirmations: 6,
        }
    }
}

impl Parameters {
    /// The defaults, made fast enough to watch.
    pub fn regtest() -> Self {
        Self {
            block_spacing: 3,
            clock_lead: 2,
            alpha: Ratio(400_000_000),
            reference_confirmations: 1,
            checkpoint_confirmations: 1,
            ..Self::default()
        }
    }

    /// The epoch of the block at `height`. Genesis counts to epoch 0.
    pub fn epoch_of(&self, height: u64) -> u64 {
        height.saturating_sub(1).checked_div(self.epoch).unwrap_or(0)
    }

    /// The height of an epoch's first block.
    pub fn epoch_start(&self, epoch: u64) -> u64 {
        epoch.saturating_mul(self.epoch).saturating_add(1)
    }

    /// The height of an epoch's last block.
    fn epoch_end(&self, epoch: u64) -> u64 {
        epoch.saturating_add(1).saturating_mul(self.epoch)
    }

    /// Whether the block at `height` is the last of its epoch.
    pub fn ends_epoch(&self, height: u64) -> bool {
        height == self.epoch_end(self.epoch_of(height))
    }

    /// The height of the last block whose VRF output goes into this epoch's seed.
    pub fn seed_height(&self, epoch: u64) -> u64 {
        epoch.saturating_mul(self.epoch).saturating_sub(self.epoch.div_ceil(3))
    }

    /// The new coins of the block at `height`.
    pub fn subsidy(&self, height: u64) -> Amount {
        let period = height.checked_sub(1).and_then(|h| h.checked_div(self.subsidy_period));
        period
            .and_then(|p| self.subsidies.get(usize::try_from(p).ok()?).copied())
            .unwrap_or_default()
    }

    /// The genesis supply plus every subsidy up to and including `height`.
    pub fn supply_at(&self, height: u64) -> Result<Amount, OutOfRange> {
        let mut blocks_left = height;
        self.subsidies.iter().try_fold(self.genesis_supply, |supply, subsidy| {
            let blocks = blocks_left.min(self.subsidy_period);
            blocks_left = blocks_left.saturating_sub(blocks);
            supply.plus(Amount(subsidy.0.checked_mul(blocks).ok_or(OutOfRange)?))
        })
    }

    /// z: the stake beyond which a pool gains nothing.
    pub fn saturation(&self) -> Amount {
        let final_supply = self.supply_at(u64::MAX).unwrap_or_default();
        Amount(final_supply.0.checked_div(self.saturation_pools).unwrap_or(0))
    }

    /// The weight in leader election of a pool with this pledge and this stake, pledge included.
    pub fn effective_stake(&self, pledge: Amount, stake: Amount) -> Amount {
        let [pledge, stake, saturation] = [pledge, stake, self.saturation()].map(|a| a.0.into());
        let effective = crate::effective_stake(pledge, stake, saturation, self.pledge_influence);
        Amount(effective.try_into().unwrap_or(u64::MAX))
    }
}
