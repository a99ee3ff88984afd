//! The records of pools and delegations, and the arithmetic of shares (section 4).
//!
//! A pool keeps only totals, so its cost does not depend on its delegators. Each delegation works
//! out its own part when it is next touched, from the price that the pool recorded. Every part is
//! rounded down, so the parts never add up to more than the total.

use borsh::{BorshDeserialize, BorshSerialize};
use ruint::aliases::U256;

use crate::{Amount, Destination, OutOfRange, PoolId, PoolTerms, PublicKey, Ratio, VrfPublicKey};

/// The shares that one atom buys in an empty pool. With this many, even the minimum pledge has more
/// shares than there are atoms in the supply. So no reward can make a share worth more than an
/// atom, and no deposit is rounded down to zero shares. Prices never fall, so shares fit in 128
/// bits.
const INITIAL_SHARES_PER_ATOM: u128 = 1 << 64;

/// The price of a pool's shares, as the coins that a number of shares is worth.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Price {
    /// The coins.
    pub coins: Amount,
    /// The shares.
    pub shares: u128,
}

impl Price {
    /// The shares that `coins` buy, rounded down.
    pub fn shares_for(self, coins: Amount) -> Result<u128, OutOfRange> {
        match self.shares {
            0 => mul_div(coins.0.into(), INITIAL_SHARES_PER_ATOM, 1),
            shares => mul_div(coins.0.into(), shares, self.coins.0.into()),
        }
    }

    /// What `shares` are worth, rounded down.
    pub fn value_of(self, shares: u128) -> Result<Amount, OutOfRange> {
        let atoms = mul_div(shares, self.coins.0.into(), self.shares.max(1))?;
        atoms.try_into().map(Amount).map_err(|_| OutOfRange)
    }

    /// Adds coins that were converted into `shares`.
    pub(crate) fn mint(&mut self, coins: Amount, shares: u128) -> Result<(), OutOfRange> {
        self.shares = add_shares(self.shares, shares)?;
        self.coins.credit(coins)
    }

    /// Removes shares and returns their value.
    pub(crate) fn redeem(&mut self, shares: u128) -> Result<Amount, OutOfRange> {
        let value = self.value_of(shares)?;
        self.shares = self.shares.checked_sub(shares).ok_or(OutOfRange)?;
        self.coins.debit(value)?;
        Ok(value)
    }
}

pub(crate) fn add_shares(a: u128, b: u128) -> Result<u128, OutOfRange> {
    a.checked_add(b).ok_or(OutOfRange)
}

pub(crate) fn mul_div(a: u128, b: u128, divisor: u128) -> Result<u128, OutOfRange> {
    let product = U256::from(a).saturating_mul(U256::from(b));
    product.checked_div(U256::from(divisor)).and_then(|q| q.try_into().ok()).ok_or(OutOfRange)
}

/// The deposits and withdrawals that a pool received in one epoch. They are converted to or from
/// shares at the end of the next epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Requests {
    /// Coins from the owner.
    pub pledged: Amount,
    /// Coins from delegators.
    pub delegated: Amount,
    /// Shares to be paid out.
    pub leaving_shares: u128,
    /// Withdrawn coins that were deposited in the epoch before, and are not shares yet.
    pub leaving_deposits: Amount,
}

/// Where a pool is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum PoolStatus {
    /// It takes stake and enters each snapshot.
    Open,
    /// It enters no new snapshot, and its pledge cools down.
    Closing {
        /// The block at whose end the pledge is paid out.
        payout_height: u64,
    },
    /// Its pledge has been paid out.
    Closed,
}

/// A stake pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pool {
    /// The cold key.
    pub owner: PublicKey,
    /// The VRF key for coming snapshots.
    pub vrf_key: VrfPublicKey,
    /// What the owner takes first from each epoch's reward.
    pub fixed_cost: Amount,
    /// The owner's part of the rest.
    pub margin: Ratio,
    /// Where it is in its life.
    pub status: PoolStatus,
    /// Whether evidence against it is in the chain.
    pub slashed: bool,
    /// The lowest certificate counter that may sign.
    pub counter: u32,
    /// How often `counter` has been raised.
    pub raises: u64,
    /// The stake that earns now, the owner's included.
    pub stake: Price,
    /// The owner's part of `stake`.
    pub owner_shares: u128,
    /// The requests of the previous epoch.
    pub converting: Requests,
    /// The requests of this epoch.
    pub queued: Requests,
    /// Delegators' coins that wait for their payout.
    pub cooling: Amount,
    /// Subsidy and fees of this epoch.
    pub undistributed: Amount,
    /// The sum of all its rewards so far.
    pub earned: Amount,
    /// How many blocks it has produced.
    pub blocks: u64,
}

impl Pool {
    /// A pool whose pledge waits to be converted.
    pub(crate) fn new(terms: &PoolTerms) -> Self {
        Self {
            owner: terms.owner,
            vrf_key: terms.vrf_key,
            fixed_cost: terms.fixed_cost,
            margin: terms.margin,
            status: PoolStatus::Open,
            slashed: false,
            counter: 0,
            raises: 0,
            stake: Price::default(),
            owner_shares: 0,
            converting: Requests::default(),
            queued: Requests { pledged: terms.pledge, ..Requests::default() },
            cooling: Amount::ZERO,
            undistributed: Amount::ZERO,
            earned: Amount::ZERO,
            blocks: 0,
        }
    }

    /// The owner's coins, those not converted yet included.
    pub fn pledge(&self) -> Result<Amount, OutOfRange> {
        let converted = self.stake.value_of(self.owner_shares)?;
        Amount::sum([converted, self.converting.pledged, self.queued.pledged])
    }

    /// All coins in shares or waiting to become shares.
    pub fn staked(&self) -> Result<Amount, OutOfRange> {
        let [a, b] = [self.converting, self.queued];
        Amount::sum([self.stake.coins, a.pledged, a.delegated, b.pledged, b.delegated])
    }

    /// Pledge and delegations, once every request so far has been converted.
    pub fn stake_after_requests(&self) -> Result<Amount, OutOfRange> {
        let shares = add_shares(self.converting.leaving_shares, self.queued.leaving_shares)?;
        self.staked()?.minus(self.stake.value_of(shares)?)?.minus(self.queued.leaving_deposits)
    }

    pub(crate) fn earn(&mut self, reward: Amount) -> Result<(), OutOfRange> {
        // The same coins can be paid as fees again and again, so the lifetime total saturates.
        self.earned = Amount(self.earned.0.saturating_add(reward.0));
        self.undistributed.credit(reward)
    }

    /// Shares out the reward. The owner gets the fixed cost and the margin, and the rest raises the
    /// price of every share.
    pub(crate) fn distribute(&mut self) -> Result<(), OutOfRange> {
        let reward = std::mem::take(&mut self.undistributed);
        let after_cost = reward.minus(self.fixed_cost.min(reward))?;
        let pro_rata = after_cost.minus(after_cost.times(self.margin)?)?;
        self.stake.coins.credit(pro_rata)?;
        let owners_cut = reward.minus(pro_rata)?;
        self.mint_for_owner(owners_cut, self.stake.shares_for(owners_cut)?)
    }

    /// Converts the last epoch's requests, all at the present price, and queues this epoch's.
    pub(crate) fn convert(&mut self) -> Result<(), OutOfRange> {
        let price = self.stake;
        let due = std::mem::replace(&mut self.converting, std::mem::take(&mut self.queued));
        self.cooling.credit(self.stake.redeem(due.leaving_shares)?)?;
        self.mint_for_owner(due.pledged, price.shares_for(due.pledged)?)?;
        self.stake.mint(due.delegated, price.shares_for(due.delegated)?)?;
        let passing = price.shares_for(std::mem::take(&mut self.converting.leaving_deposits))?;
        self.converting.leaving_shares = add_shares(self.converting.leaving_shares, passing)?;
        Ok(())
    }

    /// Removes this part of the pledge, converted or not, and returns the coins.
    pub(crate) fn take_pledge(&mut self, part: Ratio) -> Result<Amount, OutOfRange> {
        let shares = mul_div(self.owner_shares, part.0.into(), Ratio::ONE.0.into())?;
        self.owner_shares = self.owner_shares.checked_sub(shares).ok_or(OutOfRange)?;
        let mut taken = self.stake.redeem(shares)?;
        for pending in [&mut self.converting.pledged, &mut self.queued.pledged] {
            let coins = pending.times(part)?;
            pending.debit(coins)?;
            taken.credit(coins)?;
        }
        Ok(taken)
    }

    fn mint_for_owner(&mut self, coins: Amount, shares: u128) -> Result<(), OutOfRange> {
        self.owner_shares = add_shares(self.owner_shares, shares)?;
        self.stake.mint(coins, shares)
    }
}

/// Coins paid into a delegation in one epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Deposit {
    /// The epoch of the deposit.
    pub epoch: u64,
    /// The amount.
    pub coins: Amount,
}

/// One delegator's stake in one pool.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Delegation {
    /// The pool.
    pub pool: PoolId,
    /// The only key that can take it out.
    pub owner: PublicKey,
    /// Its converted stake.
    pub shares: u128,
    /// What those shares cost, so that a wallet can show the rewards.
    pub cost: Amount,
    /// Deposits that are not shares yet: at most two, in ascending order of epoch.
    pub deposits: Vec<Deposit>,
}

/// What a payout is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Leaving {
    /// Whatever is left of the pledge.
    Pledge,
    /// A delegator's stake.
    Stake {
        /// The epoch of the request.
        epoch: u64,
        /// Shares.
        shares: u128,
        /// A deposit of the epoch before, which is in a snapshot and earns for that one epoch.
        passing: Amount,
        /// A deposit of the same epoch, which never reached a snapshot.
        returned: Amount,
    },
}

/// Stake that waits out the cool-down, and then becomes an output by itself.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Payout {
    /// The pool that it leaves.
    pub pool: PoolId,
    /// Who gets it.
    pub to: Destination,
    /// What leaves.
    pub leaving: Leaving,
}
