//! The long-range attack, played twice: on a chain that nobody checkpointed, then on one that was.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_consensus::Parameters;
use pulsar_host::{ClockSetting, FileError, create_private_dir};
use pulsar_proto::v1::Header;
use pulsar_wallet::{BitcoinAccount, SeedFile};
use rustix::process::Signal;

use super::stage::short;
use super::tour::stamp;
use super::{Setting, Stage};
use crate::Options;
use crate::genesis::{self, Participant};
use crate::service::{Role, Service};

/// A short window, so that "far back" takes seconds to make.
const MAX_REORG: u64 = 25;
const HONEST_BLOCKS: u32 = 60;
/// Only the first founder's pool stays online, so the keys of all three win thrice the slots.
const FOUNDERS: u8 = 3;
const HONEST: usize = 0;

pub(super) fn play(setting: &Setting, dir: &Path) -> Result<()> {
    (setting.tell)(&format!(
        "A long-range attack, on regtest with blocks final after {MAX_REORG}. Bitcoin is {}.",
        setting.backend
    ));
    let options = Options {
        nodes: Some(FOUNDERS),
        parameters: Some(Parameters { max_reorg: MAX_REORG, ..Parameters::regtest() }),
        ..Options::default()
    };
    Stage::play(setting, &dir.join("without-checkpoints"), options.clone(), |stage| {
        stage.heading("1. Without checkpoints");
        attack(stage, false)
    })?;
    Stage::play(setting, &dir.join("with-checkpoints"), options, |stage| {
        stage.heading("2. With checkpoints");
        attack(stage, true)?;
        stage.heading("Old keys can forge a denser history, but cannot back-date it on Bitcoin.");
        Ok(())
    })
}

fn attack(stage: &mut Stage, checkpoints: bool) -> Result<()> {
    let honest = honest_history(stage, checkpoints)?;
    let (forger, forged) = forged_history(stage, &honest, checkpoints)?;

    let newcomer = genesis::add_participant(&mut stage.network, &[forger.address()])?;
    stage.network.launch(&chain_services(newcomer.index))?;
    await_tip(stage, newcomer.index, &forged)?;
    stage.say("a new node meets the forger first, and takes its chain");

    // From here on both chains reach the newcomer, and the forged one reaches the honest node.
    let clock = stage.network.clock_file();
    let founder = stage.network.manifest.founders[HONEST].clone();
    newcomer.configure(&stage.network, &[forger.address(), founder.clone()], &clock)?;
    forger.configure(&stage.network, &[founder], &clock)?;
    let nodes = [newcomer.index, forger.index].map(|n| Service::Participant(n, Role::Node));
    stage.network.end(&nodes, Signal::TERM)?;
    stage.network.launch(&nodes)?;
    await_rival(stage, newcomer.index, &honest)?;
    await_rival(stage, HONEST, &forged)?;

    if checkpoints {
        await_tip(stage, newcomer.index, &honest)?;
        stage.say("it meets an honest node, finds that chain on Bitcoin first, and changes over");
    } else {
        ensure!(stage.tip(newcomer.index)?.id == forged.id, "the new node left the forged chain");
        stage.say("it meets an honest node too, but nothing tells the two apart: it stays fooled");
    }
    ensure!(stage.tip(HONEST)?.id == honest.id, "the running node left the honest chain");
    stage.say("the node that ran all along fetches the forgery too, and does not move");
    Ok(())
}

fn honest_history(stage: &Stage, checkpoints: bool) -> Result<Header> {
    let departed: Vec<_> = (1..FOUNDERS.into()).flat_map(Service::of).collect();
    stage.network.end(&departed, Signal::TERM)?;
    let tip = stage.generate(HONEST_BLOCKS)?;
    stage.say(format!("two of three pools leave; the third makes {}", describe(&tip)?));
    if checkpoints {
        let (_, height) = stamp(stage, HONEST)?;
        stage.say(format!("its checkpoint is in Bitcoin block {height}"));
    }
    stage.network.advance_clock(3_600)?;
    stage.network.mine(6, false)?;
    Ok(tip)
}

/// The forger is an ordinary node, alone, with every pool's old keys and a clock of its own.
fn forged_history(
    stage: &mut Stage,
    honest: &Header,
    checkpoints: bool,
) -> Result<(Participant, Header)> {
    let forger = genesis::add_participant(&mut stage.network, &[])?;
    let network = &stage.network;
    let genesis = pulsar_consensus::Network::new(network.network_file()?)?;
    for (founder, (pool, _)) in genesis.genesis_pools().enumerate() {
        let dir = network.participant_dir(founder);
        copy_vrf_keys(&dir, &network.participant_dir(forger.index))?;
        let owner = SeedFile::open(&dir.join("wallet"))?.unlock(None)?;
        genesis::certify(&forger.keys(network), &genesis, pool, &owner)?;
    }
    let clock = network.participant_dir(forger.index).join("clock");
    ClockSetting::Frozen(genesis.file().genesis_time).write(&clock)?;
    forger.configure(network, &[], &clock)?;
    network.bitcoin()?.pay(vec![forger.funding(BitcoinAccount::Anchor)?])?;
    network.launch(&chain_services(forger.index))?;
    network.mine(1, false)?;

    let node = [network.node(forger.index)?];
    let mut tip = stage.tip(forger.index)?;
    while tip.slot < honest.slot {
        tip = network.produce(&node, &clock, 1)?;
    }
    ensure!(trust(&tip)? > trust(honest)?, "the forged chain is not the denser one");
    stage.say(format!("an hour later, the old keys of all three forge {}", describe(&tip)?));

    ClockSetting::read(&network.clock_file())?.write(&clock)?;
    if checkpoints {
        let (_, height) = stamp(stage, forger.index)?;
        stage.say(format!("the forger's checkpoint is in Bitcoin block {height}"));
    }
    Ok((forger, tip))
}

fn copy_vrf_keys(from: &Path, to: &Path) -> Result<()> {
    let [from, to] = [from, to].map(|dir| dir.join("node/keys"));
    create_private_dir(&to)?;
    for file in fs::read_dir(&from).map_err(FileError::at("list", &from))?.flatten() {
        if file.path().extension().is_some_and(|extension| extension == "vrf") {
            fs::copy(file.path(), to.join(file.file_name())).map_err(FileError::at("fill", &to))?;
        }
    }
    Ok(())
}

fn chain_services(participant: usize) -> [Service; 2] {
    [Role::Node, Role::Anchor].map(|role| Service::Participant(participant, role))
}

fn await_tip(stage: &Stage, participant: usize, block: &Header) -> Result<()> {
    stage.eventually(|| {
        let tip = stage.tip(participant)?;
        ensure!(tip.id == block.id, "node{participant} is at {}", describe(&tip)?);
        Ok(())
    })
}

/// Waits until a node holds the whole chain that ends in `tip`, and so has weighed it.
fn await_rival(stage: &Stage, participant: usize, tip: &Header) -> Result<()> {
    stage.eventually(|| stage.run(participant, &format!("node block {}", tip.id))).map(drop)
}

fn trust(tip: &Header) -> Result<u128> {
    tip.trust.parse().context("the node's trust is not a number")
}

fn describe(tip: &Header) -> Result<String> {
    let trust = trust(tip)? as f64 / 1e18;
    Ok(format!("{} blocks, with trust {trust:.1} (tip {})", tip.height, short(&tip.id)))
}
