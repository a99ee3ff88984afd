//! Checking the amounts of staking operations before a transaction is built for them.

use pulsar_consensus::{Amount, OutOfRange, Parameters, Portion, Price};

/// Why the chain would not accept a staking operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StakingError {
    /// The pledge is below the network's minimum, which is given here.
    #[error("a pool must pledge at least {0} coins; raise --pledge, or delegate instead")]
    PledgeTooLow(Amount),
    /// There is nothing to unstake.
    #[error("the amount must be above 0")]
    ZeroAmount,
    /// Only shares can be unstaked in part. Deposits that are not shares yet leave with the whole.
    #[error(
        "the delegation holds {0} coins in shares and {1} that are not shares yet; unstake at most \
         the first, or `all`"
    )]
    ExceedsShares(Amount, Amount),
    /// Amounts add up to more than can exist.
    #[error(transparent)]
    OutOfRange(#[from] OutOfRange),
}

/// Fails if a new pool may not have this pledge. Call it before making the pool's keys.
pub fn check_pledge(parameters: &Parameters, pledge: Amount) -> Result<(), StakingError> {
    let minimum = parameters.minimum_pledge;
    if pledge < minimum { Err(StakingError::PledgeTooLow(minimum)) } else { Ok(()) }
}

/// What to unstake in order to get `amount` today. `held` is the delegation's shares and their
/// value, and `pending` is its deposits that are not shares yet.
pub fn portion_worth(
    amount: Amount,
    held: Price,
    pending: Amount,
) -> Result<Portion, StakingError> {
    if amount == Amount::ZERO {
        return Err(StakingError::ZeroAmount);
    }
    if amount == held.coins.plus(pending)? {
        return Ok(Portion::All);
    }
    let rest =
        held.coins.minus(amount).or(Err(StakingError::ExceedsShares(held.coins, pending)))?;
    // The shares that stay are rounded down, so those that leave cover the amount.
    Ok(Portion::Shares(held.shares - held.shares_for(rest)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_unstaked_in_shares_that_cover_it_and_the_whole_as_all() {
        let held = Price { coins: Amount(100), shares: 30 };
        let portion = |atoms| portion_worth(Amount(atoms), held, Amount(5));
        assert_eq!(portion(10), Ok(Portion::Shares(3)));
        assert_eq!(portion(11), Ok(Portion::Shares(4)));
        assert_eq!(portion(100), Ok(Portion::Shares(30)));
        assert_eq!(portion(105), Ok(Portion::All));
        assert_eq!(portion(0), Err(StakingError::ZeroAmount));
        assert_eq!(portion(101), Err(StakingError::ExceedsShares(Amount(100), Amount(5))));
    }

    #[test]
    fn a_pledge_below_the_minimum_is_refused() {
        let parameters = Parameters { minimum_pledge: Amount(10), ..Parameters::default() };
        let check = |atoms| check_pledge(&parameters, Amount(atoms));
        assert_eq!([9, 10].map(check), [Err(StakingError::PledgeTooLow(Amount(10))), Ok(())]);
    }
}
