//! `pulsar swap`: trading coins for BTC with a maker, through the participant's own bridge.

mod answers;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use pulsar_consensus::{Amount, Ratio};
use pulsar_operations::{addresses, input};
use pulsar_proto::Connection;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{
    ListSwapsRequest, ListSwapsResponse, QuoteSwapRequest, RecoverSwapsRequest, Swap, SwapAmount,
    SwapFile, SwapPreview, SwapRequest, SwapRole,
};

use self::answers::Outcome::{Exported, Started};
use self::answers::{Details, Quote, has_ended, progress, recovery_notes, table};
use crate::context::Context;
use crate::report::{Answer, Noted, Report, printable};
use crate::service::Service::Bridge;
use crate::{bridge, prompt};

type Client = BridgeClient<Connection>;

#[derive(Subcommand)]
pub enum Command {
    /// Show what a swap would cost, without starting it
    Quote {
        /// Whether you would buy or sell coins
        side: Side,
        #[command(flatten)]
        order: Order,
    },
    /// Pay BTC for coins
    Buy(Trade),
    /// Pay coins for BTC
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
    /// Show one swap, with the descriptor of its Bitcoin lock
    Show(Id),
    /// Follow a swap, step by step, until it ends
    Watch(Id),
    /// Call a swap off. Whatever you have locked comes back at its time-out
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
    /// Claim or refund swaps that the bridge's database has lost
    Recover {
        /// From `swap export`. Without it, both chains are searched
        file: Option<PathBuf>,
        /// The Pulsar height at which that search starts
        #[arg(long, default_value_t = 0, conflicts_with = "file", value_name = "HEIGHT")]
        from_height: u64,
    },
}

#[derive(Args)]
pub struct Id {
    /// The swap's id
    id: String,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Side {
    Buy,
    Sell,
}

#[derive(Args)]
pub struct Order {
    #[command(flatten)]
    size: Size,
    /// The highest price to buy at, or the lowest to sell at, in sats a coin
    #[arg(long, value_name = "SATS")]
    limit: Option<Ratio>,
    /// Have the proceeds paid to this address instead of your wallet
    #[arg(long, value_name = "ADDRESS")]
    to: Option<String>,
    /// Trade with this maker instead of the configured one
    #[arg(long, value_name = "KEY@HOST:PORT", value_parser = addresses::maker)]
    maker: Option<String>,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Size {
    /// The size of the swap in BTC
    #[arg(long, value_name = "AMOUNT")]
    btc: Option<Amount>,
    /// Its size in coins
    #[arg(long, value_name = "AMOUNT")]
    coins: Option<Amount>,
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
            Report::of(&Quote::from(quote(client, side, order).await?))
        }
        Command::Buy(trade) => start(client, Side::Buy, trade).await,
        Command::Sell(trade) => start(client, Side::Sell, trade).await,
        Command::List { open, limit, skip } => {
            let request = ListSwapsRequest { open_only: open, limit, skip };
            Report::of(&table(&Bridge.ask(client.list_swaps(request)).await?.swaps))
        }
        Command::Show(id) => details(Bridge.ask(client.get_swap(request(id))).await?),
        Command::Watch(id) => details(watch(client, request(id)).await?),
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

async fn quote(client: &mut Client, side: Side, order: Order) -> Result<SwapPreview> {
    let Size { btc, coins } = order.size;
    let unit = btc.map(|btc| Unit::Sats(btc.0)).or(coins.map(|coins| Unit::Atoms(coins.0)));
    let request = QuoteSwapRequest {
        role: match side {
            Side::Buy => SwapRole::Buyer.into(),
            Side::Sell => SwapRole::Seller.into(),
        },
        amount: Some(SwapAmount { unit }),
        maker: order.maker,
        limit_price: order.limit.map(|limit| limit.to_string()),
        payout_address: order.to,
    };
    Ok(Bridge.ask(client.quote_swap(request)).await?)
}

async fn start(client: &mut Client, side: Side, trade: Trade) -> Result<Report> {
    let quoted = quote(client, side, trade.order).await?;
    let request = SwapRequest { id: quoted.id.clone() };
    say(&format!("{}\n", Quote::from(quoted).text().unwrap_or_default()));
    prompt::confirm("Start this swap?", trade.yes)?;
    let swap = Bridge.ask(client.start_swap(request.clone())).await?;
    if trade.watch {
        say(&format!("Swap {} has started. It goes on if you stop watching.", swap.id));
        return Report::of(&Details::from(watch(client, request).await?));
    }
    let note = format!(
        "Keep the bridge running until the swap ends. Follow it with `pulsar swap watch {}`.",
        swap.id
    );
    Report::of(&Noted(Started { id: swap.id }, vec![note]))
}

/// Prints each step of a swap until it ends. Once the bridge has answered one call, this keeps
/// waiting through a restart of the bridge.
async fn watch(client: &mut Client, request: SwapRequest) -> Result<Swap> {
    let mut shown = String::new();
    loop {
        let line = match client.get_swap(request.clone()).await.map(tonic::Response::into_inner) {
            Ok(swap) if has_ended(&swap) => return Ok(swap),
            Ok(swap) => progress(&swap),
            Err(status) => {
                let reason = Bridge.explain(&status);
                ensure!(pulsar_proto::is_unreachable(&status) && !shown.is_empty(), reason);
                "Waiting for the bridge to come back.".into()
            }
        };
        if line != shown {
            say(&line);
            shown = line;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn say(line: &str) {
    writeln!(io::stderr(), "{}", printable(line)).ok();
}
