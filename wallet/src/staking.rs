//! The payments that open, change and close pools and delegations.
//!
//! Each carries one staking operation, and names the owner who must sign it. The owner's key need
//! not be in the wallet that pays the fee.

use pulsar_consensus::{
    Amount, DelegationId, Destination, Operation, OutOfRange, Parameters, PoolId, PoolTerms,
    Portion, Price, PublicKey, VrfPublicKey,
};
use pulsar_proto::{parse_field, v1};
use tonic::Status;

use crate::Payment;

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

/// A pool on the chain, made from the node's record of it.
#[derive(Clone, Copy, Debug)]
pub struct StakePool {
    id: PoolId,
    /// The key that must sign changes to the pool.
    pub owner: PublicKey,
    /// The lowest certificate counter that the chain still accepts.
    pub counter: u32,
    /// The pledge and the delegations.
    pub stake: Amount,
}

impl TryFrom<v1::Pool> for StakePool {
    type Error = Status;

    fn try_from(record: v1::Pool) -> Result<Self, Status> {
        let (id, owner) = (parse_field("id", &record.id)?, parse_field("owner", &record.owner)?);
        Ok(Self { id, owner, counter: record.counter, stake: Amount(record.stake_atoms) })
    }
}

impl StakePool {
    /// Fails if a new pool may not have this pledge. Call it before making the pool's keys.
    pub fn check_pledge(parameters: &Parameters, pledge: Amount) -> Result<(), StakingError> {
        let minimum = parameters.minimum_pledge;
        if pledge < minimum { Err(StakingError::PledgeTooLow(minimum)) } else { Ok(()) }
    }

    /// Opens a pool. Its id will be [`PoolId::created_by`] the transaction.
    pub fn create(terms: PoolTerms) -> Payment {
        signed_by(terms.owner, Operation::CreatePool(terms))
    }

    /// Adds coins to the pledge.
    pub fn raise_pledge(&self, amount: Amount) -> Payment {
        signed_by(self.owner, Operation::RaisePledge { pool: self.id, amount })
    }

    /// Replaces the key of the pool's leader elections, from the epoch after the next.
    pub fn replace_vrf_key(&self, vrf_key: VrfPublicKey) -> Payment {
        signed_by(self.owner, Operation::ReplaceVrfKey { pool: self.id, vrf_key })
    }

    /// Voids every certificate whose counter is below `counter`.
    pub fn revoke_certificates(&self, counter: u32) -> Payment {
        signed_by(self.owner, Operation::RevokeCertificates { pool: self.id, counter })
    }

    /// Closes the pool for good. The pledge is paid `to` this destination after the cool-down.
    pub fn close(&self, to: Destination) -> Payment {
        signed_by(self.owner, Operation::Decommission { pool: self.id, to })
    }

    /// Opens a delegation that only `owner` can change. Its id will be
    /// [`DelegationId::created_by`] the transaction.
    pub fn delegate(&self, owner: PublicKey, amount: Amount) -> Payment {
        signed_by(owner, Operation::Delegate { pool: self.id, owner, amount })
    }
}

/// A delegation on the chain, made from the node's record of it.
#[derive(Clone, Copy, Debug)]
pub struct StakeDelegation {
    id: DelegationId,
    /// The key that must sign changes to the delegation.
    pub owner: PublicKey,
    /// Its shares, and what they are worth today.
    price: Price,
    /// Deposits that are not shares yet.
    pending: Amount,
}

impl TryFrom<v1::Delegation> for StakeDelegation {
    type Error = Status;

    fn try_from(record: v1::Delegation) -> Result<Self, Status> {
        let (id, owner) = (parse_field("id", &record.id)?, parse_field("owner", &record.owner)?);
        let (coins, shares) = (Amount(record.value_atoms), parse_field("shares", &record.shares)?);
        Ok(Self {
            id,
            owner,
            price: Price { coins, shares },
            pending: Amount(record.pending_atoms),
        })
    }
}

impl StakeDelegation {
    /// Adds coins to the delegation.
    pub fn add(&self, amount: Amount) -> Payment {
        signed_by(self.owner, Operation::AddToDelegation { delegation: self.id, amount })
    }

    /// Takes out the shares that are worth `amount` today, or everything if it is `None`. They are
    /// paid `to` this destination after the cool-down.
    pub fn unstake(
        &self,
        amount: Option<Amount>,
        to: Destination,
    ) -> Result<Payment, StakingError> {
        let Self { id: delegation, owner, price, pending } = *self;
        let portion = match amount {
            None => Portion::All,
            Some(Amount::ZERO) => return Err(StakingError::ZeroAmount),
            Some(amount) if amount == price.coins.plus(pending)? => Portion::All,
            Some(amount) => {
                let exceeds = |_| StakingError::ExceedsShares(price.coins, pending);
                // The shares that stay are rounded down, so those that leave cover the amount.
                let staying = price.shares_for(price.coins.minus(amount).map_err(exceeds)?)?;
                Portion::Shares(price.shares - staying)
            }
        };
        Ok(signed_by(owner, Operation::Unstake { delegation, portion, to }))
    }
}

fn signed_by(owner: PublicKey, operation: Operation) -> Payment {
    Payment { operation: Some((operation, owner)), ..Payment::new(Vec::new()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWNER: PublicKey = PublicKey([1; 32]);

    #[test]
    fn a_part_is_unstaked_in_shares_that_cover_it_and_the_whole_as_all() {
        let price = Price { coins: Amount(100), shares: 30 };
        let delegation =
            StakeDelegation { id: DelegationId::ZERO, owner: OWNER, price, pending: Amount(5) };
        let portion = |atoms: Option<u64>| match delegation
            .unstake(atoms.map(Amount), Destination::Key(OWNER))?
            .operation
        {
            Some((Operation::Unstake { portion, .. }, OWNER)) => Ok(portion),
            other => panic!("{other:?}"),
        };
        assert_eq!(portion(Some(10)), Ok(Portion::Shares(3)));
        assert_eq!(portion(Some(11)), Ok(Portion::Shares(4)));
        assert_eq!(portion(Some(100)), Ok(Portion::Shares(30)));
        assert_eq!([Some(105), None].map(portion), [Ok(Portion::All); 2]);
        assert_eq!(portion(Some(0)), Err(StakingError::ZeroAmount));
        assert_eq!(portion(Some(101)), Err(StakingError::ExceedsShares(Amount(100), Amount(5))));
    }

    #[test]
    fn the_owner_signs_for_a_pool_and_the_delegator_for_a_delegation() {
        let pool = StakePool { id: PoolId::ZERO, owner: OWNER, counter: 0, stake: Amount::ZERO };
        let signer = |payment: Payment| payment.operation.unwrap().1;
        let delegator = PublicKey([2; 32]);
        assert_eq!(signer(pool.close(Destination::Key(delegator))), OWNER);
        assert_eq!(signer(pool.delegate(delegator, Amount(1))), delegator);
    }

    #[test]
    fn a_pledge_below_the_minimum_is_refused() {
        let parameters = Parameters { minimum_pledge: Amount(10), ..Parameters::default() };
        let check = |atoms| StakePool::check_pledge(&parameters, Amount(atoms));
        assert_eq!([9, 10].map(check), [Err(StakingError::PledgeTooLow(Amount(10))), Ok(())]);
    }
}
