//! A swap whose maker vanishes at the worst moment: with both sides locked.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use pulsar_consensus::Amount;
use rustix::process::Signal;
use serde_json::Value;

use super::stage::{number, short, text};
use super::swap::{self, MAKER};
use super::{Setting, Stage};
use crate::Options;
use crate::service::{Role, Service};

const TAKER: usize = 1;
const MAKERS_BRIDGE: [Service; 1] = [Service::Participant(MAKER, Role::Bridge)];

pub(super) fn play(setting: &Setting, dir: &Path) -> Result<()> {
    (setting.tell)(&format!("A swap that fails, on regtest. Bitcoin is {}.", setting.backend));
    Stage::play(setting, dir, Options::default(), |stage| {
        let (taker_before, maker_before) = (stage.balance(TAKER)?, stage.balance(MAKER)?);
        let swap = lock_both(stage)?;
        refund_bitcoin(stage, &swap)?;
        swap::settle(stage, TAKER, taker_before, 0, 0)?;
        refund_coins(stage, &swap)?;
        swap::settle(stage, MAKER, maker_before, 0, 0)?;
        stage.heading("Both have their own money back, less fees, and neither had to ask.");
        Ok(())
    })
}

fn lock_both(stage: &Stage) -> Result<Value> {
    stage.heading("1. node1 buys coins from node0 with 0.1 BTC");
    let started = stage.run(TAKER, "swap buy --btc 0.1 --yes")?;
    let (id, bitcoin) = (text(&started["id"])?, stage.network.bitcoin()?);
    // Bitcoin stands still, so the maker never sees the BTC confirmed and cannot claim it.
    stage.eventually(|| {
        if bitcoin.client.call::<Vec<String>>("getrawmempool", &[])?.is_empty() {
            stage.generate(1)?;
            bail!("node1 has not locked its BTC");
        }
        Ok(())
    })?;
    stage.network.end(&MAKERS_BRIDGE, Signal::KILL)?;
    stage.network.mine(1, false)?;

    let swap = stage.eventually(|| {
        let swap = swap::show(stage, TAKER, id)?;
        stage.pulsar_transaction(TAKER, text(&swap["pulsar"]["lock_txid"])?)?;
        stage.bitcoin_transaction(text(&swap["bitcoin"]["lock_txid"])?)?;
        Ok(swap)
    })?;
    let (coins, btc) = (&swap["pulsar"], &swap["bitcoin"]);
    let (atoms, sats) = (Amount(number(&coins["atoms"])?), Amount(number(&btc["sats"])?));
    stage.say(format!("node0 locks {atoms} coins until Bitcoin height {}", coins["refund_height"]));
    stage.say(format!("node1 locks {sats} BTC until Bitcoin height {}", btc["refund_height"]));
    stage.say("node0's bridge is killed, and takes the secret with it");
    Ok(swap)
}

fn refund_bitcoin(stage: &Stage, swap: &Value) -> Result<()> {
    stage.heading("2. The Bitcoin leg times out");
    let timeout = mine_to(stage, &swap["bitcoin"]["refund_height"])?;
    let swap = swap::drive(stage, TAKER, text(&swap["id"])?, "refunded")?;
    let (refund, height) = swap::bitcoin_spend(stage, &swap)?;
    ensure!(height > timeout, "the BTC moved at height {height}, before its time-out");
    let txid = refund.compute_txid().to_string();
    stage.say(format!("node1's bridge takes its BTC back: {} in block {height}", short(&txid)));
    Ok(())
}

fn refund_coins(stage: &Stage, swap: &Value) -> Result<()> {
    stage.heading("3. The Pulsar leg times out, and node0 returns");
    mine_to(stage, &swap["pulsar"]["refund_height"])?;
    let timed_out = stage.tip(MAKER)?.height;
    stage.network.launch(&MAKERS_BRIDGE)?;
    let swap = swap::drive(stage, MAKER, text(&swap["id"])?, "refunded")?;
    let (refund, height) = swap::pulsar_spend(stage, &swap)?;
    let grace = number(&swap["pulsar"]["grace"])?;
    ensure!(height > timed_out + grace, "the coins moved in block {height}, within the grace");
    stage.say(format!(
        "after {grace} blocks of grace, node0's bridge takes its coins back: {} in block {height}",
        short(&refund.txid)
    ));
    Ok(())
}

fn mine_to(stage: &Stage, height: &Value) -> Result<u32> {
    let height = u32::try_from(number(height)?)?;
    let tip = stage.network.bitcoin()?.tip()?.height;
    stage.network.mine(height.saturating_sub(tip), false)?;
    Ok(height)
}
