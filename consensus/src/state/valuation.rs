//! What a delegation or a payout is worth, at the prices that its pool has recorded (section 4).

use super::pool::add_shares;
use crate::{Amount, Delegation, Leaving, LedgerError, Payout, Pool, StateView};

impl Delegation {
    /// Turns into shares the deposits that the pool has converted.
    pub fn settled(mut self, state: &dyn StateView) -> Result<Self, LedgerError> {
        for deposit in std::mem::take(&mut self.deposits) {
            match state.price(self.pool, deposit.epoch)? {
                Some(price) => {
                    self.shares = add_shares(self.shares, price.shares_for(deposit.coins)?)?;
                    self.cost.credit(deposit.coins)?;
                }
                None => self.deposits.push(deposit),
            }
        }
        Ok(self)
    }
}

impl Payout {
    /// Its value. Until the price for its epoch is fixed, this uses the pool's present price.
    pub fn value(&self, state: &dyn StateView, pool: &Pool) -> Result<Amount, LedgerError> {
        let Leaving::Stake { epoch, shares, passing, returned } = self.leaving else {
            return Ok(pool.pledge()?);
        };
        let (shares, coins) = match state.price(self.pool, epoch.saturating_sub(1))? {
            Some(entry) => (add_shares(shares, entry.shares_for(passing)?)?, returned),
            None => (shares, passing.plus(returned)?),
        };
        let exit = state.price(self.pool, epoch)?.unwrap_or(pool.stake);
        Ok(exit.value_of(shares)?.plus(coins)?)
    }
}
