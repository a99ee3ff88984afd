//! `pulsar network`: making a network file from the pools that operators contribute, and
//! scheduling its upgrades.

mod rules;
mod summary;
mod upgrade;

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Args, Subcommand, ValueEnum, value_parser};
use pulsar_consensus::{
    Allocation, AllocationError, Amount, BitcoinNetwork, BitcoinRef, Contribution, Destination,
    Mainchain, Network, NetworkFile, Parameters, PoolTerms, PublicKey, Ratio,
};
use pulsar_host::{FileError, system_time};
use pulsar_mainchain::Client;
use pulsar_operations::config::Setting;
use pulsar_operations::upgrade::found;
use pulsar_operations::{CONTRIBUTION_FILE, addresses, input};
use pulsar_proto::bitcoin_network;
use pulsar_wallet::SeedFile;
use serde::Serialize;

pub use self::rules::{Entry, Rules};
use self::summary::describe;
pub use self::upgrade::Scheduled;
use crate::arguments::{Charges, public_key};
use crate::context::{Context, NETWORK_FILE, check_makers, read_network};
use crate::pool;
use crate::report::{Answer, Noted, Report};

/// How far below Bitcoin's tip a network starts, so that no reorg reaches its start block.
const START_DEPTH: u32 = 100;

#[derive(Subcommand)]
pub enum Command {
    /// Make the keys of genesis pools here, and a public file to send to the network's founder
    Contribute(Contribute),
    /// Make a network file
    New(New),
    /// Check a network file, and show its genesis id, pools and coins
    Show {
        /// [default: this directory's]
        file: Option<PathBuf>,
    },
    /// Schedule a change of rules, by adding its entry to a network file
    Upgrade {
        /// [default: this directory's]
        file: Option<PathBuf>,
        #[command(flatten)]
        entry: Entry,
    },
}

#[derive(Args)]
pub struct Contribute {
    /// The pledge of each pool
    #[arg(long, value_name = "COINS")]
    pledge: Amount,
    /// How many pools
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1_000))]
    pools: u16,
    #[command(flatten)]
    charges: Charges,
    /// Who owns the pools and gets the coins, as `pulsar wallet key` prints it [default: this wallet]
    #[arg(long, value_name = "KEY", value_parser = public_key)]
    owner: Option<PublicKey>,
}

#[derive(Args)]
pub struct New {
    /// The operators' contribution files [default: this directory's, or a new one of one saturated pool]
    #[arg(value_name = "CONTRIBUTION")]
    contributions: Vec<PathBuf>,
    /// What people will call it
    #[arg(long)]
    name: String,
    /// The Bitcoin network to follow, or none for a stand-alone chain
    #[arg(long)]
    bitcoin: Follows,
    /// The Bitcoin block to start from [default: 100 below the tip of your Bitcoin Core]
    #[arg(long, value_name = "HEIGHT:HASH", value_parser = bitcoin_block)]
    start: Option<BitcoinRef>,
    /// Set a consensus parameter, as in block_spacing=30
    #[arg(long = "param", value_name = "KEY=VALUE")]
    parameters: Vec<Setting>,
    #[command(flatten)]
    rules: Rules,
    /// Give coins to a key; what is left of the supply is shared equally by the contributors
    #[arg(long = "allocate", value_name = "KEY=COINS", value_parser = allocation)]
    allocations: Vec<Allocation>,
    /// A node that newcomers dial, such as /ip4/192.0.2.1/tcp/9641
    #[arg(long = "boot-node", value_name = "MULTIADDRESS", value_parser = addresses::boot_node)]
    boot_nodes: Vec<String>,
    /// A maker that every taker asks, as its `pulsar maker status` prints it
    #[arg(long = "maker", value_name = "KEY@HOST:PORT", value_parser = addresses::listed_maker)]
    makers: Vec<String>,
    /// The file to write
    #[arg(long, default_value = "network.toml", value_name = "FILE")]
    out: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Follows {
    Mainnet,
    Testnet4,
    Signet,
    Regtest,
    None,
}

#[derive(Serialize)]
struct Contributed {
    file: PathBuf,
}

impl Answer for Contributed {}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::Contribute(options) => {
            let file = context.dir().join(CONTRIBUTION_FILE);
            publish(&file, &contribute(context, &options)?)?;
            let note = "Send a copy to the founder. It holds no secret. Then run `pulsar init \
                --network FILE`.";
            Report::of(&Noted(Contributed { file }, vec![note.into()]))
        }
        Command::New(options) => new(context, options),
        Command::Show { file: Some(file) } => show(&read_network(&file)?, &file),
        Command::Show { file: None } => {
            show(&context.network()?, &context.dir().join(NETWORK_FILE))
        }
        Command::Upgrade { file, entry } => upgrade::run(context, file, entry.into()).await,
    }
}

fn show(network: &Network, path: &Path) -> Result<Report> {
    check_makers(network, path)?;
    Report::of(&describe(network)?)
}

/// The contribution whose keys were made in this directory, if there is one.
pub fn own_contribution(context: &Context) -> Result<Option<Contribution>> {
    let path = context.dir().join(CONTRIBUTION_FILE);
    let read = input::is_present(&path).then(|| input::read_versioned(&path)).transpose();
    read.map_err(|error| {
        anyhow!(
            "{error:#}; if the file is damaged, take the founder's copy, or move it away if \
             its pools have their keys already"
        )
    })
}

/// Makes the VRF keys of a new contribution. Nothing uses them until the contribution is saved.
fn contribute(context: &Context, options: &Contribute) -> Result<Contribution> {
    let path = context.dir().join(CONTRIBUTION_FILE);
    let name = path.display();
    ensure!(!path.exists(), "{name} exists already; edit its terms, or remove it to start again");
    let Contribute { pledge, pools, charges: Charges { cost, margin }, owner } = *options;
    let account = SeedFile::open(&context.wallet_dir())?.account();
    let payee = owner.unwrap_or(account.first_key()?);
    let (owner, keys) = (owner.unwrap_or(account.owner_key()?), pool::key_store(context)?);
    let terms = |vrf_key| PoolTerms { owner, vrf_key, pledge, fixed_cost: cost, margin };
    let pools = (0..pools).map(|_| keys.create_vrf_key().map(terms)).collect::<Result<_, _>>()?;
    Ok(Contribution { format: input::FORMAT, payee, pools })
}

fn new(context: &Context, options: New) -> Result<Report> {
    let out = options.out.display();
    ensure!(!options.out.exists(), "{out} exists already; name another file with --out");
    let bitcoin = mainchain(context, options.bitcoin, options.start)?;
    ensure!(
        bitcoin.is_some() || options.makers.is_empty(),
        "a stand-alone chain has no swaps; leave out --maker"
    );
    let mut parameters = match options.bitcoin {
        Follows::Regtest => Parameters::regtest(),
        _ => Parameters::default(),
    };
    for setting in &options.parameters {
        parameters = setting.apply(&parameters).context("--param")?;
    }

    let own_file = context.dir().join(CONTRIBUTION_FILE);
    let reuses_own = options.contributions.is_empty() && input::is_present(&own_file);
    let files = if reuses_own { vec![own_file.clone()] } else { options.contributions };
    let contributions = match files.as_slice() {
        [] => vec![founders_contribution(context, &parameters)?],
        files => files.iter().map(|file| input::read_versioned(file)).collect::<Result<_, _>>()?,
    };
    let file = NetworkFile {
        name: options.name,
        genesis_time: system_time().as_secs(),
        boot_nodes: options.boot_nodes,
        bitcoin,
        parameters,
        pools: Vec::new(),
        outputs: options.allocations,
        checkpoints: Vec::new(),
        upgrades: Vec::new(),
    };
    let file = file.with_contributions(&contributions).map_err(|error| match error {
        AllocationError::OverSupply { .. } => {
            anyhow!("{error}; lower them, or raise --param genesis_supply")
        }
        AllocationError::OutOfRange(error) => error.into(),
    })?;
    let mut file = found(file, options.rules.rules, options.rules.threshold_ceiling)?;
    file.makers = options.makers;
    // Reading a file normalises its text, such as accents in the name. The genesis id must be that
    // of the file as everyone will read it, so it is written out and parsed again first.
    let file = input::parse_toml(&toml::to_string(&file)?)?;
    let network =
        Network::define(file).map_err(|error| anyhow!("no network file was made: {error}"))?;
    // The founder's contribution is saved only once the network is valid. Otherwise a second try
    // with corrected parameters would reuse the pledge that the first try worked out.
    if let ([], [founders]) = (files.as_slice(), contributions.as_slice()) {
        publish(&own_file, founders)?;
    }
    publish(&options.out, network.definition())?;
    let mut notes = Vec::new();
    if reuses_own {
        notes.push(format!("The pools and their pledges are those in {}.", own_file.display()));
    }
    if network.file().has_dominant_holder() {
        let note = "A single holder has more coins than all the pools, and could take the chain \
            over by staking them.";
        notes.push(note.into());
    }
    if network.rules_at(1).edition == 1 && !network.definition().makers.is_empty() {
        notes.push("Version 0.1.0 cannot read this file, because of `makers`.".into());
    }
    notes.push(format!("Every participant, you too, now runs `pulsar init --network {out}`."));
    Report::of(&Noted(describe(&network)?, notes))
}

/// The default for a founder who starts alone: one saturated pool, of at most half the supply.
fn founders_contribution(context: &Context, parameters: &Parameters) -> Result<Contribution> {
    let pledge = parameters.saturation().min(Amount(parameters.genesis_supply.0 / 2));
    let charges = Charges { cost: Amount::ZERO, margin: Ratio::ZERO };
    contribute(context, &Contribute { pledge, pools: 1, charges, owner: None })
}

fn mainchain(
    context: &Context,
    follows: Follows,
    start: Option<BitcoinRef>,
) -> Result<Option<Mainchain>> {
    let network = match follows {
        Follows::Mainnet => BitcoinNetwork::Mainnet,
        Follows::Testnet4 => BitcoinNetwork::Testnet4,
        Follows::Signet => BitcoinNetwork::Signet,
        Follows::Regtest => BitcoinNetwork::Regtest,
        Follows::None => {
            ensure!(
                start.is_none(),
                "a stand-alone chain has no Bitcoin block to start from; leave out --start"
            );
            return Ok(None);
        }
    };
    let ask_core = || {
        let core = Client::new(&context.config()?.bitcoin, bitcoin_network(network))?;
        let chain = core.chain_info()?;
        ensure!(!chain.syncing, "it is still syncing");
        let height = chain.tip.height.saturating_sub(START_DEPTH);
        let hash = core.block_hash(height)?.context("its chain has just changed")?;
        Ok(BitcoinRef { height, hash: hash.to_string().parse()? })
    };
    let start = start
        .map_or_else(ask_core, Ok)
        .context("--start is not given, and Bitcoin Core cannot name a start block")?;
    Ok(Some(Mainchain { network, start }))
}

/// Writes a new file that anyone may read.
fn publish(path: &Path, contents: &impl Serialize) -> Result<()> {
    let text = toml::to_string(contents)?;
    let write = |mut file: File| {
        // A partly written file is removed, or it would block the next try.
        let written = file.write_all(text.as_bytes()).and_then(|()| file.sync_all());
        written.inspect_err(|_| drop(fs::remove_file(path)))
    };
    Ok(File::create_new(path).and_then(write).map_err(FileError::at("write", path))?)
}

fn bitcoin_block(text: &str) -> Result<BitcoinRef> {
    let (height, hash) = text.split_once(':').context("write it as HEIGHT:HASH")?;
    Ok(BitcoinRef { height: height.trim().parse()?, hash: hash.parse()? })
}

fn allocation(text: &str) -> Result<Allocation> {
    let (key, coins) = text.split_once('=').context("write it as KEY=COINS")?;
    Ok(Allocation { amount: coins.parse()?, to: Destination::Key(public_key(key)?) })
}
