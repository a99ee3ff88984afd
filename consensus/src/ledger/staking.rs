//! The rules for operations on pools and delegations (section 4).

use super::Ledger;
use crate::state::pool::{add_shares, mul_div};
use crate::{
    Amount, Delegation, DelegationId, Deposit, Destination, Key, Leaving, LedgerError, Operation,
    OutOfRange, Payout, Pool, PoolId, PoolStatus, PoolTerms, Portion, PublicKey, Ratio, Requests,
    TxId, Violation,
};

impl Ledger<'_> {
    /// Returns the key that must have signed the operation.
    pub(super) fn apply_operation(
        &mut self,
        txid: TxId,
        operation: &Operation,
    ) -> Result<PublicKey, LedgerError> {
        match *operation {
            Operation::CreatePool(ref terms) => self.create_pool(PoolId::created_by(txid), terms),
            Operation::RaisePledge { pool, amount } => self.change_pool(pool, |_, pool| {
                Violation::ZeroAmount.unless(amount > Amount::ZERO)?;
                check_open(pool)?;
                Ok(pool.queued.pledged.credit(amount)?)
            }),
            Operation::ReplaceVrfKey { pool, vrf_key } => self.change_pool(pool, |_, pool| {
                Violation::InvalidVrfKey.unless(vrf_key.is_valid())?;
                check_open(pool)?;
                pool.vrf_key = vrf_key;
                Ok(())
            }),
            Operation::RevokeCertificates { pool: id, counter } => {
                self.change_pool(id, |ledger, pool| {
                    // A closing pool still leads and can be slashed, so it may still revoke.
                    Violation::PoolClosed.unless(pool.status != PoolStatus::Closed)?;
                    Violation::CounterNotHigher(pool.counter).unless(counter > pool.counter)?;
                    ledger.raise_counter(id, pool, counter);
                    Ok(())
                })
            }
            Operation::Decommission { pool: id, ref to } => self.change_pool(id, |ledger, pool| {
                to.check()?;
                check_open(pool)?;
                ledger.close_pool(id, pool, to.clone())
            }),
            Operation::Delegate { pool, owner, amount } => {
                let empty =
                    Delegation { pool, owner, shares: 0, cost: Amount::ZERO, deposits: Vec::new() };
                self.deposit(DelegationId::created_by(txid), empty, amount)
            }
            Operation::AddToDelegation { delegation: id, amount } => {
                self.deposit(id, self.delegation(id)?, amount)
            }
            Operation::Unstake { delegation, portion, ref to } => {
                self.unstake(delegation, portion, to)
            }
        }
    }

    fn create_pool(&mut self, id: PoolId, terms: &PoolTerms) -> Result<PublicKey, LedgerError> {
        let minimum = self.parameters().minimum_pledge;
        Violation::PledgeTooSmall(minimum).unless(terms.pledge >= minimum)?;
        Violation::MarginTooLarge.unless(terms.margin <= Ratio::ONE)?;
        Violation::InvalidVrfKey.unless(terms.vrf_key.is_valid())?;
        self.tip.open_pools = self.tip.open_pools.saturating_add(1);
        self.state.put_new(Key::Pool(id), &Pool::new(terms));
        self.enrol(id)?;
        Ok(terms.owner)
    }

    fn change_pool(
        &mut self,
        id: PoolId,
        change: impl FnOnce(&mut Self, &mut Pool) -> Result<(), LedgerError>,
    ) -> Result<PublicKey, LedgerError> {
        let mut pool = self.pool(id)?;
        change(self, &mut pool)?;
        self.save_pool(id, &pool)?;
        Ok(pool.owner)
    }

    /// Raises the pool's certificate counter. The slot is recorded too, because evidence is judged
    /// by the certificates that were valid at its slot.
    pub(super) fn raise_counter(&mut self, id: PoolId, pool: &mut Pool, counter: u32) {
        self.state.put_new(Key::Raise(id, pool.raises), &(self.slot, counter));
        pool.raises = pool.raises.saturating_add(1);
        pool.counter = counter;
    }

    /// Starts the cool-down of an open pool's pledge.
    pub(super) fn close_pool(
        &mut self,
        id: PoolId,
        pool: &mut Pool,
        to: Destination,
    ) -> Result<(), LedgerError> {
        // Section 4: one pool always stays open.
        Violation::LastOpenPool.unless(self.tip.open_pools > 1)?;
        self.tip.open_pools = self.tip.open_pools.saturating_sub(1);
        let payout_height = self.schedule(&Payout { pool: id, to, leaving: Leaving::Pledge })?;
        pool.status = PoolStatus::Closing { payout_height };
        Ok(())
    }

    fn delegation(&self, id: DelegationId) -> Result<Delegation, LedgerError> {
        let state = self.state.view();
        state.delegation(id)?.ok_or(Violation::UnknownDelegation)?.settled(state)
    }

    fn deposit(
        &mut self,
        id: DelegationId,
        mut delegation: Delegation,
        coins: Amount,
    ) -> Result<PublicKey, LedgerError> {
        Violation::ZeroAmount.unless(coins > Amount::ZERO)?;
        self.change_pool(delegation.pool, |_, pool| {
            check_open(pool)?;
            Ok(pool.queued.delegated.credit(coins)?)
        })?;
        let epoch = self.epoch();
        match delegation.deposits.last_mut() {
            Some(last) if last.epoch == epoch => last.coins.credit(coins)?,
            _ => delegation.deposits.push(Deposit { epoch, coins }),
        }
        self.state.put(Key::Delegation(id), &delegation)?;
        Ok(delegation.owner)
    }

    /// Section 4: a delegator can always leave, whatever has become of the pool.
    fn unstake(
        &mut self,
        id: DelegationId,
        portion: Portion,
        to: &Destination,
    ) -> Result<PublicKey, LedgerError> {
        to.check()?;
        let epoch = self.epoch();
        let mut delegation = self.delegation(id)?;
        let (mut passing, mut returned) = (Amount::ZERO, Amount::ZERO);
        let shares = match portion {
            Portion::Shares(shares) => {
                remove_shares(&mut delegation, shares)?;
                self.state.put(Key::Delegation(id), &delegation)?;
                shares
            }
            Portion::All => {
                for deposit in &delegation.deposits {
                    *(if deposit.epoch == epoch { &mut returned } else { &mut passing }) =
                        deposit.coins;
                }
                self.state.take::<Delegation>(Key::Delegation(id))?;
                delegation.shares
            }
        };
        self.change_pool(delegation.pool, |ledger, pool| {
            if pool.status == PoolStatus::Closed && pool.queued == Requests::default() {
                ledger.enrol(delegation.pool)?;
            }
            pool.queued.leaving_shares = add_shares(pool.queued.leaving_shares, shares)?;
            pool.queued.leaving_deposits.credit(passing)?;
            pool.queued.delegated.debit(returned)?;
            Ok(pool.cooling.credit(returned)?)
        })?;
        let leaving = Leaving::Stake { epoch, shares, passing, returned };
        self.schedule(&Payout { pool: delegation.pool, to: to.clone(), leaving })?;
        Ok(delegation.owner)
    }
}

fn check_open(pool: &Pool) -> Result<(), Violation> {
    Violation::PoolClosed.unless(pool.status == PoolStatus::Open)
}

fn remove_shares(delegation: &mut Delegation, shares: u128) -> Result<(), LedgerError> {
    Violation::ZeroAmount.unless(shares > 0)?;
    let left = delegation.shares.checked_sub(shares).ok_or(Violation::NotEnoughShares)?;
    let cost = mul_div(delegation.cost.0.into(), left, delegation.shares)?;
    delegation.cost = Amount(cost.try_into().map_err(|_| OutOfRange)?);
    delegation.shares = left;
    Ok(())
}
