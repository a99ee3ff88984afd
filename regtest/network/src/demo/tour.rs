//! The default demo: blocks, a payment, a checkpoint, a Bitcoin reorg and a swap each way.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_consensus::Amount;

use super::runner::{Balance, Demo, Setup, number, short, text};
use super::swap;
use crate::options::Options;

const NODES: u8 = 3;
const PAYMENT: Amount = Amount::coins(25);
const PURCHASE_SATS: Amount = Amount(10_000_000);
const SALE: Amount = Amount::coins(500);

pub(super) fn run(setup: &Setup, dir: &Path) -> Result<()> {
    (setup.print)(&format!(
        "Pulsar on regtest: {NODES} participants, each with a node, an anchor and a bridge. \
         Bitcoin is {}.",
        setup.backend
    ));
    Demo::with_network(setup, dir, Options { nodes: Some(NODES), ..Options::default() }, |demo| {
        blocks(demo)?;
        payment(demo)?;
        checkpoint(demo)?;
        reorg(demo)?;
        purchase(demo)?;
        demo.heading(format!("6. node2 sells {SALE} coins to node0 for BTC, and locks them first"));
        swap::sell(demo, 2, SALE)?;
        audit(demo)
    })
}

fn blocks(demo: &Demo) -> Result<()> {
    demo.heading("1. Pools take turns, drawn by their stake");
    let mut made = BTreeMap::<String, u64>::new();
    let mut height = 0;
    while height < 12 || made.len() < NODES.into() {
        ensure!(height < 200, "only {} pools made any of {height} blocks", made.len());
        let tip = demo.generate(1)?;
        *made.entry(tip.pool).or_default() += 1;
        height = tip.height;
    }
    let tip = demo.tip(0)?;
    let shares: Vec<_> = made.iter().map(|(pool, n)| format!("{n} by {}", short(pool))).collect();
    demo.say(format!("{height} blocks: {}", shares.join(", ")));
    for node in 1..NODES.into() {
        ensure!(demo.tip(node)?.id == tip.id, "node{node} is on another block");
    }
    demo.say(format!("every node is on block {}", short(&tip.id)));
    Ok(())
}

/// node1 pays node2. Returns the txid, and what node2 had before.
fn pay(demo: &Demo) -> Result<(String, u64)> {
    let before = demo.balance(2)?.atoms;
    let address = demo.pulsar(2, "wallet address")?;
    let sent = demo.pulsar(1, &format!("wallet send {} {PAYMENT}", text(&address["address"])?))?;
    Ok((text(&sent["txid"])?.to_owned(), before))
}

/// Makes blocks until node2 has the payment, and returns the height of the one that holds it.
fn confirm(demo: &Demo, txid: &str, before: u64) -> Result<u64> {
    let (_, block) = demo.eventually(|| {
        demo.generate(1)?;
        demo.pulsar_transaction(2, txid)
    })?;
    let gain = demo.balance(2)?.atoms.checked_sub(before);
    ensure!(gain == Some(PAYMENT.0), "node2 did not gain {PAYMENT} coins");
    Ok(block.height)
}

fn payment(demo: &Demo) -> Result<()> {
    demo.heading(format!("2. node1 pays node2 {PAYMENT} coins"));
    let (txid, before) = pay(demo)?;
    let height = confirm(demo, &txid, before)?;
    let (before, after) = (Amount(before), Amount(before).plus(PAYMENT)?);
    demo.say(format!("{} is in block {height}; node2 went from {before} to {after}", short(&txid)));
    Ok(())
}

fn checkpoint(demo: &Demo) -> Result<()> {
    demo.heading("3. node0 writes a checkpoint to Bitcoin");
    let (tip, (txid, height)) = (demo.tip(0)?, demo.post_checkpoint(0)?);
    demo.say(format!(
        "Bitcoin block {height} holds transaction {}, which names Pulsar block {} ({})",
        short(&txid),
        tip.height,
        short(&tip.id)
    ));
    let listed = demo.pulsar(2, "anchor list")?;
    let mut listed = listed.as_array().into_iter().flatten();
    let counts = listed.any(|found| found["txid"] == *txid && found["counts"] == true);
    ensure!(counts, "node2 does not count the checkpoint");
    demo.say("node2 found it there by itself, and counts it");
    Ok(())
}

fn reorg(demo: &Demo) -> Result<()> {
    demo.heading("4. Bitcoin reorganises, and Pulsar follows");
    let (fork, orphaned) = (demo.tip(0)?, demo.network.mine(1, false)?);
    let (txid, before) = pay(demo)?;
    let first = confirm(demo, &txid, before)?;
    let tip = demo.generate(2)?;
    let reference = tip.bitcoin.context("the block has no Bitcoin reference")?;
    ensure!(
        reference.hash == orphaned.hash.to_string(),
        "the blocks do not refer to Bitcoin's tip"
    );
    demo.say(format!(
        "Pulsar blocks {} to {} refer to Bitcoin block {}; block {first} holds a second payment",
        fork.height + 1,
        tip.height,
        orphaned.height
    ));

    demo.network.reorg(1)?;
    for node in 0..NODES.into() {
        ensure!(demo.tip(node)?.id == fork.id, "node{node} did not roll back");
    }
    ensure!(demo.balance(2)?.atoms == before, "node2 still counts the payment");
    demo.say(format!("a longer branch replaces that block; every node is back at {}", fork.height));

    let again = confirm(demo, &txid, before)?;
    let block = demo.pulsar(0, &format!("node block {again}"))?;
    let height = number(&block["bitcoin_ref"]["height"])?;
    let best = demo.network.bitcoin()?.client.block_hash(height.try_into()?)?;
    let follows = best.is_some_and(|hash| block["bitcoin_ref"]["hash"] == hash.to_string());
    ensure!(follows, "the new block does not refer to Bitcoin's best chain");
    demo.say(format!("the payment confirms again in a new block {again}, on Bitcoin's {height}"));
    Ok(())
}

fn purchase(demo: &mut Demo) -> Result<()> {
    let buyer = demo.network.manifest.participants;
    demo.heading(format!(
        "5. node{buyer} joins with nothing, and buys coins from node0 for {PURCHASE_SATS} BTC in \
         an atomic swap"
    ));
    demo.network.join(true)?;
    demo.eventually(|| {
        ensure!(demo.tip(buyer)?.id == demo.tip(0)?.id, "node{buyer} has not caught up");
        demo.network.check_bridge_synced(buyer)?;
        let obstacle = &demo.pulsar(buyer, "bridge status")?["obstacle"];
        ensure!(obstacle.is_null(), "node{buyer} cannot swap: {obstacle}");
        Ok(())
    })?;
    let balance = demo.balance(buyer)?;
    ensure!(balance == Balance { atoms: 0, sats: 0 }, "node{buyer} has {balance} already");
    swap::buy_from_outside(demo, buyer, PURCHASE_SATS)
}

fn audit(demo: &Demo) -> Result<()> {
    let first = demo.pulsar(0, "node audit")?;
    for node in 0..demo.network.manifest.participants {
        let audit = demo.pulsar(node, "node audit")?;
        ensure!(audit["supply_ok"] == true, "the supply does not add up on node{node}");
        ensure!(audit["state_digest"] == first["state_digest"], "node{node} has another state");
    }
    let digest = short(text(&first["state_digest"])?);
    demo.heading(format!(
        "Every node has the same state ({digest}), and every atom is accounted for."
    ));
    Ok(())
}
