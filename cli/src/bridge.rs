//! `pulsar bridge`: the service that swaps, and that holds the participant's BTC.

use anyhow::{Context as _, Result};
use clap::Subcommand;
use pulsar_bridge::{BridgeConfig, Keys, Setup};
use pulsar_proto::Connection;
use pulsar_proto::v1::GetBridgeStatusRequest;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_wallet::BitcoinAccount;
use serde::Serialize;

use crate::context::Context;
use crate::report::{Answer, Report};
use crate::service::Service;

#[derive(Subcommand)]
pub enum Command {
    /// Run the bridge until it is stopped
    Run,
    /// Tell whether a swap can start, and how many are open
    Status,
}

#[derive(Serialize)]
struct Status {
    ready: bool,
    /// Why no swap can start.
    obstacle: Option<String>,
    open_swaps: u32,
    warnings: Vec<String>,
}

impl Answer for Status {}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::Run => {
            pulsar_bridge::run_with(setup(context)?, context.shutdown()?).await?;
            Report::of(&())
        }
        Command::Status => {
            let status =
                Service::Bridge.ask(client(context)?.get_status(GetBridgeStatusRequest {})).await?;
            Report::of(&Status {
                ready: status.obstacle.is_none(),
                obstacle: status.obstacle,
                open_swaps: status.open_swaps,
                warnings: status.warnings,
            })
        }
    }
}

pub fn client(context: &Context) -> Result<BridgeClient<Connection>> {
    Ok(BridgeClient::new(context.connect(Service::Bridge)?))
}

fn setup(context: &Context) -> Result<Setup<BridgeConfig>> {
    let (config, network) = (context.config()?, context.network()?);
    let chain = network.bitcoin_network().context(pulsar_bridge::Error::StandAlone)?;
    let seed = context.seed()?;
    Ok(Setup {
        dir: context.dir_of(Service::Bridge),
        config: config.bridge,
        bitcoin: config.bitcoin,
        clock: context.clock()?,
        account: seed
            .bitcoin_account(pulsar_proto::bitcoin_network(chain), BitcoinAccount::Wallet)?,
        keys: Keys::new(seed.swap_root()?),
        wallet: context.wallet()?,
        signer: seed.signer()?,
        node: context.target(Service::Node)?,
        network,
    })
}
