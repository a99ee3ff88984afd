//! The wallet's Pulsar coins.

use anyhow::{Result, bail, ensure};
use pulsar_consensus::{Amount, DelegationId, Destination, Lock, Operation, Output, PoolId, TxId};
use pulsar_proto::{required_field, v1};
use pulsar_wallet::{History, Overview, Payment, Rescanned, Transfer, TxStatus, UnknownTransfer};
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
    /// Its block is pruned, and `net_atoms` counts only the outputs that outlasted it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    partial: bool,
}

#[derive(Serialize)]
struct Searched {
    receiving_keys: u32,
    change_keys: u32,
    atoms: Wide,
}

impl Answer for Balance {}
impl Answer for HistoryRow {}
impl Answer for Searched {}

pub async fn address(context: &Context, fresh: bool) -> Result<Report> {
    let key = context.wallet()?.receive_key(fresh).await?;
    Report::of(&Bare::Address(context.network()?.address(&Destination::Key(key))))
}

pub async fn balance(context: &Context, of: Option<Destination>) -> Result<Report> {
    let wallet = context.wallet()?;
    let Overview { balance, warnings, notes, .. } = wallet.overview(of.as_ref()).await?;
    let mut notes = [warnings, notes].concat();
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
    let (status, network) = (node_status(context).await?, context.network()?);
    let (tip, parameters) = (required_field("tip", status.tip)?, network.parameters());
    // A new node that waits for its anchor or for a peer does not know yet that it is behind.
    let window = parameters.max_reorg.saturating_mul(parameters.block_spacing);
    if status.sync.is_some() {
        notes.push("The node is still catching up, so the coins may be out of date.".into());
    } else if tip.height == 0
        && !status.may_lack_chain
        && status.time.saturating_sub(tip.slot) > window
    {
        notes.push("The node has no block yet: if it is still joining, coins are missing.".into());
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
    let History { transfers, history_from, partial, unknown, may_lack_chain, .. } =
        context.wallet()?.known_history(of.as_ref()).await?;
    let net = |received: Amount, spent: Amount| Wide(i128::from(received.0) - i128::from(spent.0));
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
        let (txid, net_atoms) = (transfer.txid, net(transfer.received, transfer.spent));
        let confirmations = height.map_or(0, |height| tip.saturating_sub(height) + 1);
        let partial = partial.contains(&txid);
        HistoryRow { txid, net_atoms, state, height, confirmations, rival, partial }
    };
    let unknown_row = |&UnknownTransfer { txid, received, spent, .. }: &UnknownTransfer| {
        let (net_atoms, state) = (net(received, spent), "unknown");
        HistoryRow {
            txid,
            net_atoms,
            state,
            height: None,
            confirmations: 0,
            rival: None,
            partial: false,
        }
    };
    let rows = Vec::from_iter(transfers.iter().map(row).chain(unknown.iter().map(unknown_row)));

    let mut notes = Vec::new();
    if history_from > 1 {
        notes.push(format!(
            "The node has pruned the blocks below {history_from}, so most older transactions are \
             missing. A partial one shows only the coins that outlasted those blocks, which may be \
             change, and its height may be that of a later snapshot."
        ));
    }
    if may_lack_chain {
        notes.push(
            "The node may be still joining the network, so transactions may be missing.".into(),
        );
    } else if status.sync.is_some() {
        notes.push("The node is still catching up, so transactions may be missing.".into());
    }
    notes.extend(unknown.iter().map(|transfer| may_have_confirmed(transfer.txid)));
    Report::of(&Noted(rows, notes))
}

fn may_have_confirmed(txid: TxId) -> String {
    format!(
        "Transaction {txid} may have confirmed in a block that the node lacks. Do not pay again \
         before you have asked the payee, or a node that has every block."
    )
}

pub async fn rescan(context: &Context, keys: u32) -> Result<Report> {
    let wallet = context.wallet()?;
    let Rescanned { receiving_keys, change_keys, .. } = wallet.rescan(keys).await?;
    let atoms = Wide(wallet.balance(None).await?.confirmed.0);
    Report::of(&Searched { receiving_keys, change_keys, atoms })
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
    let wallet = context.wallet()?;
    let is_unknown = matches!(wallet.status_if_known(txid).await, Ok(None));
    let can_confirm = wallet.abandon(txid).await?;
    let note = match is_unknown {
        true => may_have_confirmed(txid),
        false => "A signed copy can still confirm until one of its inputs is spent.".into(),
    };
    Report::of(&Noted(Handled { txid }, Vec::from_iter(can_confirm.then_some(note))))
}

async fn node_status(context: &Context) -> Result<v1::NodeStatus> {
    Ok(Node.ask(context.node()?.get_status(v1::GetNodeStatusRequest {})).await?)
}
