//! Pools as the chain and the producer see them.

use std::cmp::Reverse;

use anyhow::Result;
use pulsar_proto::v1;
use pulsar_proto::v1::producer_client::ProducerClient;
use serde_json::{Value, json};

use crate::context::Context;
use crate::report::{Report, wide};
use crate::service::Service::Node;

pub async fn list(context: &Context, mine: bool) -> Result<Report> {
    let mut pools =
        if mine { context.wallet()?.stake(None).await?.pools } else { all(context).await? };
    pools.sort_by_key(|pool| Reverse(pool.stake_atoms));
    let row = |pool: &v1::Pool| {
        json!({
            "pool": pool.id,
            "status": status_name(pool),
            "stake_atoms": wide(pool.stake_atoms),
            "pledge_atoms": wide(pool.pledge_atoms),
            "effective_atoms": wide(pool.effective_atoms),
            "fixed_cost_atoms": wide(pool.fixed_cost_atoms),
            "margin": pool.margin,
            "blocks": pool.blocks,
        })
    };
    Ok(pools.iter().map(row).collect::<Value>().into())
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

pub fn details(pool: &v1::Pool) -> Value {
    json!({
        "pool": pool.id,
        "status": status_name(pool),
        "owner": pool.owner,
        "vrf_key": pool.vrf_key,
        "counter": pool.counter,
        "stake_atoms": wide(pool.stake_atoms),
        "pledge_atoms": wide(pool.pledge_atoms),
        "effective_atoms": wide(pool.effective_atoms),
        "fixed_cost_atoms": wide(pool.fixed_cost_atoms),
        "margin": pool.margin,
        "blocks": pool.blocks,
        "earned_atoms": wide(pool.earned_atoms),
        "undistributed_atoms": wide(pool.undistributed_atoms),
        "payout_height": pool.payout_height,
    })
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

pub async fn status(context: &Context) -> Result<Report> {
    let mut producer = ProducerClient::new(context.connect(Node)?);
    let status = Node.ask(producer.get_status(v1::GetProducerStatusRequest {})).await?;
    let row = |pool: &v1::LocalPool| {
        json!({
            "pool": pool.pool,
            "blocks_won": pool.blocks_won,
            "blocks_expected": (pool.blocks_expected * 10.0).round() / 10.0,
            "counter": pool.counter,
            "expiry_time": pool.key_expires,
            "last_signed_time": pool.last_signed_slot,
            "problem": pool.problem,
        })
    };
    Ok(json!({"paused": status.paused, "pools": status.pools.iter().map(row).collect::<Value>()})
        .into())
}

pub async fn slots(context: &Context, hours: u32, limit: u32) -> Result<Report> {
    let now = Node.ask(context.node()?.get_status(v1::GetNodeStatusRequest {})).await?.time;
    let request = v1::ListSlotsRequest { from_slot: now, slots: hours * 3_600, limit };
    let slots =
        Node.ask(ProducerClient::new(context.connect(Node)?).list_slots(request)).await?.slots;
    let row =
        |slot: &v1::LeadingSlot| json!({"slot": slot.slot, "time": slot.slot, "pool": slot.pool});
    let report = Report::from(slots.iter().map(row).collect::<Value>());
    Ok(report.note("Each block moves the threshold a little, and a new epoch draws anew. Keep this list secret."))
}
