//! A pool's expected blocks and rewards, counting the subsidy and no fees.

use pulsar_consensus::{Amount, OutOfRange, Parameters, Ratio};

const DAY: f64 = 86_400.0;

/// A pool as its owner plans it.
#[derive(Clone, Copy, Debug)]
pub struct PoolPlan {
    /// The owner's own stake.
    pub pledge: Amount,
    /// The pledge and the delegations.
    pub stake: Amount,
    /// What the owner takes first from each epoch's reward.
    pub cost: Amount,
    /// The owner's fraction of the rest.
    pub margin: Ratio,
}

/// What a pool can expect on average.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Projection {
    /// Its stake after saturation and the pledge incentive.
    pub effective: Amount,
    /// The blocks that it makes in a day.
    pub blocks_per_day: f64,
    /// The blocks that it makes in an epoch.
    pub blocks_per_epoch: f64,
    /// Its reward for one epoch.
    pub reward: Amount,
    /// The part of that reward that goes to the delegators. The rest is the owner's.
    pub delegators_reward: Amount,
    /// What a delegated coin earns in a year, as a fraction, without compounding.
    pub yearly_yield: f64,
}

/// Why a plan contradicts itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    /// The stake is below the pledge.
    #[error("--stake includes the pledge, so it cannot be below --pledge")]
    StakeBelowPledge,
    /// The total is below the pool's own effective stake, which is given here.
    #[error("--total includes this pool, so it cannot be below {0} coins")]
    TotalBelowPool(Amount),
    /// The margin is above 1.
    #[error(transparent)]
    OutOfRange(#[from] OutOfRange),
}

impl PoolPlan {
    /// What the pool earns at the subsidy of `height`, if the effective stake online, including its
    /// own, is `total`.
    pub fn project(
        &self,
        parameters: &Parameters,
        total: Amount,
        height: u64,
    ) -> Result<Projection, PlanError> {
        let delegated = self.stake.minus(self.pledge).or(Err(PlanError::StakeBelowPledge))?;
        let effective = parameters.effective_stake(self.pledge, self.stake);
        if effective > total {
            return Err(PlanError::TotalBelowPool(effective));
        }
        let epoch_subsidy = Amount(parameters.subsidy(height).0.saturating_mul(parameters.epoch));
        let reward = pro_rata(epoch_subsidy, effective, total);
        let after_cost = reward.minus(self.cost.min(reward))?;
        let shared = after_cost.minus(after_cost.times(self.margin)?)?;

        let share = effective.0 as f64 / total.0.max(1) as f64;
        let blocks_a_day = DAY / parameters.block_spacing as f64;
        let epochs_a_year = 365.0 * blocks_a_day / parameters.epoch as f64;
        Ok(Projection {
            effective,
            blocks_per_day: share * blocks_a_day,
            blocks_per_epoch: share * parameters.epoch as f64,
            reward,
            delegators_reward: pro_rata(shared, delegated, self.stake),
            yearly_yield: shared.0 as f64 / self.stake.0.max(1) as f64 * epochs_a_year,
        })
    }
}

/// `amount` × `part` / `whole`, rounded down, or nothing if `whole` is 0.
fn pro_rata(amount: Amount, part: Amount, whole: Amount) -> Amount {
    let atoms = (u128::from(amount.0) * u128::from(part.0)).checked_div(whole.0.into());
    Amount(atoms.and_then(|atoms| atoms.try_into().ok()).unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A saturated pool, half of whose stake is delegated.
    fn plan() -> PoolPlan {
        let pledge = Parameters::default().saturation();
        let (cost, margin) = (Amount::coins(720), Ratio(250_000_000));
        PoolPlan { pledge, stake: Amount(2 * pledge.0), cost, margin }
    }

    #[test]
    fn the_owner_takes_cost_and_margin_and_the_rest_is_shared_by_stake() {
        // A tenth of the stake wins 360 of an epoch's 3,600 blocks, which pay 202 coins each.
        let project = |plan: PoolPlan| {
            plan.project(&Parameters::default(), Amount(10 * plan.pledge.0), 1).unwrap()
        };
        let expected = project(plan());
        assert_eq!((expected.blocks_per_day, expected.blocks_per_epoch), (72.0, 360.0));
        assert_eq!(expected.reward, Amount::coins(72_720));
        assert_eq!(expected.delegators_reward, Amount::coins(27_000));

        let greedy = project(PoolPlan { cost: Amount::coins(100_000), ..plan() });
        assert_eq!((greedy.delegators_reward, greedy.yearly_yield), (Amount::ZERO, 0.0));
    }

    #[test]
    fn a_part_that_is_larger_than_its_whole_is_refused() {
        let refusal = |plan: PoolPlan| plan.project(&Parameters::default(), Amount(1), 1);
        assert_eq!(refusal(plan()), Err(PlanError::TotalBelowPool(plan().pledge)));
        let understated = PoolPlan { stake: Amount(1), ..plan() };
        assert_eq!(refusal(understated), Err(PlanError::StakeBelowPledge));
    }
}
