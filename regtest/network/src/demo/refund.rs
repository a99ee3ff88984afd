//! A swap whose maker vanishes at the worst moment: with both sides locked.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use pulsar_consensus::Amount;
use rustix::process::Signal;
use serde_json::Value;

use super::runner::{Demo, Setup, number, short, text};
use super::swap::{self, MAKER};
use crate::options::Options;
use crate::service::{Role, Service};

const TAKER: usize = 1;
const MAKERS_BRIDGE: [Service; 1] = [Service::Participant(MAKER, Role::Bridge)];

pub(super) fn run(setup: &Setup, dir: &Path) -> Result<()> {
    (setup.print)(&format!("A swap that fails, on regtest. Bitcoin is {}.", setup.backend));
    Demo::with_network(setup, dir, Options::default(), |demo| {
        let (taker_before, maker_before) = (demo.balance(TAKER)?, demo.balance(MAKER)?);
        let swap = lock_both(demo)?;
        refund_bitcoin(demo, &swap)?;
        swap::check_balance(demo, TAKER, taker_before, 0, 0)?;
        refund_coins(demo, &swap)?;
        swap::check_balance(demo, MAKER, maker_before, 0, 0)?;
        demo.heading("Both have their own money back, less fees, and neither had to ask.");
        Ok(())
    })
}

fn lock_both(demo: &Demo) -> Result<Value> {
    demo.heading("1. node1 buys coins from node0 with 0.1 BTC");
    let started = demo.pulsar(TAKER, "swap buy --btc 0.1 --yes")?;
    let (id, bitcoin) = (text(&started["id"])?, demo.network.bitcoin()?);
    // Bitcoin stands still, so the maker never sees the BTC confirmed and cannot claim it.
    demo.eventually(|| {
        if bitcoin.client.call::<Vec<String>>("getrawmempool", &[])?.is_empty() {
            demo.generate(1)?;
            bail!("node1 has not locked its BTC");
        }
        Ok(())
    })?;
    demo.network.stop_services(&MAKERS_BRIDGE, Signal::KILL)?;
    demo.network.mine(1, false)?;

    let swap = demo.eventually(|| {
        let swap = swap::show(demo, TAKER, id)?;
        demo.pulsar_transaction(TAKER, text(&swap["pulsar"]["lock_txid"])?)?;
        demo.bitcoin_transaction(text(&swap["bitcoin"]["lock_txid"])?)?;
        Ok(swap)
    })?;
    let (coins, btc) = (&swap["pulsar"], &swap["bitcoin"]);
    let (atoms, sats) = (Amount(number(&coins["atoms"])?), Amount(number(&btc["sats"])?));
    demo.say(format!("node0 locks {atoms} coins until Bitcoin height {}", coins["refund_height"]));
    demo.say(format!("node1 locks {sats} BTC until Bitcoin height {}", btc["refund_height"]));
    demo.say("node0's bridge is killed, and takes the secret with it");
    Ok(swap)
}

fn refund_bitcoin(demo: &Demo, swap: &Value) -> Result<()> {
    demo.heading("2. The Bitcoin leg times out");
    let timeout = mine_to(demo, &swap["bitcoin"]["refund_height"])?;
    let swap = swap::drive(demo, TAKER, text(&swap["id"])?, "refunded")?;
    let (refund, height) = swap::bitcoin_spend(demo, &swap)?;
    ensure!(height > timeout, "the BTC moved at height {height}, before its time-out");
    let txid = refund.compute_txid().to_string();
    demo.say(format!("node1's bridge takes its BTC back: {} in block {height}", short(&txid)));
    Ok(())
}

fn refund_coins(demo: &Demo, swap: &Value) -> Result<()> {
    demo.heading("3. The Pulsar leg times out, and node0 returns");
    mine_to(demo, &swap["pulsar"]["refund_height"])?;
    let timed_out = demo.tip(MAKER)?.height;
    demo.network.launch(&MAKERS_BRIDGE)?;
    let swap = swap::drive(demo, MAKER, text(&swap["id"])?, "refunded")?;
    let (refund, height) = swap::pulsar_spend(demo, &swap)?;
    let grace = number(&swap["pulsar"]["grace"])?;
    ensure!(height > timed_out + grace, "the coins moved in block {height}, within the grace");
    demo.say(format!(
        "after {grace} blocks of grace, node0's bridge takes its coins back: {} in block {height}",
        short(&refund.txid)
    ));
    Ok(())
}

fn mine_to(demo: &Demo, height: &Value) -> Result<u32> {
    let height = u32::try_from(number(height)?)?;
    let tip = demo.network.bitcoin()?.tip()?.height;
    demo.network.mine(height.saturating_sub(tip), false)?;
    Ok(height)
}
