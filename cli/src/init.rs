//! `pulsar init`: a participant's directory. Run again, it adds what is missing.

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use clap::Args;
use pulsar_consensus::{BlockId, Destination, Network, PoolId};
use pulsar_host::{create_private_dir, write_new_private, write_private};
use pulsar_node::SyncMode;
use pulsar_operations::config::Config;
use pulsar_operations::input;
use pulsar_wallet::{Seed, SeedFile, WalletError};
use serde::Serialize;

use crate::context::{CONFIG_FILE, Context, NETWORK_FILE, check_makers, read_network};
use crate::network::own_contribution;
use crate::report::{Answer, Noted, Report};
use crate::{pool, prompt};

#[derive(Args)]
pub struct Command {
    /// The network to join; without it only the wallet is made
    #[arg(long, value_name = "FILE")]
    network: Option<PathBuf>,
    /// Restore the wallet from its words, typed or read from FILE
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    restore: Option<PathBuf>,
    /// Keep the seed under a password
    #[arg(long)]
    encrypt: bool,
}

#[derive(Serialize)]
struct Participant<'a> {
    dir: &'a Path,
    network: Option<&'a str>,
    genesis_id: Option<BlockId>,
    address: Option<String>,
    /// The genesis pools whose keys were made in this directory.
    pools: Vec<PoolId>,
    /// Present only if this command has just made the seed.
    words: Option<String>,
}

impl Answer for Participant<'_> {}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    let joined = command.network.as_deref().map(read_network).transpose()?;
    if let Some((network, path)) = joined.as_ref().zip(command.network.as_deref()) {
        check_makers(network, path)?;
        check_same_network(context, network)?;
    }
    let restored = command.restore.as_deref().map(read_words).transpose()?;
    let new_seed = prepare_wallet(context, restored, command.encrypt)?;
    let mut notes = Vec::new();
    if let Some(network) = &joined {
        let present = context.network_if_any()?;
        notes.extend(present.and_then(|present| describe_change(&present, network)));
        save_network(context, network)?;
    }
    let config = context.dir().join(CONFIG_FILE);
    if !input::is_present(&config) {
        write_new_private(&config, Config::template()?.as_bytes())?;
    }

    let network = context.network_if_any()?;
    let mut pools = Vec::new();
    let join = "Join a network with `pulsar init --network FILE`, or make one with `pulsar network \
        new`.";
    match &network {
        Some(network) => pools = certify_contribution(context, network, &mut notes).await?,
        None => notes.push(join.into()),
    }
    // A mistake in the settings is left for the services to report: the wallet is made already.
    if context.config().is_ok_and(|config| config.node.sync == SyncMode::Snapshot) {
        let note = "With node.sync = \"snapshot\", an empty node checks every header but no old \
            block. It trusts the majority of the stake that those were valid, which a full sync \
            does not.";
        notes.push(note.into());
    }
    let seed_file = SeedFile::open(&context.wallet_dir())?;
    if context.password_file().is_some() && !seed_file.is_encrypted() {
        let note = "The seed has no password: a password file sets one only with --encrypt. Set \
            one with `pulsar wallet password`.";
        notes.push(note.into());
    }
    if new_seed.is_some() {
        let note = "Write the words down and keep them secret: they alone restore the wallet.";
        notes.push(note.into());
    }
    let first_key = Destination::Key(seed_file.account().first_key()?);
    let participant = Participant {
        dir: context.dir(),
        network: network.as_ref().map(|network| network.file().name.as_str()),
        genesis_id: network.as_ref().map(Network::genesis_id),
        address: network.as_ref().map(|network| network.address(&first_key)),
        pools,
        words: new_seed.map(|seed| seed.words().to_string()),
    };
    Report::of(&Noted(participant, notes))
}

pub fn check_same_network(context: &Context, network: &Network) -> Result<()> {
    let Some(present) = context.network_if_any()? else { return Ok(()) };
    ensure!(
        present.genesis_id() == network.genesis_id(),
        "{} belongs to another network, `{}` with genesis id {}; name another directory with --dir",
        context.dir().display(),
        present.file().name,
        present.genesis_id()
    );
    Ok(())
}

/// What a participant must know when a new copy of the network file replaces its own.
fn describe_change(present: &Network, new: &Network) -> Option<String> {
    let loss = if new.definition().extends(present.definition()) {
        ""
    } else {
        " It lacks a checkpoint or an upgrade that the old one had, so make sure that it is the \
         newest."
    };
    (present != new)
        .then(|| format!("The new {NETWORK_FILE} takes effect when the services restart.{loss}"))
}

/// Writes the directory's network file, unless it already describes exactly this network.
pub fn save_network(context: &Context, network: &Network) -> Result<()> {
    if context.network_if_any()?.as_ref() != Some(network) {
        create_private_dir(context.dir())?;
        let text = toml::to_string(network.definition())?;
        write_private(&context.dir().join(NETWORK_FILE), text.as_bytes())?;
    }
    Ok(())
}

fn read_words(file: &Path) -> Result<Seed> {
    let typed = file == Path::new("-") && io::stdin().is_terminal();
    let words = if typed { prompt::hidden("Seed words: ")? } else { input::read_text(file)? };
    Ok(words.parse()?)
}

/// Creates or restores the wallet, or checks the one that exists. Returns the seed only if it is
/// newly generated, because the user must then write its words down.
fn prepare_wallet(
    context: &Context,
    restored: Option<Seed>,
    encrypt: bool,
) -> Result<Option<Seed>> {
    let dir = context.wallet_dir();
    let present = match SeedFile::open(&dir) {
        Err(WalletError::NoSeed(_)) => {
            let password =
                encrypt.then(|| prompt::new_password(context.password_file())).transpose()?;
            let seed = restored.clone().unwrap_or_else(Seed::generate);
            SeedFile::create(&dir, &seed, password.as_deref().map(String::as_str))?;
            return Ok(restored.is_none().then_some(seed));
        }
        present => present?,
    };
    if let Some(seed) = restored {
        let (same, dir) = (seed.signer()?.account() == present.account(), dir.display());
        ensure!(same, "{dir} holds another wallet; restore into a new directory with --dir");
    }
    ensure!(
        !encrypt || present.is_encrypted(),
        "the wallet exists already; encrypt it with `pulsar wallet password`"
    );
    if encrypt && context.password_file().is_some() {
        context.seed().context(
            "the wallet exists already, and keeps its password; change that with `pulsar wallet \
             password`",
        )?;
    }
    Ok(None)
}

/// Gives each genesis pool that was made here its first KES key. Returns those pools.
async fn certify_contribution(
    context: &Context,
    network: &Network,
    notes: &mut Vec<String>,
) -> Result<Vec<PoolId>> {
    let Some(contribution) = own_contribution(context)? else { return Ok(Vec::new()) };
    let own_key = SeedFile::open(&context.wallet_dir())?.account().owner_key()?;
    let keys = pool::key_store(context)?;
    let (mut pools, mut uncertified) = (Vec::new(), Vec::new());
    for terms in &contribution.pools {
        let Some((pool, _)) = network.genesis_pools().find(|(_, genesis)| *genesis == terms) else {
            notes.push(format!(
                "Your pool with VRF key {} is not in this network on the terms that you \
                 contributed; ask its founder.",
                terms.vrf_key
            ));
            continue;
        };
        pools.push(pool);
        // If the pool had a key here and it was removed, the pool may now sign on another machine.
        // A new key here could then get it slashed.
        match keys.has_held(pool) {
            true => {}
            false if terms.owner == own_key => uncertified.push(pool),
            false => notes.push(format!(
                "Give your pool a signing key with `pulsar pool certify {pool} --out FILE`."
            )),
        }
    }
    if !uncertified.is_empty() {
        let owner = context.seed()?.signer()?.owner()?;
        for pool in uncertified {
            pool::certify_with(context, pool, &owner, 0).await?;
        }
    }
    Ok(pools)
}
