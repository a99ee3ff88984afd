//! The wallet's Pulsar coins.

use anyhow::{Result, bail, ensure};
use pulsar_consensus::{DelegationId, Destination, Lock, Operation, Output, PoolId, TxId};
use pulsar_proto::{required_field, v1};
use pulsar_wallet::{Overview, Payment, Transfer, TxStatus};
use serde::Serialize;

use super::answers::{Bare, Handled};
use super::btc;
use crate::arguments::Quantity;
use crate::context::Context;
use crate::report::{Answer, Noted, Report, Wide};
use crate::service::Service::Node;
use crate::spending::{Sending, Spending, Subject};

/// The BTC is absent for a watched address, and while the bridge does not answer.
#[derive(Serialize)]
struct Balance {
    atoms: Wide,
    pending_atoms: Wide,
    locked_atoms: Wide,
    reserved_atoms: Wide,
    staked_atoms: Wide<u128>,
    cooling_atoms: Wide<u128>,
    sats: Option<Wide>,
    pending_sats: Option<Wide>,
}

#[derive(Serialize)]
struct HistoryRow {
    txid: TxId,
    net_atoms: Wide<i128>,
    state: &'static str,
    height: Option<u64>,
    confirmations: u64,
    rival: Option<TxId>,
}

impl Answer for Balance {}
impl Answer for HistoryRow {}

pub async fn address(context: &Context, fresh: bool) -> Result<Report> {
    let key = context.wallet()?.receive_key(fresh).await?;
    Report::of(&Bare::Address(context.network()?.address(&Destination::Key(key))))
}

pub async fn balance(context: &Context, of: Option<Destination>) -> Result<Report> {
    let wallet = context.wallet()?;
    let Overview { balance, warnings: mut notes, .. } = wallet.overview(of.as_ref()).await?;
    let stake = wallet.stake(of.as_ref()).await?;
    let mut answer = Balance {
        atoms: Wide(balance.confirmed.0),
        pending_atoms: Wide(balance.change.plus(balance.incoming)?.0),
        locked_atoms: Wide(balance.locked.0),
        reserved_atoms: Wide(balance.reserved.0),
        staked_atoms: Wide(stake.staked_atoms()),
        cooling_atoms: Wide(stake.cooling_atoms()),
        sats: None,
        pending_sats: None,
    };
    if node_status(context).await?.sync.is_some() {
        notes.push("The node is still catching up, so the coins may be out of date.".into());
    }
    if of.is_none() {
        match btc::balance(context).await {
            Ok(bitcoin) => {
                answer.sats = Some(Wide(bitcoin.spendable_sats));
                answer.pending_sats = Some(Wide(bitcoin.pending_sats));
                let stale =
                    "The bridge is not up to date with Bitcoin, so the BTC may be out of date.";
                notes.extend((!bitcoin.synced).then(|| stale.into()));
                notes.extend(bitcoin.warnings);
            }
            Err(error) => notes.push(format!("The BTC balance is unknown: {error:#}")),
        }
    }
    Report::of(&Noted(answer, notes))
}

pub async fn send(
    context: &Context,
    address: &str,
    amount: Quantity,
    lock_until: Option<u64>,
    spending: Spending,
) -> Result<Report> {
    let to = match context.network()?.parse_address(address) {
        Err(_) if address.trim().parse::<bitcoin::Address<_>>().is_ok() => {
            bail!("this address belongs to another network, Bitcoin; add --btc to pay BTC to it")
        }
        to => to?,
    };
    let lock = match lock_until {
        Some(height) => {
            let tip = required_field("tip", node_status(context).await?.tip)?.height;
            ensure!(
                height > tip,
                "--lock-until is a block's height, and the chain is at {tip} already; name a later one"
            );
            Lock::PayFrom { to, height }
        }
        None => Lock::Pay(to),
    };
    let payment = match amount {
        Quantity::Exactly(value) => Payment::new(vec![Output { value, lock }]),
        Quantity::All => Payment { sweep_to: Some(lock), ..Payment::new(Vec::new()) },
    };
    Report::of(&spending.pay(context, &context.seed()?.signer()?, payment).await?)
}

pub async fn history(context: &Context, of: Option<Destination>) -> Result<Report> {
    let transfers = context.wallet()?.history(of.as_ref()).await?;
    let status = node_status(context).await?;
    let tip = required_field("tip", status.tip)?.height;
    let row = |transfer: &Transfer| {
        let (state, height, rival) = match transfer.status {
            TxStatus::Unsent => ("unsent", None, None),
            TxStatus::Pending => ("pending", None, None),
            TxStatus::Confirmed(height) if height <= status.final_height => {
                ("final", Some(height), None)
            }
            TxStatus::Confirmed(height) => ("confirmed", Some(height), None),
            TxStatus::Contested(rival) => ("contested", None, Some(rival)),
            TxStatus::Conflicted(rival) => ("conflicted", None, Some(rival)),
        };
        let net_atoms = Wide(i128::from(transfer.received.0) - i128::from(transfer.spent.0));
        let confirmations = height.map_or(0, |height| tip.saturating_sub(height) + 1);
        HistoryRow { txid: transfer.txid, net_atoms, state, height, confirmations, rival }
    };
    Report::of(&Vec::from_iter(transfers.iter().map(row)))
}

pub async fn bump(context: &Context, txid: TxId, sending: Sending) -> Result<Report> {
    let (wallet, signer) = (context.wallet()?, context.seed()?.signer()?);
    let tx = wallet.prepare_bump(&signer, txid, sending.fee_rate, sending.max_fee).await?;
    let note = match tx.body.operation {
        Some(Operation::CreatePool(_)) => Some(format!(
            "The pool has a new id. Run `pulsar pool certify {}` once it is confirmed.",
            PoolId::created_by(tx.id())
        )),
        Some(Operation::Delegate { .. }) => {
            Some(format!("The delegation's id is now {}.", DelegationId::created_by(tx.id())))
        }
        _ => None,
    };
    let sent = sending.dispatch(&wallet, &tx).await?;
    sent.report(Subject::Replacement { replaces: txid }, Vec::from_iter(note))
}

pub async fn resend(context: &Context, txid: TxId) -> Result<Report> {
    match context.wallet()?.resend(txid).await {
        Err(refusal) if refusal.is_invalid_transaction() => bail!(
            "{refusal}. `pulsar wallet abandon {txid}` frees its coins, but a copy that was \
             relayed can still confirm, so do not pay again until it cannot"
        ),
        resent => resent?,
    }
    Report::of(&Handled { txid })
}

pub async fn abandon(context: &Context, txid: TxId) -> Result<Report> {
    let can_confirm = context.wallet()?.abandon(txid).await?;
    let note = "A signed copy can still confirm until one of its inputs is spent.";
    Report::of(&Noted(Handled { txid }, Vec::from_iter(can_confirm.then(|| note.into()))))
}

async fn node_status(context: &Context) -> Result<v1::NodeStatus> {
    Ok(Node.ask(context.node()?.get_status(v1::GetNodeStatusRequest {})).await?)
}
