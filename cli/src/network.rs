//! `pulsar network`: making a network file from the pools that operators contribute.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Args, Subcommand, ValueEnum, value_parser};
use pulsar_consensus::{
    Allocation, Amount, BitcoinNetwork, BitcoinRef, Destination, Mainchain, Network, NetworkFile,
    Parameters, PoolTerms, PublicKey, Ratio,
};
use pulsar_host::{FileError, system_time};
use pulsar_wallet::SeedFile;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::arguments::{Charges, public_key};
use crate::config::Setting;
use crate::context::{Context, read_network};
use crate::report::{Report, wide};
use crate::{addresses, input, pool};

pub const CONTRIBUTION_FILE: &str = "contribution.toml";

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
    /// Give coins to a key; what is left of the supply is shared equally by the contributors
    #[arg(long = "allocate", value_name = "KEY=COINS", value_parser = allocation)]
    allocations: Vec<Allocation>,
    /// A node that newcomers dial, such as /ip4/192.0.2.1/tcp/9641
    #[arg(long = "boot-node", value_name = "MULTIADDRESS", value_parser = addresses::boot_node)]
    boot_nodes: Vec<String>,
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

/// One operator's part of a genesis. It holds no secret.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Contribution {
    format: u32,
    /// Gets the operator's part of the coins that are not pledged.
    payee: PublicKey,
    pub pools: Vec<PoolTerms>,
}

impl Contribution {
    /// The one whose keys were made in this directory.
    pub fn own(context: &Context) -> Result<Option<Self>> {
        let path = context.dir().join(CONTRIBUTION_FILE);
        let read = input::is_present(&path).then(|| input::read_versioned(&path)).transpose();
        read.map_err(|error| {
            anyhow!(
                "{error:#}; if the file is damaged, take the founder's copy, or move it away if \
                 its pools have their keys already"
            )
        })
    }

    /// Makes the keys. Nothing uses them until the contribution is saved.
    fn new(context: &Context, options: &Contribute) -> Result<Self> {
        let path = context.dir().join(CONTRIBUTION_FILE);
        ensure!(
            !path.exists(),
            "{} exists already; edit its terms, or remove it to start again",
            path.display()
        );
        let account = SeedFile::open(&context.wallet_dir())?.account();
        let owner = options.owner.unwrap_or(account.owner_key()?);
        let (keys, Charges { cost, margin }) = (pool::key_store(context)?, options.charges);
        let pool = |_| {
            Ok(PoolTerms {
                owner,
                vrf_key: keys.create_vrf_key()?,
                pledge: options.pledge,
                fixed_cost: cost,
                margin,
            })
        };
        Ok(Self {
            format: input::FORMAT,
            payee: options.owner.unwrap_or(account.first_key()?),
            pools: (0..options.pools).map(pool).collect::<Result<_>>()?,
        })
    }

    fn save(&self, context: &Context) -> Result<()> {
        publish(&context.dir().join(CONTRIBUTION_FILE), self)
    }
}

pub async fn run(command: Command, context: &Context) -> Result<Report> {
    match command {
        Command::Contribute(options) => {
            Contribution::new(context, &options)?.save(context)?;
            let report = Report::from(json!({"file": context.dir().join(CONTRIBUTION_FILE)}));
            Ok(report.note("Send a copy to the founder. It holds no secret. Then run `pulsar init --network FILE`."))
        }
        Command::New(options) => new(context, options),
        Command::Show { file } => {
            let network = file.map_or_else(|| context.network(), |file| read_network(&file))?;
            Ok(describe(&network)?.into())
        }
    }
}

fn new(context: &Context, options: New) -> Result<Report> {
    let path = input::typed_path(&options.out);
    let out = path.display();
    ensure!(!path.exists(), "{out} exists already; name another file with --out");
    let bitcoin = mainchain(context, options.bitcoin, options.start)?;
    let defaults = if matches!(options.bitcoin, Follows::Regtest) {
        Parameters::regtest()
    } else {
        Parameters::default()
    };
    let mut settings = options.parameters.iter();
    let parameters = settings
        .try_fold(defaults, |parameters, setting| setting.apply(&parameters))
        .context("--param")?;

    let own_file = context.dir().join(CONTRIBUTION_FILE);
    let reuses_own = options.contributions.is_empty() && input::is_present(&own_file);
    let files = if reuses_own { vec![own_file.clone()] } else { options.contributions };
    let contributions = match files.as_slice() {
        [] => vec![founders_contribution(context, &parameters)?],
        files => files.iter().map(|file| input::read_versioned(file)).collect::<Result<_>>()?,
    };
    let file = NetworkFile {
        name: options.name,
        genesis_time: system_time().as_secs(),
        boot_nodes: options.boot_nodes,
        bitcoin,
        outputs: share_out(&parameters, &contributions, options.allocations)?,
        parameters,
        pools: contributions.iter().flat_map(|contribution| contribution.pools.clone()).collect(),
        checkpoints: Vec::new(),
        upgrades: Vec::new(),
    };
    // The genesis id must be that of the file as everyone will read it.
    let file = input::parse_toml(&toml::to_string(&file)?)?;
    let network =
        Network::new(file).map_err(|error| anyhow!("no network file was made: {error}"))?;
    // Saved only now, or a second try with corrected parameters would keep the first one's pledge.
    if let ([], [founders]) = (files.as_slice(), contributions.as_slice()) {
        founders.save(context)?;
    }
    publish(&path, network.file())?;
    let mut report = Report::from(describe(&network)?);
    if reuses_own {
        report = report
            .note(format!("The pools and their pledges are those in {}.", own_file.display()));
    }
    let pledged = Amount::sum(network.file().pools.iter().map(|pool| pool.pledge))?;
    if network.file().outputs.iter().any(|output| output.amount > pledged) {
        report = report.note("A single holder has more coins than all the pools, and could take the chain over by staking them.");
    }
    Ok(report.note(format!("Every participant, you too, now runs `pulsar init --network {out}`.")))
}

fn founders_contribution(context: &Context, parameters: &Parameters) -> Result<Contribution> {
    let pledge = parameters.saturation().min(Amount(parameters.genesis_supply.0 / 2));
    let charges = Charges { cost: Amount::ZERO, margin: Ratio::ZERO };
    Contribution::new(context, &Contribute { pledge, pools: 1, charges, owner: None })
}

/// Adds each contributor's equal part of what is neither pledged nor allocated.
fn share_out(
    parameters: &Parameters,
    contributions: &[Contribution],
    mut outputs: Vec<Allocation>,
) -> Result<Vec<Allocation>> {
    let pledges = contributions.iter().flat_map(|part| &part.pools).map(|pool| pool.pledge);
    let taken = Amount::sum(pledges.chain(outputs.iter().map(|output| output.amount)))?;
    let supply = parameters.genesis_supply;
    let mut rest = supply.minus(taken).map_err(|_| {
        anyhow!("pledges and allocations come to {taken} coins, more than the supply of {supply}; lower them, or raise --param genesis_supply")
    })?;
    for (left, contribution) in (1..=contributions.len() as u64).rev().zip(contributions) {
        let amount = Amount(rest.0 / left);
        rest = rest.minus(amount)?;
        outputs.extend(
            (amount > Amount::ZERO)
                .then_some(Allocation { amount, to: Destination::Key(contribution.payee) }),
        );
    }
    Ok(outputs)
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
        let core = pulsar_mainchain::Client::new(
            &context.config()?.bitcoin,
            pulsar_proto::bitcoin_network(network),
        )?;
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

fn describe(network: &Network) -> Result<Value> {
    let file = network.file();
    let pool = |(id, terms): (_, &PoolTerms)| {
        json!({
            "pool": id,
            "pledge_atoms": wide(terms.pledge.0),
            "fixed_cost_atoms": wide(terms.fixed_cost.0),
            "margin": terms.margin,
            "owner": terms.owner,
        })
    };
    let output = |output: &Allocation| json!({"atoms": wide(output.amount.0), "address": network.address(&output.to)});
    Ok(json!({
        "name": file.name,
        "genesis_id": network.genesis_id(),
        "genesis_time": file.genesis_time,
        "bitcoin": file.bitcoin,
        "changed_parameters": changed_parameters(&file.parameters)?,
        "supply_atoms": wide(file.parameters.genesis_supply.0),
        "pledged_atoms": wide(Amount::sum(file.pools.iter().map(|pool| pool.pledge))?.0),
        "pools": network.genesis_pools().map(pool).collect::<Value>(),
        "outputs": file.outputs.iter().map(output).collect::<Value>(),
        "boot_nodes": file.boot_nodes,
        "checkpoints": file.checkpoints,
        "upgrades": file.upgrades,
    }))
}

/// Those that differ from the defaults.
fn changed_parameters(parameters: &Parameters) -> Result<toml::Table> {
    let defaults = toml::Table::try_from(Parameters::default())?;
    let mut changed = toml::Table::try_from(parameters)?;
    changed.retain(|key, value| defaults.get(key) != Some(value));
    Ok(changed)
}

/// Writes a new file that anyone may read.
fn publish(path: &Path, contents: &impl Serialize) -> Result<()> {
    let text = toml::to_string(contents)?;
    let write = |mut file: File| {
        // Half a file would be in the way of the next try.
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
    Ok(Allocation {
        amount: coins.parse()?,
        to: Destination::Key(public_key(key).map_err(anyhow::Error::msg)?),
    })
}
