//! `pulsar swap`: trading coins for BTC with a maker, through the participant's own bridge.

mod answers;
mod offers;
mod order;
mod payment;
mod progress;
mod quote;
mod recovery;
mod trade;
mod words;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Subcommand};
use pulsar_operations::input;
use pulsar_proto::v1::{
    ListSwapsRequest, ListSwapsResponse, RecoverSwapsRequest, SwapFile, SwapRequest,
};

use self::answers::Outcome::{Exported, Started};
use self::answers::{Details, table};
use self::offers::Offers;
use self::order::{Order, Side, hide_if_for_a_buy};
use self::payment::PaymentRequest;
use self::quote::Quote;
use self::recovery::recovery_notes;
use self::trade::{Client, watch};
use crate::bridge;
use crate::context::Context;
use crate::report::{Noted, Report, remark};
use crate::service::Service::Bridge;

#[derive(Subcommand)]
pub enum Command {
    /// Show what a swap would cost, without starting it
    Quote {
        /// Whether you would buy or sell coins
        side: Side,
        #[command(flatten)]
        order: Order,
    },
    /// Ask every known maker for its terms, and list them best first, with all fees counted
    #[command(mut_group("size", |size| size.required(false)))]
    Offers {
        /// Whether you would buy or sell coins
        #[arg(default_value = "buy")]
        side: Side,
        #[command(flatten)]
        order: Order,
    },
    /// Pay BTC for coins
    Buy(Trade),
    /// Pay coins for BTC
    #[command(mut_args(hide_if_for_a_buy))]
    Sell(Trade),
    /// List swaps, newest first
    List {
        /// Leave out those that have ended
        #[arg(long)]
        open: bool,
        /// Show at most this many
        #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1_000))]
        limit: u32,
        /// Pass over this many first
        #[arg(long, default_value_t = 0)]
        skip: u32,
    },
    /// Show one swap: its locks, its timeline, its deadlines, and any payment that it awaits
    Show(Id),
    /// Follow a swap, step by step, until it ends
    Watch(Id),
    /// Call a swap off. Your lock comes back once the other side releases it, or else at its time-out
    Cancel(Id),
    /// Look for a refund that is due, even long after a swap ended
    Refund(Id),
    /// Write the small file that, with the seed, can finish a swap
    Export {
        #[command(flatten)]
        id: Id,
        /// A file that does not exist yet
        file: PathBuf,
    },
    /// Claim or refund swaps that the bridge's database has lost. They are never funded again
    Recover {
        /// From `swap export`. Without it, both chains are searched. BTC that was paid first is
        /// found only if its maker is in pulsar.toml or network.toml
        file: Option<PathBuf>,
        /// The Pulsar height at which that search starts. At 0, BTC that was paid first is searched
        /// for over the last two weeks
        #[arg(long, default_value_t = 0, conflicts_with = "file", value_name = "HEIGHT")]
        from_height: u64,
    },
}

#[derive(Args)]
pub struct Id {
    /// The swap's id
    id: String,
}

#[derive(Args)]
pub struct Trade {
    #[command(flatten)]
    order: Order,
    /// Do not ask before starting
    #[arg(long)]
    yes: bool,
    /// Follow the swap until it ends
    #[arg(long)]
    watch: bool,
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    let client = &mut bridge::client(context)?;
    let request = |Id { id }| SwapRequest { id };
    let details = |swap| Report::of(&Details::from(swap));
    match command {
        Command::Quote { side, order } => {
            let order = order.on(side)?;
            Report::of(&Quote::new(&trade::quote(client, &order).await?, order.payment()))
        }
        Command::Offers { side, order } => {
            Report::of(&Offers(Bridge.ask(client.list_offers(order.on(side)?)).await?.offers))
        }
        Command::Buy(trade) => start(client, Side::Buy, trade).await,
        Command::Sell(trade) => start(client, Side::Sell, trade).await,
        Command::List { open, limit, skip } => {
            let request = ListSwapsRequest { open_only: open, limit, skip };
            Report::of(&table(&Bridge.ask(client.list_swaps(request)).await?.swaps))
        }
        Command::Show(id) => details(Bridge.ask(client.get_swap(request(id))).await?),
        Command::Watch(Id { id }) => details(watch(client, id, false).await?),
        Command::Cancel(id) => details(Bridge.ask(client.cancel_swap(request(id))).await?),
        Command::Refund(id) => details(Bridge.ask(client.refund_swap(request(id))).await?),
        Command::Export { id, file } => {
            let exported = Bridge.ask(client.export_swap(request(id))).await?;
            pulsar_host::write_new_private(&file, exported.contents.as_bytes())?;
            Report::of(&Exported { file: file.display().to_string() })
        }
        Command::Recover { file, from_height } => {
            let contents = file.map(|file| input::read_text(&file)).transpose()?;
            let file = contents.map(|contents| SwapFile { contents: contents.to_string() });
            let searched = file.is_none();
            let found = Bridge.ask(client.recover_swaps(RecoverSwapsRequest { file, from_height }));
            let ListSwapsResponse { swaps, warnings } = found.await?;
            let warnings = warnings.iter().map(|warning| format!("There may be more: {warning}."));
            let notes = recovery_notes(&swaps, searched).into_iter().chain(warnings);
            Report::of(&Noted(table(&swaps), notes.collect()))
        }
    }
}

async fn start(client: &mut Client, side: Side, options: Trade) -> Result<Report> {
    let (swap, quoted) = trade::start(client, &options.order.on(side)?, options.yes).await?;
    let payment = PaymentRequest::of(&swap).map(|payment| payment.due_in(quoted.pay_in_blocks));
    let id = swap.id;
    if options.watch {
        if let Some(payment) = &payment {
            remark(&format!("{}\n", payment.instructions()));
        }
        remark(&format!("Swap {id} has started. It goes on if you stop watching."));
        return Report::of(&Details::from(watch(client, id, payment.is_some()).await?));
    }
    let follow = format!("Follow it with `pulsar swap watch {id}`.");
    if let Some(payment) = payment {
        return Report::of(&Noted(payment, vec![follow]));
    }
    let mut notes = vec![format!("Keep the bridge running until the swap ends. {follow}")];
    notes.extend(swap.external.then(|| "Pay only once that shows you an address.".into()));
    Report::of(&Noted(Started { id }, notes))
}
