//! The wallet's BTC, which the bridge holds.

use anyhow::{Result, bail, ensure};
use pulsar_consensus::{Amount, TxId};
use pulsar_mainchain::PaymentRequest;
use pulsar_proto::v1::bridge_client::BridgeClient;
use pulsar_proto::v1::pay_bitcoin_request::Amount::{All, Sats};
use pulsar_proto::{Connection, v1};
use serde::Serialize;

use super::answers::Bare;
use crate::arguments::{Quantity, Usage, sats_per_kvb};
use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide};
use crate::service::Service::Bridge;

#[derive(Serialize)]
struct Sent {
    txid: String,
    amount_sats: Wide,
    fee_sats: Wide,
    #[serde(skip_serializing_if = "Option::is_none")]
    replaces: Option<TxId>,
}

#[derive(Serialize)]
struct HistoryRow {
    txid: String,
    net_sats: Wide<i64>,
    fee_sats: Wide,
    height: Option<u32>,
}

impl Answer for Sent {}
impl Answer for HistoryRow {}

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
    Report::of(&Bare::Address(address))
}

pub async fn balance(context: &Context) -> Result<v1::BitcoinBalance> {
    if context.network()?.bitcoin_network().is_none() {
        return Ok(v1::BitcoinBalance { synced: true, ..Default::default() });
    }
    Ok(Bridge.ask(bridge(context)?.get_bitcoin_balance(v1::GetBitcoinBalanceRequest {})).await?)
}

pub async fn send(
    context: &Context,
    payee: &str,
    amount: Option<Quantity>,
    fee_rate: Option<&str>,
) -> Result<Report> {
    let payee = PaymentRequest::parse(payee)?;
    // A bitcoin has as many sats as a coin has atoms.
    let amount = agree(amount, payee.amount.map(|asked| Amount(asked.to_sat())))?;
    let sats_per_kvb = fee_rate.map(sats_per_kvb).transpose()?;
    let (address, sats) = (payee.address, amount.map(|amount| amount.0));
    let transfer = match sats {
        // Where the older call can express the payment, use it, so that a 0.1.0 bridge works too.
        Some(sats) if sats_per_kvb.is_none_or(|rate| rate.is_multiple_of(1_000)) => {
            let sats_per_vbyte = sats_per_kvb.map(|rate| rate / 1_000);
            let request = v1::SendBitcoinRequest { address, sats, sats_per_vbyte };
            Bridge.ask(bridge(context)?.send_bitcoin(request)).await?
        }
        _ => {
            let amount = Some(sats.map_or(All(true), Sats));
            let request = v1::PayBitcoinRequest { address, amount, sats_per_kvb };
            Bridge.ask(bridge(context)?.pay_bitcoin(request)).await?
        }
    };
    let mut notes = Vec::new();
    if amount.is_none()
        && let Ok(left) = balance(context).await
        && left.spendable_sats + left.pending_sats > 0
    {
        let left = Amount(left.spendable_sats + left.pending_sats);
        notes.push(format!("Another {left} BTC is yours, and cannot be spent yet."));
    }
    Report::of(&Noted(sent(transfer, None), notes))
}

/// Reconciles the amount on the command line with the one that a URI asks for. The result is `None`
/// for a sweep of the whole wallet.
fn agree(given: Option<Quantity>, asked: Option<Amount>) -> Result<Option<Amount>> {
    match (given, asked) {
        (None, None) => bail!(Usage("name an amount of BTC, or `all`")),
        (Some(Quantity::All), None) => Ok(None),
        (Some(Quantity::Exactly(amount)), None) | (None, Some(amount)) => Ok(Some(amount)),
        (Some(Quantity::Exactly(amount)), Some(asked)) if amount == asked => Ok(Some(amount)),
        (Some(_), Some(asked)) => bail!(
            "the URI asks for {asked} BTC, and you name another amount; leave yours out, or give \
             the address alone"
        ),
    }
}

pub async fn bump(context: &Context, txid: TxId, fee_rate: Option<&str>) -> Result<Report> {
    let sats_per_kvb = fee_rate.map(sats_per_kvb).transpose()?;
    let request = v1::BumpBitcoinRequest { txid: txid.to_string(), sats_per_kvb };
    Report::of(&sent(Bridge.ask(bridge(context)?.bump_bitcoin(request)).await?, Some(txid)))
}

fn sent(transfer: v1::BitcoinTransfer, replaces: Option<TxId>) -> Sent {
    let amount_sats = Wide(transfer.net_sats.unsigned_abs().saturating_sub(transfer.fee_sats));
    Sent { txid: transfer.txid, amount_sats, fee_sats: Wide(transfer.fee_sats), replaces }
}

pub async fn history(context: &Context) -> Result<Report> {
    let request = v1::ListBitcoinTransfersRequest {};
    let list = Bridge.ask(bridge(context)?.list_bitcoin_transfers(request)).await?;
    let rows = list.transfers.into_iter().map(|transfer| HistoryRow {
        txid: transfer.txid,
        net_sats: Wide(transfer.net_sats),
        fee_sats: Wide(transfer.fee_sats),
        height: transfer.height,
    });
    let failures = list.failed.iter().map(|failed| {
        format!(
            "Payment {} was not seen to confirm, and is no longer sent: one of its coins is gone, \
             or Bitcoin Core refuses it. Ask the payee before you pay again.",
            failed.txid
        )
    });
    let incomplete = "Transactions in blocks that the wallet could not read are left out.";
    let notes = failures.chain(list.incomplete.then(|| incomplete.into()));
    Report::of(&Noted(Vec::from_iter(rows), notes.collect()))
}
