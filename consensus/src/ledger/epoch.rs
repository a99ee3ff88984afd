//! Seeds, rewards and snapshots (section 4).

use super::Ledger;
use crate::state::overlay::StateOverlay;
use crate::{
    Amount, Key, Leader, LedgerError, Parameters, Pool, PoolId, PoolStatus, Requests, Snapshot,
    StorageError, VrfOutput, tagged_hash,
};

impl Ledger<'_> {
    /// Section 4: the next seed hashes this one and the outputs of the epoch's first two thirds.
    pub(super) fn feed_seed(&mut self, output: VrfOutput) {
        let next_epoch = self.epoch().saturating_add(1);
        let last_height = self.parameters().seed_height(next_epoch);
        if self.height <= last_height {
            self.tip.next_seed = tagged_hash("seed", &(self.tip.next_seed, output));
        }
        if self.height == last_height {
            self.state.put_new(Key::Seed(next_epoch), &self.tip.next_seed);
        }
    }

    /// Adds a pool to those that are processed at the end of each epoch. It stays among them until
    /// it is closed and has no requests.
    pub(super) fn enrol(&mut self, id: PoolId) -> Result<(), StorageError> {
        let mut roster: Vec<PoolId> = self.state.view().required(Key::Roster)?;
        match roster.binary_search(&id) {
            Ok(_) => Ok(()),
            Err(place) => {
                roster.insert(place, id);
                self.state.put(Key::Roster, &roster)
            }
        }
    }

    /// Section 4: shares out the rewards, converts the last epoch's requests at the price that
    /// results, and takes the snapshot for the epoch after the next.
    pub(super) fn end_epoch(&mut self) -> Result<(), LedgerError> {
        let mut roster = Vec::new();
        let mut open = Vec::new();
        for id in self.state.view().required::<Vec<PoolId>>(Key::Roster)? {
            let mut pool = self.pool(id)?;
            pool.distribute()?;
            if pool.converting != Requests::default() {
                self.state.put_new(Key::Price(id, self.epoch().saturating_sub(1)), &pool.stake);
            }
            pool.convert()?;
            self.save_pool(id, &pool)?;
            if pool.status != PoolStatus::Closed || pool.converting != Requests::default() {
                roster.push(id);
            }
            if pool.status == PoolStatus::Open {
                open.push((id, pool));
            }
        }
        self.state.put(Key::Roster, &roster)?;
        let (parameters, epoch) = (self.parameters(), self.epoch().saturating_add(2));
        take_snapshot(&mut self.state, parameters, epoch, &open)
    }
}

pub(super) fn take_snapshot(
    state: &mut StateOverlay<'_>,
    parameters: &Parameters,
    epoch: u64,
    pools: &[(PoolId, Pool)],
) -> Result<(), LedgerError> {
    let mut total = Amount::ZERO;
    for (id, pool) in pools {
        let (pledge, stake) = (pool.pledge()?, pool.stake_after_requests()?);
        let effective = parameters.effective_stake(pledge, stake);
        let leader = Leader { owner: pool.owner, vrf_key: pool.vrf_key, pledge, stake, effective };
        state.put_new(Key::Leader(epoch, *id), &leader);
        total.credit(effective)?;
    }
    state.put_new(Key::Snapshot(epoch), &Snapshot { effective: total });
    Ok(())
}
