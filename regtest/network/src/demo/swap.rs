//! Taking a swap to its end, and checking what it left on the two chains.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, ensure};
use bitcoin::hashes::{Hash, sha256};
use bitcoin::{Address, Network, OutPoint, Transaction};
use pulsar_consensus::Amount;
use serde_json::Value;

use super::runner::{Balance, Demo, number, short, text};

pub const MAKER: usize = 0;

/// More than any one transaction of a swap should pay in fees.
const FEE_LIMIT: Balance = Balance { atoms: 1_000_000, sats: 5_000 };

pub fn show(demo: &Demo, participant: usize, id: &str) -> Result<Value> {
    demo.pulsar(participant, &format!("swap show {id}"))
}

/// Makes blocks until the participant's swap is in `state`. Bitcoin moves only when it has
/// something to confirm, so a slow machine runs into no time-out.
pub fn drive(demo: &Demo, participant: usize, id: &str, state: &str) -> Result<Value> {
    let bitcoin = demo.network.bitcoin()?;
    demo.eventually(|| {
        let swap = show(demo, participant, id)?;
        if swap["state"] == state {
            return Ok(swap);
        }
        if !bitcoin.client.call::<Vec<String>>("getrawmempool", &[])?.is_empty() {
            demo.network.mine(1, false)?;
        }
        demo.generate(1)?;
        anyhow::bail!("the swap of node{participant} is not {state}: {swap}")
    })
}

/// Buys coins for `price`, which the faucet pays as any outside wallet would.
pub fn buy_from_outside(demo: &Demo, buyer: usize, price: Amount) -> Result<()> {
    let before = [demo.balance(buyer)?, demo.balance(MAKER)?];
    let started = demo.pulsar(buyer, &format!("swap buy --btc {price} --external --yes"))?;
    let id = text(&started["id"])?;
    let request = show(demo, buyer, id)?;
    let (address, uri) = (lock_address(&request)?, text(&request["payment_uri"])?);
    let asked = format!("bitcoin:{address}?amount={price}");
    ensure!(uri.starts_with(&asked), "node{buyer} asks for {uri}, and not for {asked}");
    demo.say(format!("its bridge asks for {asked}"));

    let payment = demo.network.fund(&address, bitcoin::Amount::from_sat(price.0))?.to_string();
    demo.say(format!("a wallet outside Pulsar, the faucet, pays that in {}", short(&payment)));
    let swap = complete(demo, buyer, id)?;
    ensure!(swap["bitcoin"]["lock_txid"] == *payment, "another payment was traded");
    let (atoms, sats) = amounts(&swap)?;
    check_balance(demo, buyer, before[0], atoms, 0)?;
    check_balance(demo, MAKER, before[1], -atoms, sats)
}

pub fn sell(demo: &Demo, seller: usize, coins: Amount) -> Result<()> {
    let before = [demo.balance(seller)?, demo.balance(MAKER)?];
    let started = demo.pulsar(seller, &format!("swap sell --coins {coins} --yes"))?;
    let (atoms, sats) = amounts(&complete(demo, seller, text(&started["id"])?)?)?;
    check_balance(demo, seller, before[0], -atoms, sats)?;
    check_balance(demo, MAKER, before[1], atoms, -sats)
}

/// Takes a swap to its end, and returns it as the taker shows it.
fn complete(demo: &Demo, taker: usize, id: &str) -> Result<Value> {
    drive(demo, MAKER, id, "completed")?;
    let swap = drive(demo, taker, id, "completed")?;

    let (claim, _) = bitcoin_spend(demo, &swap)?;
    let hash: sha256::Hash = text(&swap["hash"])?.parse()?;
    let mut witness = claim.input.iter().flat_map(|input| &input.witness);
    let secret = witness.find(|item| sha256::Hash::hash(item) == hash);
    let secret = secret.context("the claim on Bitcoin does not show the secret")?;
    let (coin_claim, _) = pulsar_spend(demo, &swap)?;
    let same = coin_claim.raw.windows(secret.len()).any(|bytes| bytes == secret);
    ensure!(same, "the claim on Pulsar does not show the secret");

    let (atoms, sats) = (number(&swap["pulsar"]["atoms"])?, number(&swap["bitcoin"]["sats"])?);
    demo.say(format!(
        "{} coins and {} BTC were locked; one secret opened both ({} on Bitcoin, {} on Pulsar)",
        Amount(atoms),
        Amount(sats),
        short(&claim.compute_txid().to_string()),
        short(&coin_claim.txid)
    ));
    Ok(swap)
}

/// A swap's atoms and sats, as changes of a balance.
fn amounts(swap: &Value) -> Result<(i64, i64)> {
    let (atoms, sats) = (number(&swap["pulsar"]["atoms"])?, number(&swap["bitcoin"]["sats"])?);
    Ok((atoms.try_into()?, sats.try_into()?))
}

fn lock_address(swap: &Value) -> Result<Address> {
    let address: Address<_> = text(&swap["bitcoin"]["address"])?.parse()?;
    Ok(address.require_network(Network::Regtest)?)
}

/// Waits until a balance has changed by `atoms` and `sats`, less fees, and prints the change.
pub fn check_balance(
    demo: &Demo,
    participant: usize,
    before: Balance,
    atoms: i64,
    sats: i64,
) -> Result<()> {
    let expected = |before: u64, change: i64, fee_limit: u64| -> RangeInclusive<u64> {
        let most = before.saturating_add_signed(change);
        most.saturating_sub(fee_limit)..=most
    };
    let after = demo.eventually(|| {
        let after = demo.balance(participant)?;
        let right = expected(before.atoms, atoms, FEE_LIMIT.atoms).contains(&after.atoms)
            && expected(before.sats, sats, FEE_LIMIT.sats).contains(&after.sats);
        ensure!(right, "node{participant} had {before}, and should not have {after} now");
        Ok(after)
    })?;
    demo.say(format!("node{participant}: {before} -> {after}"));
    Ok(())
}

/// The confirmed transaction that spends the swap's lock on Bitcoin, and its height.
pub fn bitcoin_spend(demo: &Demo, swap: &Value) -> Result<(Transaction, u32)> {
    let leg = &swap["bitcoin"];
    let (address, sats) = (lock_address(swap)?, number(&leg["sats"])?);
    let (lock, _) = demo.bitcoin_transaction(text(&leg["lock_txid"])?)?;
    let locked = lock.output.iter().zip(0..).find(|(output, _)| {
        output.script_pubkey == address.script_pubkey() && output.value.to_sat() == sats
    });
    let vout = locked.context("the lock on Bitcoin does not pay the agreed amount")?.1;
    let outpoint = OutPoint { txid: lock.compute_txid(), vout };

    let (spend, height) = demo.bitcoin_transaction(text(&leg["spend_txid"])?)?;
    let spends = spend.input.iter().any(|input| input.previous_output == outpoint);
    ensure!(spends, "the lock on Bitcoin is not spent by the transaction that the swap names");
    Ok((spend, height))
}

/// The confirmed transaction that spends the swap's lock on Pulsar, and its height.
pub fn pulsar_spend(demo: &Demo, swap: &Value) -> Result<(pulsar_proto::v1::Transaction, u64)> {
    let leg = &swap["pulsar"];
    let (atoms, hash) = (number(&leg["atoms"])?, text(&swap["hash"])?);
    let (lock, _) = demo.pulsar_transaction(MAKER, text(&leg["lock_txid"])?)?;
    let locked = lock.outputs.into_iter().find(|output| {
        output.atoms == atoms && output.htlc.as_ref().is_some_and(|htlc| htlc.hash == hash)
    });
    let outpoint = locked.and_then(|output| output.outpoint);
    let outpoint = outpoint.context("the lock on Pulsar does not hold the agreed amount")?;

    let (spend, block) = demo.pulsar_transaction(MAKER, text(&leg["spend_txid"])?)?;
    let spends = spend.inputs.contains(&outpoint);
    ensure!(spends, "the lock on Pulsar is not spent by the transaction that the swap names");
    Ok((spend, block.height))
}
