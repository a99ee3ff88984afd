//! `pulsar stake`: delegating, leaving, and rewards.

use anyhow::{Result, ensure};
use clap::Subcommand;
use pulsar_consensus::{
    Amount, DelegationId, Destination, Operation, PoolId, Portion, Price, PublicKey,
};
use pulsar_proto::{parse_field, v1};
use serde_json::{Value, json};

use crate::arguments::{Quantity, public_key};
use crate::context::Context;
use crate::pool;
use crate::report::{Report, wide};
use crate::service::Service::Node;
use crate::spending::Spending;
use crate::wallet::Watched;

#[derive(Subcommand)]
pub enum Command {
    /// Show this wallet's pools, delegations, rewards, and stake that is cooling down
    #[command(visible_alias = "rewards")]
    List(Watched),
    /// Delegate coins to a pool, whose owner can never move them
    Delegate {
        pool: PoolId,
        #[arg(value_name = "COINS")]
        amount: Amount,
        /// Who may unstake, as `pulsar wallet key` prints it [default: this wallet]
        #[arg(long, value_name = "KEY", value_parser = public_key)]
        owner: Option<PublicKey>,
        #[command(flatten)]
        spending: Spending,
    },
    /// Add coins to a delegation
    Add {
        delegation: DelegationId,
        #[arg(value_name = "COINS")]
        amount: Amount,
        #[command(flatten)]
        spending: Spending,
    },
    /// Take coins out of a delegation; they are paid after the cool-down
    Unstake {
        delegation: DelegationId,
        /// Coins at today's price, or `all`
        amount: Quantity,
        /// Who gets them [default: the owner's key]
        #[arg(long, value_name = "ADDRESS")]
        to: Option<String>,
        #[command(flatten)]
        spending: Spending,
    },
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::List(watched) => list(context, watched.destination(context)?).await,
        Command::Delegate { pool, amount, owner, spending } => {
            let stake = Amount(pool::fetch(context, pool).await?.stake_atoms).plus(amount)?;
            let saturation = context.network()?.parameters().saturation();
            let owner = match owner {
                Some(owner) => owner,
                None => context.wallet()?.account().owner_key()?,
            };
            let sent = spending
                .operate(context, Operation::Delegate { pool, owner, amount }, owner)
                .await?;
            let report = sent.report(json!({"delegation": DelegationId::created_by(sent.txid)}));
            let report = report.note("It earns from the epoch after the next.");
            let crowded = (stake > saturation).then(|| format!("The pool is beyond its saturation, {saturation} coins, so each coin in it earns less."));
            Ok(crowded.into_iter().fold(report, Report::note))
        }
        Command::Add { delegation, amount, spending } => {
            let owner = parse_field("owner", &fetch(context, delegation).await?.owner)?;
            let sent = spending
                .operate(context, Operation::AddToDelegation { delegation, amount }, owner)
                .await?;
            Ok(sent.report(json!({"delegation": delegation})))
        }
        Command::Unstake { delegation, amount, to, spending } => {
            let (network, record) = (context.network()?, fetch(context, delegation).await?);
            let owner = parse_field("owner", &record.owner)?;
            let to = to.map_or(Ok(Destination::Key(owner)), |to| network.parse_address(&to))?;
            let address = network.address(&to);
            let operation =
                Operation::Unstake { delegation, portion: portion(&record, amount)?, to };
            let sent = spending.operate(context, operation, owner).await?;
            let report = sent.report(json!({"delegation": delegation, "to": address}));
            Ok(report.note(format!(
                "The coins are paid after {} blocks.",
                network.parameters().cool_down
            )))
        }
    }
}

async fn fetch(context: &Context, delegation: DelegationId) -> Result<v1::Delegation> {
    let request = v1::GetDelegationRequest { id: delegation.to_string() };
    Node.ask(context.node()?.get_delegation(request)).await
}

fn portion(delegation: &v1::Delegation, quantity: Quantity) -> Result<Portion> {
    let Quantity::Exactly(amount) = quantity else { return Ok(Portion::All) };
    let (value, pending) = (Amount(delegation.value_atoms), Amount(delegation.pending_atoms));
    ensure!(amount > Amount::ZERO, "the amount must be above 0");
    if amount == value.plus(pending)? {
        return Ok(Portion::All);
    }
    ensure!(
        amount <= value,
        "the delegation holds {value} coins in shares and {pending} that are not shares yet; unstake \
         at most the first, or `all`"
    );
    let price = Price { coins: value, shares: parse_field("shares", &delegation.shares)? };
    // The shares that stay are rounded down, so that those that leave are worth the whole amount.
    Ok(Portion::Shares(price.shares - price.shares_for(value.minus(amount)?)?))
}

async fn list(context: &Context, of: Option<Destination>) -> Result<Report> {
    let stake = context.wallet()?.stake(of.as_ref()).await?;
    let pool = |pool: &v1::Pool| {
        json!({
            "pool": pool.id,
            "status": pool::status_name(pool),
            "pledge_atoms": wide(pool.pledge_atoms),
            "earned_atoms": wide(pool.earned_atoms),
            "undistributed_atoms": wide(pool.undistributed_atoms),
            "payout_height": pool.payout_height,
        })
    };
    let mut delegations = Vec::new();
    for delegation in &stake.delegations {
        let pool = pool::fetch(context, parse_field("pool", &delegation.pool)?).await?;
        delegations.push(json!({
            "delegation": delegation.id,
            "value_atoms": wide(delegation.value_atoms),
            "reward_atoms": wide(delegation.value_atoms.saturating_sub(delegation.cost_atoms)),
            "pending_atoms": wide(delegation.pending_atoms),
            "pool_status": pool::status_name(&pool),
            "pool": delegation.pool,
        }));
    }
    let cooling = |stake: &v1::CoolingStake| json!({"atoms": wide(stake.atoms), "payout_height": stake.payout_height, "pool": stake.pool});
    Ok(json!({
        "pools": stake.pools.iter().map(pool).collect::<Value>(),
        "delegations": delegations,
        "cooling": stake.cooling.iter().map(cooling).collect::<Value>(),
    })
    .into())
}
