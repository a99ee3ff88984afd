//! `pulsar pool`: looking at pools, and running one.

mod keys;
mod view;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, value_parser};
use pulsar_consensus::{Amount, Destination, Operation, PoolId, PoolTerms, PublicKey};
use pulsar_proto::{parse_field, v1};
use serde_json::json;

pub use self::keys::{certify_with, install, key_store, voiding_counter};
pub use self::view::status_name;
use crate::arguments::{Charges, public_key};
use crate::context::Context;
use crate::prompt;
use crate::report::Report;
use crate::service::Service::Node;
use crate::spending::{Spending, carrying};

#[derive(Subcommand)]
pub enum Command {
    /// List the pools, largest first
    List {
        /// Only those that this wallet owns
        #[arg(long)]
        mine: bool,
    },
    /// Show one pool
    Show { pool: PoolId },
    /// Show the pools that this node signs for: their keys, and blocks won against blocks expected
    Status,
    /// List the coming slots that this node's pools lead
    Slots {
        /// How far to look ahead
        #[arg(long, default_value_t = 24, value_parser = value_parser!(u32).range(1..=168))]
        hours: u32,
        /// The most slots to list
        #[arg(long, default_value_t = 20, value_parser = value_parser!(u32).range(1..=1_000))]
        limit: u32,
    },
    /// Open a pool that this node signs for
    Create(Create),
    /// Raise a pool's pledge
    TopUp {
        pool: PoolId,
        #[arg(value_name = "COINS")]
        amount: Amount,
        #[command(flatten)]
        spending: Spending,
    },
    /// Make a new block-signing (KES) key on this node, and have the owner certify it
    Certify {
        pool: PoolId,
        /// The certificate's counter [default: one above the highest known]
        #[arg(long)]
        counter: Option<u32>,
        /// Write the certificate to this file for the owner to sign
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Void every certificate older than this node's, without waiting for a block of the pool
    Revoke {
        pool: PoolId,
        /// The lowest counter that may still sign [default: that of this node's certificate]
        #[arg(long)]
        counter: Option<u32>,
        #[command(flatten)]
        spending: Spending,
    },
    /// Make a new slot-drawing (VRF) key on this node, and put it on the chain
    Rekey {
        pool: PoolId,
        #[command(flatten)]
        spending: Spending,
    },
    /// Close a pool for good; the pledge is paid out after the cool-down
    Close {
        pool: PoolId,
        /// Who gets the pledge [default: the owner's key]
        #[arg(long, value_name = "ADDRESS")]
        to: Option<String>,
        /// Do not ask
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        spending: Spending,
    },
}

#[derive(Args)]
pub struct Create {
    /// The owner's own stake
    #[arg(long, value_name = "COINS")]
    pledge: Amount,
    #[command(flatten)]
    charges: Charges,
    /// The owner, as `pulsar wallet key` prints it on the owner's machine [default: this wallet]
    #[arg(long, value_name = "KEY", value_parser = public_key)]
    owner: Option<PublicKey>,
    #[command(flatten)]
    spending: Spending,
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::List { mine } => view::list(context, mine).await,
        Command::Show { pool } => Ok(view::details(&fetch(context, pool).await?).into()),
        Command::Status => view::status(context).await,
        Command::Slots { hours, limit } => view::slots(context, hours, limit).await,
        Command::Create(options) => create(context, options).await,
        Command::Certify { pool, counter, out } => keys::certify(context, pool, counter, out).await,
        Command::TopUp { pool, amount, spending } => {
            let operation = Operation::RaisePledge { pool, amount };
            let sent = spending.operate(context, operation, owner_of(context, pool).await?).await?;
            Ok(sent.report(json!({"pool": pool})))
        }
        Command::Revoke { pool, counter, spending } => {
            let record = fetch(context, pool).await?;
            let counter = counter.map_or_else(|| keys::local_counter(context, &record), Ok)?;
            let operation = Operation::RevokeCertificates { pool, counter };
            let sent =
                spending.operate(context, operation, parse_field("owner", &record.owner)?).await?;
            Ok(sent.report(json!({"pool": pool, "counter": counter})).note(
                "Older keys are void for the slots after the block that holds this. For earlier \
                 slots they still count, so a stolen one can still get the pool slashed.",
            ))
        }
        Command::Rekey { pool, spending } => {
            let owner = owner_of(context, pool).await?;
            let vrf_key = key_store(context)?.create_vrf_key()?;
            keys::reload(context).await?;
            let sent = spending
                .operate(context, Operation::ReplaceVrfKey { pool, vrf_key }, owner)
                .await?;
            let report = sent.report(json!({"pool": pool, "vrf_key": vrf_key}));
            Ok(report
                .note("The old key draws the slots of this epoch and the next, so keep its file."))
        }
        Command::Close { pool, to, yes, spending } => {
            let (network, owner) = (context.network()?, owner_of(context, pool).await?);
            let to = to.map_or(Ok(Destination::Key(owner)), |to| network.parse_address(&to))?;
            let address = network.address(&to);
            let cool_down = network.parameters().cool_down;
            prompt::confirm(
                &format!(
                    "Close this pool for good, and pay its pledge to {address} after {cool_down} blocks?"
                ),
                yes,
            )?;
            let sent =
                spending.operate(context, Operation::Decommission { pool, to }, owner).await?;
            let report = sent.report(json!({"pool": pool, "to": address}));
            Ok(report.note(
                "The pool leads and earns in this epoch and the next, so keep its node running.",
            ))
        }
    }
}

pub async fn fetch(context: &Context, pool: PoolId) -> Result<v1::Pool> {
    Node.ask(context.node()?.get_pool(v1::GetPoolRequest { id: pool.to_string() })).await
}

async fn owner_of(context: &Context, pool: PoolId) -> Result<PublicKey> {
    Ok(parse_field("owner", &fetch(context, pool).await?.owner)?)
}

async fn create(context: &Context, options: Create) -> Result<Report> {
    let Create { pledge, charges, owner, spending } = options;
    let network = context.network()?;
    let (minimum, saturation) =
        (network.parameters().minimum_pledge, network.parameters().saturation());
    ensure!(
        pledge >= minimum,
        "a pool must pledge at least {minimum} coins; raise --pledge, or delegate instead"
    );
    let signer = context.seed()?.signer()?;
    let own_key = signer.owner()?;
    let owner = owner.unwrap_or(own_key.public_key());
    let vrf_key = key_store(context)?.create_vrf_key()?;
    let terms =
        PoolTerms { owner, vrf_key, pledge, fixed_cost: charges.cost, margin: charges.margin };
    let sent =
        spending.pay(context, &signer, carrying(Operation::CreatePool(terms), owner)).await?;

    // The pledge has left, so nothing may fail from here on.
    let pool = PoolId::created_by(sent.txid);
    let mut report = sent.report(json!({"pool": pool}));
    let certified =
        owner == own_key.public_key() && certify_with(context, pool, &own_key, 0).await.is_ok();
    if !certified {
        let flag = if owner == own_key.public_key() { "" } else { " --out FILE" };
        report = report.note(format!(
            "Once it is confirmed, give it a signing key with `pulsar pool certify {pool}{flag}`."
        ));
    }
    if pledge > saturation {
        report = report
            .note(format!("Stake beyond the saturation, {saturation} coins, wins no more blocks."));
    }
    Ok(report.note("The pool leads from the epoch after the next."))
}
