//! The wallet's Pulsar coins.

use anyhow::{Result, bail, ensure};
use pulsar_consensus::{DelegationId, Destination, Lock, Operation, Output, PoolId, TxId};
use pulsar_proto::{required_field, v1};
use pulsar_wallet::{Overview, Payment, Transfer, TxStatus, WalletError};
use serde_json::{Value, json};

use super::{Send, btc};
use crate::arguments::Quantity;
use crate::context::Context;
use crate::report::{Report, wide};
use crate::service::Service::Node;
use crate::spending::Sending;

pub async fn address(context: &Context, fresh: bool) -> Result<Report> {
    let key = context.wallet()?.receive_key(fresh).await?;
    let address = context.network()?.address(&Destination::Key(key));
    Ok(Report::from(json!({"address": address})).text(address))
}

pub async fn balance(context: &Context, of: Option<Destination>) -> Result<Report> {
    let wallet = context.wallet()?;
    let Overview { balance, warnings, .. } = wallet.overview(of.as_ref()).await?;
    let stake = wallet.stake(of.as_ref()).await?;
    let pledges = |status| {
        stake.pools.iter().filter(move |pool| pool.status() == status).map(|pool| pool.pledge_atoms)
    };
    let delegated = stake.delegations.iter().flat_map(|d| [d.value_atoms, d.pending_atoms]);
    let staked = pledges(v1::PoolStatus::Open).chain(delegated);
    let cooling =
        pledges(v1::PoolStatus::Closing).chain(stake.cooling.iter().map(|stake| stake.atoms));
    let mut value = json!({
        "atoms": wide(balance.confirmed.0),
        "pending_atoms": wide(balance.change.plus(balance.incoming)?.0),
        "locked_atoms": wide(balance.locked.0),
        "reserved_atoms": wide(balance.reserved.0),
        "staked_atoms": wide(staked.map(u128::from).sum::<u128>()),
        "cooling_atoms": wide(cooling.map(u128::from).sum::<u128>()),
        "sats": null,
        "pending_sats": null,
    });
    let mut notes = warnings;
    if node_status(context).await?.sync.is_some() {
        notes.push("The node is still catching up, so the coins may be out of date.".into());
    }
    if of.is_none() {
        match btc::balance(context).await {
            Ok(bitcoin) => {
                value["sats"] = wide(bitcoin.spendable_sats);
                value["pending_sats"] = wide(bitcoin.pending_sats);
                let stale =
                    "The bridge is not up to date with Bitcoin, so the BTC may be out of date.";
                notes.extend((!bitcoin.synced).then(|| stale.into()));
                notes.extend(bitcoin.warnings);
            }
            Err(error) => notes.push(format!("The BTC balance is unknown: {error:#}")),
        }
    }
    Ok(notes.into_iter().fold(value.into(), Report::note))
}

pub async fn send(context: &Context, send: Send) -> Result<Report> {
    let to = match context.network()?.parse_address(&send.address) {
        Err(_) if send.address.trim().parse::<bitcoin::Address<_>>().is_ok() => {
            bail!("this address belongs to another network, Bitcoin; add --btc to pay BTC to it")
        }
        to => to?,
    };
    let lock = match send.lock_until {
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
    let payment = match send.amount {
        Quantity::Exactly(value) => Payment::new(vec![Output { value, lock }]),
        Quantity::All => Payment { sweep_to: Some(lock), ..Payment::new(Vec::new()) },
    };
    Ok(send.spending.pay(context, &context.seed()?.signer()?, payment).await?.report(json!({})))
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
        json!({
            "txid": transfer.txid,
            "net_atoms": wide(i128::from(transfer.received.0) - i128::from(transfer.spent.0)),
            "state": state,
            "height": height,
            "confirmations": height.map_or(0, |height| tip.saturating_sub(height) + 1),
            "rival": rival,
        })
    };
    Ok(transfers.iter().map(row).collect::<Value>().into())
}

pub async fn bump(context: &Context, txid: TxId, sending: Sending) -> Result<Report> {
    let (wallet, signer) = (context.wallet()?, context.seed()?.signer()?);
    let draft = wallet.prepare_bump(&signer, txid, sending.fee_rate, sending.max_fee).await?;
    let note = match draft.body.operation {
        Some(Operation::CreatePool(_)) => Some(format!(
            "The pool has a new id. Run `pulsar pool certify {}` once it is confirmed.",
            PoolId::created_by(draft.id())
        )),
        Some(Operation::Delegate { .. }) => {
            Some(format!("The delegation's id is now {}.", DelegationId::created_by(draft.id())))
        }
        _ => None,
    };
    let report = sending.dispatch(context, &wallet, draft).await?.report(json!({"replaces": txid}));
    Ok(note.into_iter().fold(report, Report::note))
}

pub async fn resend(context: &Context, txid: TxId) -> Result<Report> {
    let wallet = context.wallet()?;
    if !matches!(wallet.status(txid).await?, TxStatus::Confirmed(_)) {
        let draft = wallet.draft(txid).await?;
        ensure!(!draft.is_swap(), "transaction {txid} belongs to a swap; leave it to the bridge");
        match wallet.submit(&draft.finish()?).await {
            Err(WalletError::Refused(status)) if is_about_the_transaction(&status) => {
                let refusal = WalletError::Refused(status);
                bail!(
                    "{refusal}. `pulsar wallet abandon {txid}` frees its coins, but a copy that \
                     was relayed can still confirm, so do not pay again until it cannot"
                )
            }
            submitted => submitted?,
        }
    }
    Ok(json!({"txid": txid}).into())
}

/// Unlike a full mempool or a wrong token.
fn is_about_the_transaction(refusal: &tonic::Status) -> bool {
    matches!(refusal.code(), tonic::Code::InvalidArgument | tonic::Code::FailedPrecondition)
}

pub async fn abandon(context: &Context, txid: TxId) -> Result<Report> {
    let wallet = context.wallet()?;
    wallet.draft(txid).await?;
    let note = match wallet.status(txid).await? {
        TxStatus::Confirmed(_) => {
            bail!("transaction {txid} is confirmed, and cannot be taken back")
        }
        TxStatus::Pending => bail!(
            "transaction {txid} has been relayed and can confirm; `pulsar wallet bump` speeds it up"
        ),
        TxStatus::Unsent | TxStatus::Contested(_) => {
            Some("A signed copy can still confirm until one of its inputs is spent.")
        }
        TxStatus::Conflicted(_) => None,
    };
    wallet.release(txid).await?;
    Ok(note.into_iter().fold(json!({"txid": txid}).into(), Report::note))
}

async fn node_status(context: &Context) -> Result<v1::NodeStatus> {
    Node.ask(context.node()?.get_status(v1::GetNodeStatusRequest {})).await
}
