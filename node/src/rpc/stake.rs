//! Pools, delegations and cooling stake.

use pulsar_consensus::{
    Amount, DelegationId, Key, LeaderElection, LedgerError, PoolId, PoolStatus, decode, encode,
};
use pulsar_proto::v1;

use super::error::{RpcError, not_found};
use super::request::{owners, page_size, page_start};
use crate::chain::ChainView;
use crate::store::{Table, missing};

pub(super) fn pool(chain: &ChainView, id: PoolId) -> Result<v1::Pool, RpcError> {
    let pool = chain.state().pool(id)?.ok_or_else(|| not_found(format_args!("pool {id}")))?;
    let election = LeaderElection::new(chain.network(), chain.state(), id)?;
    let (status, payout_height) = match pool.status {
        PoolStatus::Open => (v1::PoolStatus::Open, None),
        PoolStatus::Closing { payout_height } => (v1::PoolStatus::Closing, Some(payout_height)),
        PoolStatus::Closed => (v1::PoolStatus::Closed, None),
    };
    Ok(v1::Pool {
        id: id.to_string(),
        owner: pool.owner.to_string(),
        vrf_key: pool.vrf_key.to_string(),
        status: status.into(),
        slashed: pool.slashed,
        pledge_atoms: pool.pledge().map_err(LedgerError::from)?.0,
        stake_atoms: pool.stake_after_requests().map_err(LedgerError::from)?.0,
        effective_atoms: election.map_or(0, |election| election.leader.effective.0),
        fixed_cost_atoms: pool.fixed_cost.0,
        margin: pool.margin.to_string(),
        counter: pool.counter,
        undistributed_atoms: pool.undistributed.0,
        earned_atoms: pool.earned.0,
        blocks: pool.blocks,
        payout_height,
        raw: encode(&pool),
    })
}

pub(super) fn list_pools(
    chain: &ChainView,
    request: &v1::ListPoolsRequest,
) -> Result<v1::ListPoolsResponse, RpcError> {
    let from = encode(&Key::Pool(page_start(&request.page)?.unwrap_or(PoolId::ZERO)));
    let mut response = v1::ListPoolsResponse::default();
    for row in chain.store().scan(Table::State, &[], &from)? {
        let Ok(Key::Pool(id)) = decode(&row?.0) else { break };
        if response.pools.len() == page_size(request.limit) {
            response.next_page = encode(&id);
            break;
        }
        response.pools.push(pool(chain, id)?);
    }
    Ok(response)
}

pub(super) fn delegation(chain: &ChainView, id: DelegationId) -> Result<v1::Delegation, RpcError> {
    let state = chain.state();
    let delegation =
        state.delegation(id)?.ok_or_else(|| not_found(format_args!("delegation {id}")))?;
    let delegation = delegation.settled(state)?;
    let pool = state.pool(delegation.pool)?.ok_or_else(|| missing("a delegation's pool"))?;
    let pending = Amount::sum(delegation.deposits.iter().map(|deposit| deposit.coins));
    Ok(v1::Delegation {
        id: id.to_string(),
        pool: delegation.pool.to_string(),
        owner: delegation.owner.to_string(),
        shares: delegation.shares.to_string(),
        value_atoms: pool.stake.value_of(delegation.shares).map_err(LedgerError::from)?.0,
        cost_atoms: delegation.cost.0,
        pending_atoms: pending.map_err(LedgerError::from)?.0,
    })
}

fn cooling(chain: &ChainView, height: u64, index: u32) -> Result<v1::CoolingStake, RpcError> {
    let state = chain.state();
    let payout = state.payout(height, index)?.ok_or_else(|| missing("an indexed payout"))?;
    let pool = state.pool(payout.pool)?.ok_or_else(|| missing("a payout's pool"))?;
    Ok(v1::CoolingStake {
        pool: payout.pool.to_string(),
        address: chain.network().address(&payout.to),
        atoms: payout.value(state, &pool)?.0,
        payout_height: height,
    })
}

pub(super) fn list_stake(
    chain: &ChainView,
    request: &v1::ListStakeRequest,
) -> Result<v1::ListStakeResponse, RpcError> {
    let (first, mut cursor): (usize, Vec<u8>) = page_start(&request.page)?.unwrap_or_default();
    let mut response = v1::ListStakeResponse::default();
    let mut room = page_size(request.limit);
    for (place, owner) in
        owners(chain.network(), &request.addresses)?.into_iter().enumerate().skip(first)
    {
        for row in chain.store().stake_of(owner, &std::mem::take(&mut cursor))? {
            let (cursor, key) = row?;
            if room == 0 {
                return Ok(v1::ListStakeResponse {
                    next_page: encode(&(place, cursor)),
                    ..response
                });
            }
            room -= 1;
            match key {
                Key::Pool(id) => response.pools.push(pool(chain, id)?),
                Key::Delegation(id) => response.delegations.push(delegation(chain, id)?),
                Key::Payout(height, index) => response.cooling.push(cooling(chain, height, index)?),
                _ => {}
            }
        }
    }
    Ok(response)
}
