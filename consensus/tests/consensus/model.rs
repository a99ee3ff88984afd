//! Staking as its users think of it: lots of coins, each paid its part directly, with no shares.

use pulsar_consensus::*;

/// Rounding leaves each holder at most this many atoms from its exact part, over a long history.
const TOLERANCE: f64 = 20.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Holder {
    Owner,
    Delegator(DelegationId),
    /// Stake on its way to this output.
    Leaving(OutPoint),
}

#[derive(Clone, Debug)]
struct Lot {
    holder: Holder,
    atoms: f64,
    first_epoch: u64,
    last_epoch: u64,
}

impl Lot {
    /// Decides both whether it is in an epoch's snapshot and whether it earns in that epoch.
    fn counts_in(&self, epoch: u64) -> bool {
        (self.first_epoch..=self.last_epoch).contains(&epoch)
    }
}

#[derive(Clone, Debug)]
struct Account {
    id: PoolId,
    terms: PoolTerms,
    lots: Vec<Lot>,
    reward: u64,
    /// Where the pledge goes, once the pool is closed.
    pledge_output: Option<OutPoint>,
}

impl Account {
    fn new(id: PoolId, terms: PoolTerms, first_epoch: u64) -> Self {
        let mut account = Self { id, terms, lots: Vec::new(), reward: 0, pledge_output: None };
        account.add(Holder::Owner, terms.pledge, first_epoch);
        account
    }

    fn add(&mut self, holder: Holder, amount: Amount, first_epoch: u64) {
        self.lots.push(Lot { holder, atoms: amount.0 as f64, first_epoch, last_epoch: u64::MAX });
    }

    fn sum(&self, wanted: impl Fn(&Lot) -> bool) -> f64 {
        self.lots.iter().filter(|lot| wanted(lot)).map(|lot| lot.atoms).sum()
    }

    fn share_reward(&mut self, epoch: u64) {
        let reward = std::mem::take(&mut self.reward);
        if reward == 0 {
            return;
        }
        let after_cost = Amount(reward.saturating_sub(self.terms.fixed_cost.0));
        let shared = after_cost.0 - after_cost.times(self.terms.margin).unwrap().0;
        let rate = shared as f64 / self.sum(|lot| lot.counts_in(epoch));
        for lot in self.lots.iter_mut().filter(|lot| lot.counts_in(epoch)) {
            lot.atoms += lot.atoms * rate;
        }
        self.add(Holder::Owner, Amount(reward - shared), epoch);
    }
}

#[derive(Clone, Debug)]
pub struct Model {
    parameters: Parameters,
    accounts: Vec<Account>,
    height: u64,
    /// Payouts that the block in progress has scheduled.
    scheduled: u32,
}

impl Model {
    pub fn new(network: &Network) -> Self {
        let accounts = network.genesis_pools().map(|(id, terms)| Account::new(id, *terms, 0));
        let parameters = network.parameters().clone();
        Self { parameters, accounts: accounts.collect(), height: 1, scheduled: 0 }
    }

    fn epoch(&self) -> u64 {
        self.parameters.epoch_of(self.height)
    }

    fn account(&mut self, id: PoolId) -> &mut Account {
        self.accounts.iter_mut().find(|account| account.id == id).unwrap()
    }

    fn schedule(&mut self) -> OutPoint {
        self.scheduled += 1;
        let txid = payout_txid(self.height + self.parameters.cool_down);
        OutPoint { txid, index: self.scheduled - 1 }
    }

    /// Follows a valid operation. `state` is the one before it.
    pub fn operate(&mut self, txid: TxId, operation: &Operation, state: &dyn StateView) {
        let epoch = self.epoch();
        let delegation = |id| state.delegation(id).unwrap().unwrap().settled(state).unwrap();
        match *operation {
            Operation::CreatePool(terms) => {
                self.accounts.push(Account::new(PoolId::created_by(txid), terms, epoch + 2));
            }
            Operation::RaisePledge { pool, amount } => {
                self.account(pool).add(Holder::Owner, amount, epoch + 2);
            }
            Operation::Delegate { pool, amount, .. } => {
                let holder = Holder::Delegator(DelegationId::created_by(txid));
                self.account(pool).add(holder, amount, epoch + 2);
            }
            Operation::AddToDelegation { delegation: id, amount } => {
                self.account(delegation(id).pool).add(Holder::Delegator(id), amount, epoch + 2);
            }
            Operation::Decommission { pool, .. } => {
                self.account(pool).pledge_output = Some(self.schedule());
            }
            Operation::Unstake { delegation: id, portion, .. } => {
                let (holder, held) = (Holder::Leaving(self.schedule()), delegation(id));
                let lots = &mut self.account(held.pool).lots;
                let mut leaving = Vec::new();
                for lot in lots.iter_mut().filter(|lot| lot.holder == Holder::Delegator(id)) {
                    let atoms = match portion {
                        Portion::All => lot.atoms,
                        Portion::Shares(_) if !lot.counts_in(epoch) => continue,
                        Portion::Shares(shares) => lot.atoms * (shares as f64 / held.shares as f64),
                    };
                    lot.atoms -= atoms;
                    leaving.push(Lot { holder, atoms, last_epoch: epoch + 1, ..*lot });
                }
                lots.extend(leaving);
            }
            Operation::ReplaceVrfKey { .. } | Operation::RevokeCertificates { .. } => {}
        }
    }

    /// Returns the bounty.
    fn slash(&mut self, pool: PoolId) -> u64 {
        if self.account(pool).pledge_output.is_none() {
            self.account(pool).pledge_output = Some(self.schedule());
        }
        let (epoch, share) = (self.epoch(), self.parameters.slashed_share.0 as f64 / 1e9);
        let account = self.account(pool);
        account.share_reward(epoch);
        let slashed = account.sum(|lot| lot.holder == Holder::Owner) * share;
        for lot in account.lots.iter_mut().filter(|lot| lot.holder == Holder::Owner) {
            lot.atoms *= 1.0 - share;
        }
        (slashed / 20.0) as u64
    }

    /// Follows the rest of a block, and compares its payouts and any snapshot in `state`, the one
    /// after it.
    pub fn finish(&mut self, connected: &ConnectedBlock, fees: u64, state: &dyn StateView) {
        let block = &connected.block;
        let bounties: u64 = block.body.evidence.iter().map(|item| self.slash(item.pool())).sum();
        let subsidy = self.parameters.subsidy(self.height).0;
        self.account(block.header.pool).reward += subsidy + fees + bounties;
        self.compare_payouts(&connected.payouts);
        if self.parameters.ends_epoch(self.height) {
            self.end_epoch(state);
        }
        (self.height, self.scheduled) = (self.height + 1, 0);
    }

    fn compare_payouts(&mut self, payouts: &[(OutPoint, Output)]) {
        let txid = payout_txid(self.height);
        let mut owed = std::collections::BTreeMap::<OutPoint, (f64, u64)>::new();
        for Account { lots, pledge_output, .. } in &mut self.accounts {
            lots.retain(|lot| {
                let output = match lot.holder {
                    Holder::Owner => *pledge_output,
                    Holder::Leaving(output) => Some(output),
                    Holder::Delegator(_) => None,
                };
                let Some(due) = output.filter(|output| output.txid == txid) else { return true };
                owed.entry(due).or_default().0 += lot.atoms;
                false
            });
        }
        for (outpoint, output) in payouts {
            owed.entry(*outpoint).or_default().1 = output.value.0;
        }
        owed.into_values().for_each(|(exact, paid)| assert_near(Amount(paid), exact));
    }

    fn end_epoch(&mut self, state: &dyn StateView) {
        let epoch = self.epoch();
        for account in &mut self.accounts {
            account.share_reward(epoch);
            let leader = state.leader(epoch + 2, account.id).unwrap();
            assert_eq!(leader.is_some(), account.pledge_output.is_none());
            if let Some(Leader { pledge, stake, effective, .. }) = leader {
                assert_near(pledge, account.sum(|lot| lot.holder == Holder::Owner));
                assert_near(stake, account.sum(|lot| lot.counts_in(epoch + 2)));
                assert_eq!(effective, self.parameters.effective_stake(pledge, stake));
            }
        }
    }
}

#[track_caller]
fn assert_near(found: Amount, exact: f64) {
    assert!((found.0 as f64 - exact).abs() <= TOLERANCE, "{} atoms for {exact}", found.0);
}
