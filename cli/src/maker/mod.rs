//! `pulsar maker`: the price and the limits at which a running bridge swaps with takers.

mod books;

use anyhow::Result;
use clap::{Args, Subcommand};
use pulsar_consensus::{Amount, Ratio};
use pulsar_proto::v1::{
    GetBooksRequest, GetMarketRequest, MarketChange, MarketSettings, MarketStatus,
};
use serde::Serialize;
use tonic::Code;

use self::books::Books;
use crate::bridge;
use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide, layout};
use crate::service::CallError;
use crate::service::Service::Bridge;

#[derive(Subcommand)]
pub enum Command {
    /// Show the address to give takers, the settings, the inventory and the earnings
    Status,
    /// Change settings. The first price opens the market
    Set(Settings),
    /// Give quotes again
    Open,
    /// Give no more quotes. Open swaps go on
    Close,
}

#[derive(Args)]
#[group(required = true)]
pub struct Settings {
    /// The middle price, in sats a coin
    #[arg(long, value_name = "SATS")]
    price: Option<Ratio>,
    /// Sell this many percent above the price, and buy as many below
    #[arg(long, value_name = "PERCENT")]
    spread: Option<Ratio>,
    /// The smallest swap
    #[arg(long, value_name = "BTC")]
    min: Option<Amount>,
    /// The largest swap
    #[arg(long, value_name = "BTC")]
    max: Option<Amount>,
    /// The most that all open swaps may be worth
    #[arg(long, value_name = "BTC")]
    max_open: Option<Amount>,
    /// The most to set aside for takers who have locked nothing yet, for buys and again for sales
    #[arg(long, value_name = "BTC")]
    max_unanswered: Option<Amount>,
    /// The most that failed swaps may cost in fees, in 144 Bitcoin blocks
    #[arg(long, value_name = "BTC")]
    max_daily_loss: Option<Amount>,
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    let mut client = bridge::client(context)?;
    let sats = |amount: Option<Amount>| amount.map(|amount| amount.0);
    let (settings, max_daily_loss_sats) = match command {
        Command::Status => return status(context).await,
        Command::Open => (MarketSettings { open: Some(true), ..MarketSettings::default() }, None),
        Command::Close => (MarketSettings { open: Some(false), ..MarketSettings::default() }, None),
        Command::Set(flags) => {
            let settings = MarketSettings {
                open: None,
                price: flags.price.map(|price| price.to_string()),
                spread_percent: flags.spread.map(|spread| spread.to_string()),
                min_sats: sats(flags.min),
                max_sats: sats(flags.max),
                max_open_sats: sats(flags.max_open),
                max_unanswered_sats: sats(flags.max_unanswered),
            };
            (settings, sats(flags.max_daily_loss))
        }
    };
    // A bridge of version 0.1.0 knows only the older method, so that is used wherever it will do.
    let changed = if max_daily_loss_sats.is_some() {
        let change = MarketChange { settings: Some(settings), max_daily_loss_sats };
        Bridge.ask(client.change_market(change)).await?
    } else {
        Bridge.ask(client.update_market(settings)).await?
    };
    Report::of(&Market::from(changed))
}

/// The market is shown even without the books, which a bridge of version 0.1.0 does not keep.
async fn status(context: &Context) -> Result<Report> {
    let mut client = bridge::client(context)?;
    let market = Bridge.ask(client.get_market(GetMarketRequest {})).await?.into();
    let (books, note) = match Bridge.ask(client.get_books(GetBooksRequest {})).await {
        Ok(books) => (Some(books.into()), None),
        Err(CallError(_, status)) if status.code() == Code::Unimplemented => (None, None),
        Err(error) => (None, Some(format!("The books cannot be shown: {error}."))),
    };
    Report::of(&Noted(Status { market, books }, Vec::from_iter(note)))
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    market: Market,
    books: Option<Books>,
}

/// The lines of the text.
#[derive(Serialize)]
struct Screen<'a> {
    #[serde(flatten)]
    market: &'a Market,
    #[serde(flatten)]
    books: Option<books::Lines>,
}

impl Answer for Status {
    fn text(&self) -> Option<String> {
        Some(layout(&Screen { market: &self.market, books: self.books.as_ref().map(Books::lines) }))
    }

    fn notes(&self) -> Vec<String> {
        self.market.notes()
    }
}

#[derive(Serialize)]
struct Market {
    /// The `KEY@HOST:PORT` to give takers, if the bridge listens for them.
    address: Option<String>,
    #[serde(flatten)]
    settings: MarketSettings,
    open_swaps: u32,
    in_open_swaps_sats: Wide,
    unanswered_sats: Wide,
    max_daily_loss_sats: Option<Wide>,
    daily_loss_sats: Wide,
    unpaid_swaps: u32,
    price_time: Option<u64>,
    price_stale: bool,
    warnings: Vec<String>,
}

impl From<MarketStatus> for Market {
    fn from(status: MarketStatus) -> Self {
        let mut settings = status.settings.unwrap_or_default();
        // A market that takers cannot reach is shown as closed.
        settings.open = Some(settings.open() && status.listen.is_some());
        Self {
            address: status.listen.as_ref().map(|listen| format!("{}@{listen}", status.key)),
            settings,
            open_swaps: status.open_swaps,
            in_open_swaps_sats: Wide(status.open_sats),
            unanswered_sats: Wide(status.unanswered_sats),
            max_daily_loss_sats: status.max_daily_loss_sats.map(Wide),
            daily_loss_sats: Wide(status.daily_loss_sats),
            unpaid_swaps: status.unpaid_swaps,
            price_time: status.price_time,
            price_stale: status.price_stale,
            warnings: status.warnings,
        }
    }
}

impl Answer for Market {
    fn notes(&self) -> Vec<String> {
        let no_price = "There is no market yet; open one with `pulsar maker set --price SATS`.";
        let no_address = "Takers cannot reach this bridge; set maker_listen in the [bridge] \
                          section of pulsar.toml, and restart it.";
        let notes = [
            self.settings.price.is_none().then_some(no_price),
            self.address.is_none().then_some(no_address),
        ];
        notes.into_iter().flatten().map(String::from).collect()
    }
}
