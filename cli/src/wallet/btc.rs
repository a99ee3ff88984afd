//! The wallet's BTC, which the bridge holds.

use anyhow::{Result, bail, ensure};
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::{Connection, v1};
use serde_json::{Value, json};

use super::Send;
use crate::arguments::Quantity;
use crate::context::Context;
use crate::report::{Report, wide};
use crate::service::Service::Bridge;

fn bridge(context: &Context) -> Result<BridgeClient<Connection>> {
    let follows_bitcoin = context.network()?.bitcoin_network().is_some();
    ensure!(
        follows_bitcoin,
        "this network stands alone, so its wallet holds no BTC; leave out --btc"
    );
    crate::bridge::client(context)
}

pub async fn address(context: &Context) -> Result<Report> {
    let request = v1::GetBitcoinAddressRequest {};
    let address = Bridge.ask(bridge(context)?.get_bitcoin_address(request)).await?.address;
    Ok(Report::from(json!({"address": address})).text(address))
}

pub async fn balance(context: &Context) -> Result<v1::BitcoinBalance> {
    if context.network()?.bitcoin_network().is_none() {
        return Ok(v1::BitcoinBalance { synced: true, ..Default::default() });
    }
    Bridge.ask(bridge(context)?.get_bitcoin_balance(v1::GetBitcoinBalanceRequest {})).await
}

pub async fn send(context: &Context, send: Send) -> Result<Report> {
    let Quantity::Exactly(amount) = send.amount else {
        bail!("`all` is for coins only; name an amount of BTC")
    };
    let request = v1::SendBitcoinRequest {
        address: send.address.trim().into(),
        // A bitcoin has as many sats as a coin has atoms.
        sats: amount.0,
        sats_per_vbyte: send.spending.sending.fee_rate,
    };
    let sent = Bridge.ask(bridge(context)?.send_bitcoin(request)).await?;
    Ok(json!({"txid": sent.txid, "fee_sats": wide(sent.fee_sats)}).into())
}

pub async fn history(context: &Context) -> Result<Report> {
    let request = v1::ListBitcoinTransfersRequest {};
    let transfers = Bridge.ask(bridge(context)?.list_bitcoin_transfers(request)).await?.transfers;
    let row = |transfer: &v1::BitcoinTransfer| {
        json!({
            "txid": transfer.txid,
            "net_sats": wide(transfer.net_sats),
            "fee_sats": wide(transfer.fee_sats),
            "height": transfer.height,
        })
    };
    Ok(transfers.iter().map(row).collect::<Value>().into())
}
