//! The main story.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bitcoin::ScriptBuf;
use bitcoin::script::PushBytesBuf;
use pulsar_consensus::{Amount, Checkpoint};

use super::stage::{number, short, text};
use super::swap::{self, Side};
use super::{Setting, Stage};
use crate::Options;

const NODES: u8 = 3;
const PAYMENT: Amount = Amount::coins(25);

pub(super) fn play(setting: &Setting, dir: &Path) -> Result<()> {
    (setting.tell)(&format!(
        "Pulsar on regtest: {NODES} participants, each with a node, an anchor and a bridge. \
         Bitcoin is {}.",
        setting.backend
    ));
    Stage::play(setting, dir, Options { nodes: Some(NODES), ..Options::default() }, |stage| {
        blocks(stage)?;
        payment(stage)?;
        checkpoint(stage)?;
        reorg(stage)?;
        stage.heading("5. node1 buys coins from node0 with 0.1 BTC, in an atomic swap");
        swap::complete(stage, 1, Side::Buy, "swap buy --btc 0.1 --yes")?;
        stage.heading("6. node2 sells 500 coins to node0 for BTC");
        swap::complete(stage, 2, Side::Sell, "swap sell --coins 500 --yes")?;
        audit(stage)
    })
}

fn blocks(stage: &Stage) -> Result<()> {
    stage.heading("1. Pools take turns, drawn by their stake");
    let mut made = BTreeMap::<String, u64>::new();
    let mut height = 0;
    while height < 12 || made.len() < NODES.into() {
        ensure!(height < 200, "only {} pools made any of {height} blocks", made.len());
        let tip = stage.generate(1)?;
        *made.entry(tip.pool).or_default() += 1;
        height = tip.height;
    }
    let tip = stage.tip(0)?;
    let shares: Vec<_> = made.iter().map(|(pool, n)| format!("{n} by {}", short(pool))).collect();
    stage.say(format!("{height} blocks: {}", shares.join(", ")));
    for node in 1..NODES.into() {
        ensure!(stage.tip(node)?.id == tip.id, "node{node} is on another block");
    }
    stage.say(format!("every node is on block {}", short(&tip.id)));
    Ok(())
}

/// node1 pays node2. Returns the txid, and what node2 had before.
fn pay(stage: &Stage) -> Result<(String, u64)> {
    let before = stage.balance(2)?.atoms;
    let address = stage.run(2, "wallet address")?;
    let sent = stage.run(1, &format!("wallet send {} {PAYMENT}", text(&address["address"])?))?;
    Ok((text(&sent["txid"])?.to_owned(), before))
}

/// Makes blocks until node2 has the payment, and returns the height of the one that holds it.
fn confirm(stage: &Stage, txid: &str, before: u64) -> Result<u64> {
    let (_, block) = stage.eventually(|| {
        stage.generate(1)?;
        stage.pulsar_transaction(2, txid)
    })?;
    let gain = stage.balance(2)?.atoms.checked_sub(before);
    ensure!(gain == Some(PAYMENT.0), "node2 did not gain {PAYMENT} coins");
    Ok(block.height)
}

fn payment(stage: &Stage) -> Result<()> {
    stage.heading(format!("2. node1 pays node2 {PAYMENT} coins"));
    let (txid, before) = pay(stage)?;
    let height = confirm(stage, &txid, before)?;
    let (before, after) = (Amount(before), Amount(before).plus(PAYMENT)?);
    stage
        .say(format!("{} is in block {height}; node2 went from {before} to {after}", short(&txid)));
    Ok(())
}

/// Has a participant checkpoint its tip, mines it, and finds it in the Bitcoin block.
/// Returns the txid and the Bitcoin height.
pub(super) fn stamp(stage: &Stage, participant: usize) -> Result<(String, u32)> {
    let tip = stage.tip(participant)?;
    // An anchor that was just funded may not have read that block yet.
    let posted = stage.eventually(|| stage.run(participant, "anchor post"))?;
    let txid = text(&posted["txid"])?;
    stage.network.mine(1, false)?;

    let genesis = stage.network.node(participant)?.status()?.genesis_id.parse()?;
    let payload = Checkpoint { height: tip.height, block: tip.id.parse()? }.payload(genesis);
    let script = ScriptBuf::new_op_return(PushBytesBuf::try_from(payload)?);
    let (transaction, height) = stage.bitcoin_transaction(txid)?;
    let names_tip = transaction.output.iter().any(|output| output.script_pubkey == script);
    ensure!(names_tip, "Bitcoin transaction {txid} does not name block {}", tip.id);
    Ok((txid.to_owned(), height))
}

fn checkpoint(stage: &Stage) -> Result<()> {
    stage.heading("3. node0 writes a checkpoint to Bitcoin");
    let (tip, (txid, height)) = (stage.tip(0)?, stamp(stage, 0)?);
    stage.say(format!(
        "Bitcoin block {height} holds transaction {}, which names Pulsar block {} ({})",
        short(&txid),
        tip.height,
        short(&tip.id)
    ));
    let listed = stage.run(2, "anchor list")?;
    let mut listed = listed.as_array().into_iter().flatten();
    let counts = listed.any(|found| found["txid"] == *txid && found["counts"] == true);
    ensure!(counts, "node2 does not count the checkpoint");
    stage.say("node2 found it there by itself, and counts it");
    Ok(())
}

fn reorg(stage: &Stage) -> Result<()> {
    stage.heading("4. Bitcoin reorganises, and Pulsar follows");
    let (fork, doomed) = (stage.tip(0)?, stage.network.mine(1, false)?);
    let (txid, before) = pay(stage)?;
    let first = confirm(stage, &txid, before)?;
    let tip = stage.generate(2)?;
    let reference = tip.bitcoin.context("the block has no Bitcoin reference")?;
    ensure!(reference.hash == doomed.hash.to_string(), "the blocks do not refer to Bitcoin's tip");
    stage.say(format!(
        "Pulsar blocks {} to {} refer to Bitcoin block {}; block {first} holds a second payment",
        fork.height + 1,
        tip.height,
        doomed.height
    ));

    stage.network.reorg(1)?;
    for node in 0..NODES.into() {
        ensure!(stage.tip(node)?.id == fork.id, "node{node} did not roll back");
    }
    ensure!(stage.balance(2)?.atoms == before, "node2 still counts the payment");
    stage
        .say(format!("a longer branch replaces that block; every node is back at {}", fork.height));

    let again = confirm(stage, &txid, before)?;
    let block = stage.run(0, &format!("node block {again}"))?;
    let height = number(&block["bitcoin_ref"]["height"])?;
    let best = stage.network.bitcoin()?.client.block_hash(height.try_into()?)?;
    let follows = best.is_some_and(|hash| block["bitcoin_ref"]["hash"] == hash.to_string());
    ensure!(follows, "the new block does not refer to Bitcoin's best chain");
    stage.say(format!("the payment confirms again in a new block {again}, on Bitcoin's {height}"));
    Ok(())
}

fn audit(stage: &Stage) -> Result<()> {
    let first = stage.run(0, "node audit")?;
    for node in 0..NODES.into() {
        let audit = stage.run(node, "node audit")?;
        ensure!(audit["supply_ok"] == true, "the supply does not add up on node{node}");
        ensure!(audit["state_digest"] == first["state_digest"], "node{node} has another state");
    }
    let digest = short(text(&first["state_digest"])?);
    stage.heading(format!(
        "Every node has the same state ({digest}), and every atom is accounted for."
    ));
    Ok(())
}
