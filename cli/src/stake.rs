//! `pulsar stake`: delegating, leaving, and rewards.

use anyhow::Result;
use clap::Subcommand;
use pulsar_consensus::{
    Amount, DelegationId, Destination, Operation, PoolId, Portion, Price, PublicKey,
};
use pulsar_proto::{parse_field, v1};
use pulsar_wallet::portion_worth;
use serde::Serialize;

use crate::arguments::{Quantity, public_key};
use crate::context::Context;
use crate::pool::{self, Earnings};
use crate::report::{Answer, Report, Wide};
use crate::service::Service::Node;
use crate::spending::{Spending, Subject};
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

#[derive(Serialize)]
struct StakeList {
    pools: Vec<OwnPool>,
    delegations: Vec<Delegation>,
    cooling: Vec<Cooling>,
}

impl Answer for StakeList {}

#[derive(Serialize)]
struct OwnPool {
    pool: String,
    status: &'static str,
    pledge_atoms: Wide,
    #[serde(flatten)]
    earnings: Earnings,
}

#[derive(Serialize)]
struct Delegation {
    delegation: String,
    value_atoms: Wide,
    reward_atoms: Wide,
    pending_atoms: Wide,
    pool_status: &'static str,
    pool: String,
}

#[derive(Serialize)]
struct Cooling {
    atoms: Wide,
    payout_height: u64,
    pool: String,
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::List(watched) => Report::of(&list(context, watched.destination(context)?).await?),
        Command::Delegate { pool, amount, owner, spending } => {
            let stake = Amount(pool::fetch(context, pool).await?.stake_atoms).plus(amount)?;
            let mut notes = vec!["It earns from the epoch after the next.".into()];
            let saturation = context.network()?.parameters().saturation();
            if stake > saturation {
                notes.push(format!(
                    "The pool is beyond its saturation, {saturation} coins, so each coin in it \
                     earns less."
                ));
            }
            let owner = owner.unwrap_or(context.wallet()?.account().owner_key()?);
            let operation = Operation::Delegate { pool, owner, amount };
            let sent = spending.operate(context, operation, owner).await?;
            let delegation = DelegationId::created_by(sent.txid);
            sent.report(Subject::Delegation { delegation }, notes)
        }
        Command::Add { delegation, amount, spending } => {
            let owner = parse_field("owner", &fetch(context, delegation).await?.owner)?;
            let operation = Operation::AddToDelegation { delegation, amount };
            let sent = spending.operate(context, operation, owner).await?;
            sent.report(Subject::Delegation { delegation }, Vec::new())
        }
        Command::Unstake { delegation, amount, to, spending } => {
            let (network, record) = (context.network()?, fetch(context, delegation).await?);
            let owner = parse_field("owner", &record.owner)?;
            let to = to.map_or(Ok(Destination::Key(owner)), |to| network.parse_address(&to))?;
            let subject = Subject::Unstaking { delegation, to: network.address(&to) };
            let note =
                format!("The coins are paid after {} blocks.", network.parameters().cool_down);
            let operation =
                Operation::Unstake { delegation, portion: portion(&record, amount)?, to };
            spending.operate(context, operation, owner).await?.report(subject, vec![note])
        }
    }
}

async fn fetch(context: &Context, delegation: DelegationId) -> Result<v1::Delegation> {
    let request = v1::GetDelegationRequest { id: delegation.to_string() };
    Ok(Node.ask(context.node()?.get_delegation(request)).await?)
}

fn portion(record: &v1::Delegation, quantity: Quantity) -> Result<Portion> {
    let Quantity::Exactly(amount) = quantity else { return Ok(Portion::All) };
    let (coins, shares) = (Amount(record.value_atoms), parse_field("shares", &record.shares)?);
    Ok(portion_worth(amount, Price { coins, shares }, Amount(record.pending_atoms))?)
}

async fn list(context: &Context, of: Option<Destination>) -> Result<StakeList> {
    let stake = context.wallet()?.stake(of.as_ref()).await?;
    let pools = stake.pools.into_iter().map(|pool| OwnPool {
        status: pool::status_name(&pool),
        pledge_atoms: Wide(pool.pledge_atoms),
        earnings: Earnings::of(&pool),
        pool: pool.id,
    });
    let mut delegations = Vec::new();
    for delegation in stake.delegations {
        let pool = pool::fetch(context, parse_field("pool", &delegation.pool)?).await?;
        delegations.push(Delegation {
            delegation: delegation.id,
            value_atoms: Wide(delegation.value_atoms),
            reward_atoms: Wide(delegation.value_atoms.saturating_sub(delegation.cost_atoms)),
            pending_atoms: Wide(delegation.pending_atoms),
            pool_status: pool::status_name(&pool),
            pool: delegation.pool,
        });
    }
    let cooling = stake.cooling.into_iter().map(|stake| Cooling {
        atoms: Wide(stake.atoms),
        payout_height: stake.payout_height,
        pool: stake.pool,
    });
    Ok(StakeList { pools: pools.collect(), delegations, cooling: cooling.collect() })
}
