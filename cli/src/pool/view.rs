//! Pools as the chain and the producer see them.

use std::cmp::Reverse;

use anyhow::Result;
use pulsar_consensus::PoolId;
use pulsar_proto::v1;
use pulsar_proto::v1::producer_client::ProducerClient;
use serde::Serialize;

use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide};
use crate::service::Service::Node;

/// A row of `pool list`. `pool show` adds the keys and the earnings.
#[derive(Serialize)]
struct Pool {
    pool: String,
    status: &'static str,
    #[serde(flatten)]
    keys: Option<Keys>,
    stake_atoms: Wide,
    pledge_atoms: Wide,
    effective_atoms: Wide,
    fixed_cost_atoms: Wide,
    margin: String,
    blocks: u64,
    #[serde(flatten)]
    earnings: Option<Earnings>,
}

#[derive(Serialize)]
struct Keys {
    owner: String,
    vrf_key: String,
    counter: u32,
}

#[derive(Serialize)]
pub struct Earnings {
    earned_atoms: Wide,
    undistributed_atoms: Wide,
    payout_height: Option<u64>,
}

#[derive(Serialize)]
struct ProducerStatus {
    paused: Option<String>,
    pools: Vec<LocalPool>,
}

#[derive(Serialize)]
struct LocalPool {
    pool: String,
    blocks_won: u64,
    blocks_expected: f64,
    counter: u32,
    expiry_time: u64,
    last_signed_time: Option<u64>,
    problem: Option<String>,
}

/// A slot is a Unix time. It is given twice so that the text shows it as a date too.
#[derive(Serialize)]
struct Slot {
    slot: u64,
    time: u64,
    pool: String,
}

impl Answer for Pool {}
impl Answer for ProducerStatus {}
impl Answer for Slot {}

impl Earnings {
    pub fn of(pool: &v1::Pool) -> Self {
        Self {
            earned_atoms: Wide(pool.earned_atoms),
            undistributed_atoms: Wide(pool.undistributed_atoms),
            payout_height: pool.payout_height,
        }
    }
}

fn describe(pool: v1::Pool, in_full: bool) -> Pool {
    let (status, earnings) = (status_name(&pool), Earnings::of(&pool));
    let keys = Keys { owner: pool.owner, vrf_key: pool.vrf_key, counter: pool.counter };
    Pool {
        pool: pool.id,
        status,
        keys: in_full.then_some(keys),
        stake_atoms: Wide(pool.stake_atoms),
        pledge_atoms: Wide(pool.pledge_atoms),
        effective_atoms: Wide(pool.effective_atoms),
        fixed_cost_atoms: Wide(pool.fixed_cost_atoms),
        margin: pool.margin,
        blocks: pool.blocks,
        earnings: in_full.then_some(earnings),
    }
}

pub fn status_name(pool: &v1::Pool) -> &'static str {
    match pool.status() {
        _ if pool.slashed => "slashed",
        v1::PoolStatus::Open => "open",
        v1::PoolStatus::Closing => "closing",
        v1::PoolStatus::Closed => "closed",
        v1::PoolStatus::Unspecified => "unknown",
    }
}

pub async fn fetch(context: &Context, pool: PoolId) -> Result<v1::Pool> {
    let request = v1::GetPoolRequest { id: pool.to_string() };
    Ok(Node.ask(context.node()?.get_pool(request)).await?)
}

pub async fn show(context: &Context, pool: PoolId) -> Result<Report> {
    Report::of(&describe(fetch(context, pool).await?, true))
}

pub async fn list(context: &Context, mine: bool) -> Result<Report> {
    let mut pools =
        if mine { context.wallet()?.stake(None).await?.pools } else { all(context).await? };
    pools.sort_by_key(|pool| Reverse(pool.stake_atoms));
    Report::of(&Vec::from_iter(pools.into_iter().map(|pool| describe(pool, false))))
}

async fn all(context: &Context) -> Result<Vec<v1::Pool>> {
    let (mut node, mut pools, mut page) = (context.node()?, Vec::new(), Vec::new());
    loop {
        let answer = Node.ask(node.list_pools(v1::ListPoolsRequest { limit: 1_000, page })).await?;
        pools.extend(answer.pools);
        page = answer.next_page;
        if page.is_empty() {
            return Ok(pools);
        }
    }
}

pub async fn status(context: &Context) -> Result<Report> {
    let mut producer = ProducerClient::new(context.connect(Node)?);
    let status = Node.ask(producer.get_status(v1::GetProducerStatusRequest {})).await?;
    let pools = status.pools.into_iter().map(|pool| LocalPool {
        pool: pool.pool,
        blocks_won: pool.blocks_won,
        blocks_expected: (pool.blocks_expected * 10.0).round() / 10.0,
        counter: pool.counter,
        expiry_time: pool.key_expires,
        last_signed_time: pool.last_signed_slot,
        problem: pool.problem,
    });
    Report::of(&ProducerStatus { paused: status.paused, pools: pools.collect() })
}

pub async fn slots(context: &Context, hours: u32, limit: u32) -> Result<Report> {
    let now = Node.ask(context.node()?.get_status(v1::GetNodeStatusRequest {})).await?.time;
    let request = v1::ListSlotsRequest { from_slot: now, slots: hours * 3_600, limit };
    let slots =
        Node.ask(ProducerClient::new(context.connect(Node)?).list_slots(request)).await?.slots;
    let row = |v1::LeadingSlot { slot, pool }| Slot { slot, time: slot, pool };
    let note = "Each block moves the threshold a little, and a new epoch draws anew. Keep this \
        list secret.";
    Report::of(&Noted(Vec::from_iter(slots.into_iter().map(row)), vec![note.into()]))
}
