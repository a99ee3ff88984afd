//! `pulsar maker`: the price and the limits at which a running bridge swaps with takers.

use anyhow::Result;
use clap::{Args, Subcommand};
use pulsar_consensus::{Amount, Ratio};
use pulsar_proto::v1::{GetMarketRequest, MarketSettings, MarketStatus};
use serde::Serialize;

use crate::bridge;
use crate::context::Context;
use crate::report::{Answer, Report, Wide};
use crate::service::Service::Bridge;

#[derive(Subcommand)]
pub enum Command {
    /// Show the settings, what open swaps tie up, and the address to give takers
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
    /// The same for swaps in which the taker has locked nothing yet
    #[arg(long, value_name = "BTC")]
    max_unanswered: Option<Amount>,
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    let mut client = bridge::client(context)?;
    let sats = |amount: Option<Amount>| amount.map(|amount| amount.0);
    let change = match command {
        Command::Status => {
            let status = Bridge.ask(client.get_market(GetMarketRequest {})).await?;
            return Report::of(&Market::from(status));
        }
        Command::Open => MarketSettings { open: Some(true), ..MarketSettings::default() },
        Command::Close => MarketSettings { open: Some(false), ..MarketSettings::default() },
        Command::Set(settings) => MarketSettings {
            open: None,
            price: settings.price.map(|price| price.to_string()),
            spread_percent: settings.spread.map(|spread| spread.to_string()),
            min_sats: sats(settings.min),
            max_sats: sats(settings.max),
            max_open_sats: sats(settings.max_open),
            max_unanswered_sats: sats(settings.max_unanswered),
        },
    };
    Report::of(&Market::from(Bridge.ask(client.update_market(change)).await?))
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
