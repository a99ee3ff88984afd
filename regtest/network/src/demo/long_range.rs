//! The long-range attack, run twice: on a chain that nobody checkpointed, then on one that was.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use pulsar_consensus::Parameters;
use pulsar_host::{ClockSetting, FileError, create_private_dir};
use pulsar_proto::v1::Header;
use pulsar_wallet::{BitcoinAccount, SeedFile};
use rustix::process::Signal;

use super::runner::{Demo, Setup, short};
use crate::genesis::{self, Participant};
use crate::options::Options;
use crate::service::{Role, Service};

/// Blocks become final early, so that a fork below the final height takes only seconds to make.
const MAX_REORG: u64 = 25;
const HONEST_BLOCKS: u32 = 60;
/// Only the first founder's pool stays online. A forger with the keys of all three therefore wins
/// three times as many slots as the honest chain has.
const FOUNDERS: u8 = 3;
const HONEST: usize = 0;

pub(super) fn run(setup: &Setup, dir: &Path) -> Result<()> {
    (setup.print)(&format!(
        "A long-range attack, on regtest with blocks final after {MAX_REORG}. Bitcoin is {}.",
        setup.backend
    ));
    let options = Options {
        nodes: Some(FOUNDERS),
        parameters: Some(Parameters { max_reorg: MAX_REORG, ..Parameters::regtest() }),
        ..Options::default()
    };
    Demo::with_network(setup, &dir.join("without-checkpoints"), options.clone(), |demo| {
        demo.heading("1. Without checkpoints");
        attack(demo, false)
    })?;
    Demo::with_network(setup, &dir.join("with-checkpoints"), options, |demo| {
        demo.heading("2. With checkpoints");
        attack(demo, true)?;
        demo.heading("Old keys can forge a denser history, but cannot back-date it on Bitcoin.");
        Ok(())
    })
}

fn attack(demo: &mut Demo, checkpoints: bool) -> Result<()> {
    let honest = honest_history(demo, checkpoints)?;
    let (forger, forged) = forged_history(demo, &honest, checkpoints)?;

    let newcomer = genesis::add_participant(&mut demo.network, &[forger.address()])?;
    demo.network.launch(&chain_services(newcomer.index))?;
    await_tip(demo, newcomer.index, &forged)?;
    demo.say("a new node meets the forger first, and takes its chain");

    // From here on both chains reach the newcomer, and the forged one reaches the honest node.
    let clock = demo.network.clock_file();
    let founder = demo.network.manifest.founders[HONEST].clone();
    newcomer.configure(&demo.network, &[forger.address(), founder.clone()], &clock)?;
    forger.configure(&demo.network, &[founder], &clock)?;
    let nodes = [newcomer.index, forger.index].map(|n| Service::Participant(n, Role::Node));
    demo.network.stop_services(&nodes, Signal::TERM)?;
    demo.network.launch(&nodes)?;
    await_side_chain(demo, newcomer.index, &honest)?;
    await_side_chain(demo, HONEST, &forged)?;

    if checkpoints {
        await_tip(demo, newcomer.index, &honest)?;
        demo.say("it meets an honest node, finds that chain on Bitcoin first, and changes over");
    } else {
        ensure!(demo.tip(newcomer.index)?.id == forged.id, "the new node left the forged chain");
        demo.say("it meets an honest node too, but nothing tells the two apart: it stays fooled");
    }
    ensure!(demo.tip(HONEST)?.id == honest.id, "the running node left the honest chain");
    demo.say("the node that ran all along fetches the forgery too, and does not move");
    Ok(())
}

fn honest_history(demo: &Demo, checkpoints: bool) -> Result<Header> {
    let departed: Vec<_> = (1..FOUNDERS.into()).flat_map(Service::of).collect();
    demo.network.stop_services(&departed, Signal::TERM)?;
    let tip = demo.generate(HONEST_BLOCKS)?;
    demo.say(format!("two of three pools leave; the third makes {}", describe(&tip)?));
    if checkpoints {
        let (_, height) = demo.post_checkpoint(HONEST)?;
        demo.say(format!("its checkpoint is in Bitcoin block {height}"));
    }
    demo.network.advance_clock(3_600)?;
    demo.network.mine(6, false)?;
    Ok(tip)
}

/// The forger is an ordinary node, alone, with every pool's old keys and a clock of its own.
fn forged_history(
    demo: &mut Demo,
    honest: &Header,
    checkpoints: bool,
) -> Result<(Participant, Header)> {
    let forger = genesis::add_participant(&mut demo.network, &[])?;
    let network = &demo.network;
    let genesis = network.genesis()?;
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
    let mut tip = demo.tip(forger.index)?;
    while tip.slot < honest.slot {
        tip = network.produce(&node, &clock, 1)?;
    }
    ensure!(trust(&tip)? > trust(honest)?, "the forged chain is not the denser one");
    demo.say(format!("an hour later, the old keys of all three forge {}", describe(&tip)?));

    ClockSetting::read(&network.clock_file())?.write(&clock)?;
    if checkpoints {
        let (_, height) = demo.post_checkpoint(forger.index)?;
        demo.say(format!("the forger's checkpoint is in Bitcoin block {height}"));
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

fn await_tip(demo: &Demo, participant: usize, block: &Header) -> Result<()> {
    demo.eventually(|| {
        let tip = demo.tip(participant)?;
        ensure!(tip.id == block.id, "node{participant} is at {}", describe(&tip)?);
        Ok(())
    })
}

/// Waits until a node holds the whole chain that ends in `tip`, and so has run fork choice on it.
fn await_side_chain(demo: &Demo, participant: usize, tip: &Header) -> Result<()> {
    demo.eventually(|| demo.pulsar(participant, &format!("node block {}", tip.id))).map(drop)
}

fn trust(tip: &Header) -> Result<u128> {
    tip.trust.parse().context("the node's trust is not a number")
}

fn describe(tip: &Header) -> Result<String> {
    let trust = trust(tip)? as f64 / 1e18;
    Ok(format!("{} blocks, with trust {trust:.1} (tip {})", tip.height, short(&tip.id)))
}
