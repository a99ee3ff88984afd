//! A newcomer joins an old network from a snapshot, beside a Bitcoin that has pruned its blocks.

use std::path::Path;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result, bail, ensure};
use pulsar_consensus::{Amount, Parameters};
use pulsar_host::{FileError, write_private};
use pulsar_proto::v1::{Header, JoinProgress};

use super::runner::{Demo, Setup, short, text};
use crate::genesis;
use crate::network::{CONFIG_FILE, Node};
use crate::options::{Founding, Options};
use crate::service::{Role, Service};

const FOUNDERS: u8 = 2;
const MAX_REORG: u64 = 5;
const EPOCH: u32 = 15;
const EPOCHS: u32 = 6;
/// A stage of so small a join can pass within one ordinary pause, so its status is read in bursts.
const GLANCES: u32 = 2_000;
const GLANCE_INTERVAL: Duration = Duration::from_millis(2);

pub(super) fn run(setup: &Setup, dir: &Path) -> Result<()> {
    (setup.print)(&format!(
        "Joining an old network, on regtest with epochs of {EPOCH} blocks that are final after \
         {MAX_REORG}. Bitcoin is {}.",
        setup.backend
    ));
    let (max_reorg, epoch) = (MAX_REORG, EPOCH.into());
    let parameters = Parameters { max_reorg, epoch, cool_down: 3 * epoch, ..Parameters::regtest() };
    let options =
        Options { nodes: Some(FOUNDERS), parameters: Some(parameters), ..Options::default() };
    let founding = Founding { prune: true, ..Founding::default() };
    Demo::with_founding(setup, dir, options, founding, |demo| {
        let last_checkpoint = grow_old(demo)?;
        prune_bitcoin(demo, last_checkpoint)?;
        let newcomer = join(demo)?;
        compare(demo, newcomer)?;
        demo.heading(format!("5. node{newcomer} is paid, and pays"));
        for (from, to, coins) in [(1, newcomer, 25), (newcomer, 0, 10)] {
            let (txid, height) = pay(demo, from, to, Amount::coins(coins))?;
            let txid = short(&txid);
            demo.say(format!("node{from} pays node{to} {coins} coins: {txid}, in block {height}"));
        }
        let digest = shared_digest(demo, newcomer)?;
        demo.heading(format!(
            "The newcomer keeps up ({}), with no old block of either chain and no trusted server.",
            short(&digest)
        ));
        Ok(())
    })
}

/// Returns the height of the Bitcoin block with the last checkpoint.
fn grow_old(demo: &Demo) -> Result<u32> {
    demo.heading("1. The network grows old. Each epoch's first block commits to the state");
    let mut bitcoin_height = 0;
    for epoch in 0..EPOCHS {
        let (txid, height) = pay(demo, 0, 1, Amount::coins(100))?;
        let end = u64::from((epoch + 1) * EPOCH);
        demo.generate(end.saturating_sub(height).try_into()?)?;
        (_, bitcoin_height) = demo.post_checkpoint(0)?;
        demo.say(format!(
            "epoch {epoch}: payment {} in block {height}; a checkpoint of block {} in Bitcoin block \
             {bitcoin_height}",
            short(&txid),
            demo.tip(0)?.height
        ));
    }
    Ok(bitcoin_height)
}

fn prune_bitcoin(demo: &Demo, last_checkpoint: u32) -> Result<()> {
    demo.heading("2. Bitcoin prunes its old blocks");
    let kept = demo.network.prune()?;
    ensure!(kept > last_checkpoint, "Bitcoin still has block {last_checkpoint}");
    demo.say(format!("it has only the headers below {kept}, so none of the checkpoints"));
    Ok(())
}

/// Adds a participant, and shows its status until it has joined. Returns its number.
fn join(demo: &mut Demo) -> Result<usize> {
    let peers = demo.network.manifest.founders.clone();
    let participant = genesis::add_participant(&mut demo.network, &peers)?;
    participant.create_bitcoin_wallets(&demo.network)?;
    let (newcomer, tip) = (participant.index, demo.tip(0)?);
    choose_snapshot_sync(&demo.network.participant_dir(newcomer).join(CONFIG_FILE))?;
    demo.heading(format!("3. node{newcomer} starts empty, with sync = \"snapshot\""));

    // It knows how far it has to go once it has met a peer, and sets off once it has an anchor.
    demo.network.launch(&[Service::Participant(newcomer, Role::Node)])?;
    let (network, node) = (&demo.network, demo.network.node(newcomer)?);
    let first = demo.eventually(|| node.status()?.join.context("the node is not joining"))?;
    thread::scope(|scope| {
        // The join can be over before the anchor answers its first call.
        let anchor =
            scope.spawn(|| network.launch(&[Service::Participant(newcomer, Role::Anchor)]));
        let watched = watch(demo, &node, first, &tip);
        anchor.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).and(watched)
    })?;
    demo.say(format!("it is on block {} ({})", tip.height, short(&tip.id)));
    demo.network.launch(&Service::of(newcomer))?;
    demo.eventually(|| demo.network.check_bridge_synced(newcomer))?;
    Ok(newcomer)
}

/// Prints each stage that the node's status shows, until the node is on `tip`.
fn watch(demo: &Demo, node: &Node, mut shown: JoinProgress, tip: &Header) -> Result<()> {
    demo.say(describe(&shown));
    demo.eventually(|| {
        for _ in 0..GLANCES {
            let status = node.status()?;
            if status.tip.is_some_and(|reached| reached.id == tip.id) {
                return Ok(());
            }
            if let Some(next) = status.join.filter(|it| it.total > 0 && it.stage != shown.stage) {
                demo.say(describe(&next));
                shown = next;
            }
            thread::sleep(GLANCE_INTERVAL);
        }
        bail!("node{} is still {}", node.index, describe(&shown))
    })
}

fn choose_snapshot_sync(path: &Path) -> Result<()> {
    let text = fs::read_to_string(path).map_err(FileError::at("read", path))?;
    let mut config: toml::Table = text.parse()?;
    let node = config.get_mut("node").and_then(toml::Value::as_table_mut);
    node.context("the settings have no [node]")?.insert("sync".into(), "snapshot".into());
    Ok(write_private(path, config.to_string().as_bytes())?)
}

fn describe(JoinProgress { stage, done, total, .. }: &JoinProgress) -> String {
    match stage.as_str() {
        "headers" => format!("checking headers: {done} of {total}"),
        "state" => format!("loading the committed state from its peers: {done} of {total} bytes"),
        _ => format!("validating the blocks after that state: at {done} of {total}"),
    }
}

fn compare(demo: &Demo, newcomer: usize) -> Result<()> {
    demo.heading("4. What it has");
    let status = demo.network.node(newcomer)?.status()?;
    let (first, last) = (status.history_from, demo.tip(newcomer)?.height);
    ensure!(first > 1, "node{newcomer} has fetched every block");
    demo.say(format!("every header, and only blocks {first} to {last}"));

    let checkpoints = demo.pulsar(0, "anchor list")?;
    demo.eventually(|| {
        let is_same = demo.pulsar(newcomer, "anchor list")? == checkpoints;
        ensure!(is_same, "node{newcomer} has other checkpoints than node0");
        Ok(())
    })?;
    ensure!(status.bitcoin_blocks_from_peers > 0, "node{newcomer} has read every Bitcoin block");
    let count = checkpoints.as_array().map_or(0, Vec::len);
    demo.say(format!("all {count} checkpoints, which its peers proved against Bitcoin's headers"));
    let digest = shared_digest(demo, newcomer)?;
    demo.say(format!("the state of the nodes that validated every block ({})", short(&digest)));
    Ok(())
}

/// Makes blocks until the payee has a new payment. Returns its txid and its height.
fn pay(demo: &Demo, from: usize, to: usize, amount: Amount) -> Result<(String, u64)> {
    let address = demo.pulsar(to, "wallet address")?;
    let address = text(&address["address"])?;
    let before = demo.balance(to)?.atoms;
    let sent = demo.pulsar(from, &format!("wallet send {address} {amount}"))?;
    let txid = text(&sent["txid"])?;
    let (_, block) = demo.eventually(|| {
        demo.generate(1)?;
        demo.pulsar_transaction(to, txid)
    })?;
    let gain = demo.balance(to)?.atoms.checked_sub(before);
    ensure!(gain == Some(amount.0), "node{to} did not gain {amount} coins");
    Ok((txid.to_owned(), block.height))
}

/// The digest of the newcomer's state, which must be that of every founder.
fn shared_digest(demo: &Demo, newcomer: usize) -> Result<String> {
    let audit = demo.pulsar(newcomer, "node audit")?;
    ensure!(audit["supply_ok"] == true, "the supply does not add up on node{newcomer}");
    for founder in 0..FOUNDERS.into() {
        ensure!(demo.pulsar(founder, "node audit")? == audit, "node{founder} has another state");
    }
    Ok(text(&audit["state_digest"])?.to_owned())
}
