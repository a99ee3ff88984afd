//! Taking a swap to its end, and checking what it left on the two chains.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Address, Network, OutPoint, Transaction};
use pulsar_consensus::Amount;
use serde_json::Value;

use super::Stage;
use super::stage::{Balance, number, short, text};

pub const MAKER: usize = 0;

/// More than any one transaction of a swap should pay in fees.
const FEE_LIMIT: Balance = Balance { atoms: 1_000_000, sats: 5_000 };

/// What the taker does with coins.
#[derive(Clone, Copy)]
pub enum Side {
    Buy,
    Sell,
}

pub fn show(stage: &Stage, participant: usize, id: &str) -> Result<Value> {
    stage.run(participant, &format!("swap show {id}"))
}

/// Makes blocks until the participant's swap is in `state`. Bitcoin moves only when it has
/// something to confirm, so a slow machine runs into no time-out.
pub fn drive(stage: &Stage, participant: usize, id: &str, state: &str) -> Result<Value> {
    let bitcoin = stage.network.bitcoin()?;
    stage.eventually(|| {
        let swap = show(stage, participant, id)?;
        if swap["state"] == state {
            return Ok(swap);
        }
        if !bitcoin.client.call::<Vec<String>>("getrawmempool", &[])?.is_empty() {
            stage.network.mine(1, false)?;
        }
        stage.generate(1)?;
        anyhow::bail!("the swap of node{participant} is not {state}: {swap}")
    })
}

pub fn complete(stage: &Stage, taker: usize, side: Side, command: &str) -> Result<()> {
    let (buyer, seller) = match side {
        Side::Buy => (taker, MAKER),
        Side::Sell => (MAKER, taker),
    };
    let before = [stage.balance(buyer)?, stage.balance(seller)?];
    let started = stage.run(taker, command)?;
    let id = text(&started["id"])?;
    drive(stage, MAKER, id, "completed")?;
    let swap = drive(stage, taker, id, "completed")?;

    let (claim, _) = bitcoin_spend(stage, &swap)?;
    let hash: sha256::Hash = text(&swap["hash"])?.parse()?;
    let mut witness = claim.input.iter().flat_map(|input| &input.witness);
    let secret = witness.find(|item| sha256::Hash::hash(item) == hash);
    let secret = secret.context("the claim on Bitcoin does not show the secret")?;
    let (coin_claim, _) = pulsar_spend(stage, &swap)?;
    let same = coin_claim.raw.windows(secret.len()).any(|bytes| bytes == secret);
    ensure!(same, "the claim on Pulsar does not show the secret");

    let (atoms, sats) = (number(&swap["pulsar"]["atoms"])?, number(&swap["bitcoin"]["sats"])?);
    stage.say(format!(
        "{} coins and {} BTC were locked; one secret opened both ({} on Bitcoin, {} on Pulsar)",
        Amount(atoms),
        Amount(sats),
        short(&claim.compute_txid().to_string()),
        short(&coin_claim.txid)
    ));
    let (atoms, sats) = (i64::try_from(atoms)?, i64::try_from(sats)?);
    settle(stage, buyer, before[0], atoms, -sats)?;
    settle(stage, seller, before[1], -atoms, sats)
}

/// Checks and tells that a balance has changed by so much, less fees.
pub fn settle(
    stage: &Stage,
    participant: usize,
    before: Balance,
    atoms: i64,
    sats: i64,
) -> Result<()> {
    let expected = |before: u64, change: i64, fee_limit: u64| -> RangeInclusive<u64> {
        let most = before.saturating_add_signed(change);
        most.saturating_sub(fee_limit)..=most
    };
    let after = stage.eventually(|| {
        let after = stage.balance(participant)?;
        let right = expected(before.atoms, atoms, FEE_LIMIT.atoms).contains(&after.atoms)
            && expected(before.sats, sats, FEE_LIMIT.sats).contains(&after.sats);
        ensure!(right, "node{participant} had {before}, and should not have {after} now");
        Ok(after)
    })?;
    stage.say(format!("node{participant}: {before} -> {after}"));
    Ok(())
}

/// The confirmed transaction that spends the swap's lock on Bitcoin, and its height.
pub fn bitcoin_spend(stage: &Stage, swap: &Value) -> Result<(Transaction, u32)> {
    let leg = &swap["bitcoin"];
    let address =
        text(&leg["address"])?.parse::<Address<_>>()?.require_network(Network::Regtest)?;
    let sats = number(&leg["sats"])?;
    let (lock, _) = stage.bitcoin_transaction(text(&leg["lock_txid"])?)?;
    let locked = lock.output.iter().zip(0..).find(|(output, _)| {
        output.script_pubkey == address.script_pubkey() && output.value.to_sat() == sats
    });
    let vout = locked.context("the lock on Bitcoin does not pay the agreed amount")?.1;
    let outpoint = OutPoint { txid: lock.compute_txid(), vout };

    let (spend, height) = stage.bitcoin_transaction(text(&leg["spend_txid"])?)?;
    let spends = spend.input.iter().any(|input| input.previous_output == outpoint);
    ensure!(spends, "the lock on Bitcoin is not spent by the transaction that the swap names");
    Ok((spend, height))
}

/// The same on Pulsar.
pub fn pulsar_spend(stage: &Stage, swap: &Value) -> Result<(pulsar_proto::v1::Transaction, u64)> {
    let leg = &swap["pulsar"];
    let (atoms, hash) = (number(&leg["atoms"])?, text(&swap["hash"])?);
    let (lock, _) = stage.pulsar_transaction(MAKER, text(&leg["lock_txid"])?)?;
    let locked = lock.outputs.into_iter().find(|output| {
        output.atoms == atoms && output.htlc.as_ref().is_some_and(|htlc| htlc.hash == hash)
    });
    let outpoint = locked.and_then(|output| output.outpoint);
    let outpoint = outpoint.context("the lock on Pulsar does not hold the agreed amount")?;

    let (spend, block) = stage.pulsar_transaction(MAKER, text(&leg["spend_txid"])?)?;
    let spends = spend.inputs.contains(&outpoint);
    ensure!(spends, "the lock on Pulsar is not spent by the transaction that the swap names");
    Ok((spend, block.height))
}
