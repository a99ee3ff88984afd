//! `pulsar swap`: trading coins for BTC with a maker, through the participant's own bridge.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand, ValueEnum};
use pulsar_consensus::{Amount, Ratio};
use pulsar_proto::Connection;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::swap_amount::Unit;
use pulsar_proto::v1::{
    ListSwapsRequest, QuoteSwapRequest, RecoverSwapsRequest, Swap, SwapAmount, SwapFile, SwapLeg,
    SwapPreview, SwapRequest, SwapRole, SwapState,
};
use serde_json::{Value, json};

use crate::context::Context;
use crate::report::{Report, printable, wide};
use crate::service::Service::Bridge;
use crate::{bridge, input, prompt};

type Client = BridgeClient<Connection>;

const CHECK_AMOUNTS: &str = "A buy that shows less BTC than you paid has found the seller's decoy, \
                             and your own lock is in no block yet. Void it: see Rescue in \
                             docs/swaps.md.";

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
    #[arg(long, value_name = "KEY@HOST:PORT", value_parser = crate::addresses::maker)]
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
    Ok(match command {
        Command::Quote { side, order } => preview(&quote(client, side, order).await?),
        Command::Buy(trade) => start(client, Side::Buy, trade).await?,
        Command::Sell(trade) => start(client, Side::Sell, trade).await?,
        Command::List { open, limit, skip } => {
            let request = ListSwapsRequest { open_only: open, limit, skip };
            table(&Bridge.ask(client.list_swaps(request)).await?.swaps)
        }
        Command::Show(id) => details(&Bridge.ask(client.get_swap(request(id))).await?),
        Command::Watch(id) => details(&watch(client, request(id)).await?),
        Command::Cancel(id) => details(&Bridge.ask(client.cancel_swap(request(id))).await?),
        Command::Refund(id) => details(&Bridge.ask(client.refund_swap(request(id))).await?),
        Command::Export { id, file } => {
            let file = input::typed_path(&file);
            let exported = Bridge.ask(client.export_swap(request(id))).await?;
            pulsar_host::write_new_private(&file, exported.contents.as_bytes())?;
            Report::from(json!({"file": file.to_string_lossy()}))
        }
        Command::Recover { file, from_height } => {
            let contents = file.map(|file| input::read_text(&file)).transpose()?;
            let file = contents.map(|contents| SwapFile { contents: contents.to_string() });
            let searched = file.is_none();
            let found = Bridge.ask(client.recover_swaps(RecoverSwapsRequest { file, from_height }));
            let swaps = found.await?.swaps;
            let unseen = |swap: &&Swap| {
                let lock = swap.bitcoin.as_ref().and_then(|leg| leg.lock_txid.as_ref());
                swap.role() == SwapRole::Buyer && lock.is_none()
            };
            let report =
                table(&swaps).note("Keep the bridge running until each of these has ended.");
            let guessed =
                searched && swaps.iter().any(|s| s.role() == SwapRole::Buyer && !unseen(&s));
            let report = guessed.then_some(CHECK_AMOUNTS).into_iter().fold(report, Report::note);
            swaps.iter().filter(unseen).fold(report, |report, swap| {
                report.note(format!(
                    "No BTC lock of swap {} is in a block. If one was paid, recover again once it \
                     confirms, or void it: see Rescue in docs/swaps.md.",
                    swap.id
                ))
            })
        }
    })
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
    Bridge.ask(client.quote_swap(request)).await
}

async fn start(client: &mut Client, side: Side, trade: Trade) -> Result<Report> {
    let quoted = quote(client, side, trade.order).await?;
    say(&format!("{}\n", preview(&quoted).to_text()));
    prompt::confirm("Start this swap?", trade.yes)?;
    let request = SwapRequest { id: quoted.id };
    let swap = Bridge.ask(client.start_swap(request.clone())).await?;
    if trade.watch {
        say(&format!("Swap {} has started. It goes on if you stop watching.", swap.id));
        return Ok(details(&watch(client, request).await?));
    }
    Ok(Report::from(json!({"id": swap.id})).note(format!(
        "Keep the bridge running until the swap ends. Follow it with `pulsar swap watch {}`.",
        swap.id
    )))
}

/// Outlasts a restart of the bridge, once it has answered.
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

fn preview(quote: &SwapPreview) -> Report {
    let btc = |sats| format!("{} BTC", Amount(sats));
    let coins = |atoms| format!("{} coins", Amount(atoms));
    let (bitcoin, pulsar) = (
        (btc(quote.sats), btc(quote.bitcoin_fee_sats)),
        (coins(quote.atoms), coins(quote.pulsar_fee_atoms)),
    );
    let ((paid, lock_fee), (received, claim_fee), refund_fee, grace) = match quote.role() {
        SwapRole::Buyer => (bitcoin, pulsar, btc(quote.refund_fee), String::new()),
        _ => {
            let grace = format!(" plus {} Pulsar blocks", quote.grace);
            (pulsar, bitcoin, coins(quote.refund_fee), grace)
        }
    };
    let text = format!(
        "You pay      {paid}, plus a fee of about {lock_fee}\n\
         You receive  {received}, less a fee of about {claim_fee}\n\
         Paid to      {}\n\
         Price        {} sats a coin, good for {} seconds\n\
         If it fails  your refund comes at Bitcoin height {} (in about {} hours){grace}, less about \
         {refund_fee}",
        quote.payout_address.as_deref().unwrap_or("your wallet"),
        quote.price,
        quote.expires_in_seconds,
        quote.refund_height,
        quote.refund_in_blocks.div_ceil(6),
    );
    let refund_fee =
        if quote.role() == SwapRole::Buyer { "refund_fee_sats" } else { "refund_fee_atoms" };
    Report::from(json!({
        "side": side(quote.role()),
        "sats": wide(quote.sats),
        "atoms": wide(quote.atoms),
        "price": quote.price,
        "bitcoin_fee_sats": wide(quote.bitcoin_fee_sats),
        "pulsar_fee_atoms": wide(quote.pulsar_fee_atoms),
        refund_fee: wide(quote.refund_fee),
        "refund_height": quote.refund_height,
        "grace": quote.grace,
        "expires_in_seconds": quote.expires_in_seconds,
        "payout_address": quote.payout_address,
    }))
    .text(text)
}

fn details(swap: &Swap) -> Report {
    let (bitcoin, pulsar) = legs(swap);
    let leg = |leg: SwapLeg, mut fields: Value| {
        fields["refund_height"] = leg.refund_height.into();
        fields["confirmations_needed"] = leg.depth.into();
        fields["lock_txid"] = leg.lock_txid.into();
        fields["lock_confirmations"] = leg.lock_confirmations.into();
        fields["spend_txid"] = leg.spend_txid.into();
        fields["spend_confirmations"] = leg.spend_confirmations.into();
        fields
    };
    let on_bitcoin = json!({
        "sats": wide(bitcoin.amount),
        "address": swap.bitcoin_address,
        "descriptor": swap.bitcoin_descriptor,
    });
    let on_pulsar = json!({"atoms": wide(pulsar.amount), "grace": swap.grace});
    Report::from(json!({
        "id": swap.id,
        "state": state(swap),
        "step": progress(swap),
        "side": side(swap.role()),
        "maker": swap.maker,
        "start_time": swap.created,
        "hash": swap.hash,
        "payout_address": swap.payout_address,
        "bitcoin": leg(bitcoin, on_bitcoin),
        "pulsar": leg(pulsar, on_pulsar),
        "problem": swap.problem,
    }))
}

fn table(swaps: &[Swap]) -> Report {
    let row = |swap: &Swap| {
        let (bitcoin, pulsar) = legs(swap);
        json!({
            "id": swap.id,
            "start_time": swap.created,
            "side": side(swap.role()),
            "atoms": wide(pulsar.amount),
            "sats": wide(bitcoin.amount),
            "state": state(swap),
        })
    };
    Value::from_iter(swaps.iter().map(row)).into()
}

/// What a swap waits for, in one line.
fn progress(swap: &Swap) -> String {
    let (bitcoin, pulsar) = legs(swap);
    let buying = swap.role() == SwapRole::Buyer;
    let (ours, theirs) = if buying { (&bitcoin, &pulsar) } else { (&pulsar, &bitcoin) };
    let lock = |leg: &SwapLeg| match leg.lock_txid {
        Some(_) => format!("{} of {} confirmations", leg.lock_confirmations, leg.depth),
        None => "not seen yet".into(),
    };
    let spend =
        |leg: &SwapLeg| format!("{} of {} confirmations", leg.spend_confirmations, leg.depth);
    let step = match swap.state() {
        SwapState::LockingCoins => format!("Step 1 of 3, the lock of the coins: {}", lock(&pulsar)),
        SwapState::LockingBtc => format!("Step 2 of 3, the lock of the BTC: {}", lock(&bitcoin)),
        SwapState::Locked => "Both sides are locked, and the seller has yet to claim".into(),
        SwapState::Claiming => format!("Step 3 of 3, your claim: {}", spend(theirs)),
        SwapState::AwaitingRefund => {
            format!("Called off; your lock times out at Bitcoin height {}", ours.refund_height)
        }
        SwapState::Refunding => format!("Called off; your refund has {}", spend(ours)),
        SwapState::Completed => "Done".into(),
        SwapState::Refunded => "Called off, and your funds are back".into(),
        SwapState::Cancelled => "Called off, and you locked nothing".into(),
        SwapState::Lost => "The other side took both locks while this bridge was away".into(),
        SwapState::Unspecified => "In a state that this version does not know".into(),
    };
    swap.problem.as_ref().map_or(step.clone(), |problem| format!("{step} (retrying: {problem})"))
}

fn has_ended(swap: &Swap) -> bool {
    use SwapState::{Cancelled, Completed, Lost, Refunded};
    matches!(swap.state(), Completed | Refunded | Cancelled | Lost)
}

fn legs(swap: &Swap) -> (SwapLeg, SwapLeg) {
    (swap.bitcoin.clone().unwrap_or_default(), swap.pulsar.clone().unwrap_or_default())
}

fn state(swap: &Swap) -> String {
    swap.state().as_str_name().trim_start_matches("SWAP_STATE_").to_lowercase()
}

fn side(role: SwapRole) -> &'static str {
    if role == SwapRole::Buyer { "buy" } else { "sell" }
}
