//! `pulsar pool`: looking at pools, and running one.

mod keys;
mod view;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand, value_parser};
use pulsar_consensus::{Amount, Destination, Operation, PoolId, PoolTerms, PublicKey};
use pulsar_proto::parse_field;
use pulsar_wallet::{Payment, check_pledge};

pub use self::keys::{certify_with, install, key_store};
pub use self::view::{Earnings, fetch, status_name};
use crate::arguments::{Charges, public_key};
use crate::context::Context;
use crate::prompt;
use crate::report::Report;
use crate::spending::{Spending, Subject};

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
    let owner_of =
        async |pool| anyhow::Ok(parse_field("owner", &fetch(context, pool).await?.owner)?);
    match command {
        Command::List { mine } => view::list(context, mine).await,
        Command::Show { pool } => view::show(context, pool).await,
        Command::Status => view::status(context).await,
        Command::Slots { hours, limit } => view::slots(context, hours, limit).await,
        Command::Create(options) => create(context, options).await,
        Command::Certify { pool, counter, out } => keys::certify(context, pool, counter, out).await,
        Command::TopUp { pool, amount, spending } => {
            let operation = Operation::RaisePledge { pool, amount };
            let sent = spending.operate(context, operation, owner_of(pool).await?).await?;
            sent.report(Subject::Pool { pool }, Vec::new())
        }
        Command::Revoke { pool, counter, spending } => {
            let record = fetch(context, pool).await?;
            let counter =
                counter.map_or_else(|| keys::to_revoke(context, pool, record.counter), Ok)?;
            let operation = Operation::RevokeCertificates { pool, counter };
            let owner = parse_field("owner", &record.owner)?;
            let sent = spending.operate(context, operation, owner).await?;
            let note = "Older keys are void for the slots after the block that holds this. For \
                earlier slots they still count, so a stolen one can still get the pool slashed.";
            sent.report(Subject::Revocation { pool, counter }, vec![note.into()])
        }
        Command::Rekey { pool, spending } => {
            let owner = owner_of(pool).await?;
            let vrf_key = key_store(context)?.create_vrf_key()?;
            keys::reload(context).await?;
            let operation = Operation::ReplaceVrfKey { pool, vrf_key };
            let sent = spending.operate(context, operation, owner).await?;
            let note = "The old key draws the slots of this epoch and the next, so keep its file.";
            sent.report(Subject::Rekeying { pool, vrf_key }, vec![note.into()])
        }
        Command::Close { pool, to, yes, spending } => {
            let (network, owner) = (context.network()?, owner_of(pool).await?);
            let to = to.map_or(Ok(Destination::Key(owner)), |to| network.parse_address(&to))?;
            let (address, cool_down) = (network.address(&to), network.parameters().cool_down);
            let question = format!(
                "Close this pool for good, and pay its pledge to {address} after {cool_down} blocks?"
            );
            prompt::confirm(&question, yes)?;
            let operation = Operation::Decommission { pool, to };
            let sent = spending.operate(context, operation, owner).await?;
            let note =
                "The pool leads and earns in this epoch and the next, so keep its node running.";
            sent.report(Subject::Closing { pool, to: address }, vec![note.into()])
        }
    }
}

async fn create(context: &Context, options: Create) -> Result<Report> {
    let Create { pledge, charges: Charges { cost, margin }, owner, spending } = options;
    let network = context.network()?;
    check_pledge(network.parameters(), pledge)?;
    let signer = context.seed()?.signer()?;
    let own_key = signer.owner()?;
    let owner = owner.unwrap_or(own_key.public_key());
    let vrf_key = key_store(context)?.create_vrf_key()?;
    let terms = PoolTerms { owner, vrf_key, pledge, fixed_cost: cost, margin };
    let payment = Payment::staking(Operation::CreatePool(terms), owner);
    let sent = spending.pay(context, &signer, payment).await?;

    // The pledge has been paid. An error from here on could make the user pay it again, so a
    // failure to certify becomes a note.
    let (pool, is_own) = (PoolId::created_by(sent.txid), owner == own_key.public_key());
    let mut notes = Vec::new();
    if !is_own || certify_with(context, pool, &own_key, 0).await.is_err() {
        let flag = if is_own { "" } else { " --out FILE" };
        notes.push(format!(
            "Once it is confirmed, give it a signing key with `pulsar pool certify {pool}{flag}`."
        ));
    }
    let saturation = network.parameters().saturation();
    if pledge > saturation {
        notes
            .push(format!("Stake beyond the saturation, {saturation} coins, wins no more blocks."));
    }
    notes.push("The pool leads from the epoch after the next.".into());
    sent.report(Subject::Pool { pool }, notes)
}
