//! The files of a new network: its genesis, and each participant's keys, settings and funds.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bitcoin::TxOut;
use pulsar_bridge::{Keys, Market};
use pulsar_consensus::{
    Allocation, Amount, BitcoinNetwork, BitcoinRef, Certificate, Destination, Mainchain,
    NetworkFile, Parameters, PoolId, PoolTerms, Ratio, SecretKey,
};
use pulsar_host::{ClockSetting, FileError, create_private_dir, write_private};
use pulsar_node::KeyStore;
use pulsar_operations::upgrade;
use pulsar_wallet::{BitcoinAccount, Seed, SeedFile};
use toml::toml;

use crate::bitcoin::Bitcoin;
use crate::network::{CONFIG_FILE, NETWORK_FILE, Network};
use crate::options::{Founding, Options};
use crate::ports;
use crate::service::{Role, Service};

/// The regtest clock starts years in the past. It runs faster than the system clock, and the
/// embedded engine refuses a block whose time is more than two hours ahead of the system's.
const START_TIME: u64 = 1_700_000_000;

const PLEDGE: Amount = Amount::coins(100_000);
/// A wallet holds this many outputs on each chain, so that as many swaps can start at once.
const OUTPUTS: usize = 30;
const COINS_PER_OUTPUT: Amount = Amount::coins(50_000);
/// Deep enough that an everyday `regtest reorg` does not undo the wallets' funding.
const FUNDING_CONFIRMATIONS: u32 = 20;
const SATS_PER_COIN: &str = "100000";

/// A participant whose directory is being filled.
pub struct Participant {
    pub index: usize,
    pub seed: Seed,
    ports: Ports,
}

struct Ports {
    node: u16,
    anchor: u16,
    bridge: u16,
    peer: u16,
    maker: u16,
    dashboard: u16,
}

impl Participant {
    fn create(network: &Network, index: usize) -> Result<Self> {
        let (dir, seed) = (network.participant_dir(index), Seed::generate());
        create_private_dir(&dir)?;
        SeedFile::create(&dir.join("wallet"), &seed, None)?;
        let [node, anchor, bridge, peer, maker, dashboard] = ports::claim(&dir)?;
        Ok(Self { index, seed, ports: Ports { node, anchor, bridge, peer, maker, dashboard } })
    }

    /// Where peers dial its node.
    pub fn address(&self) -> String {
        format!("/ip4/127.0.0.1/tcp/{}", self.ports.peer)
    }

    pub fn keys(&self, network: &Network) -> KeyStore {
        KeyStore::new(&network.participant_dir(self.index).join(Role::Node.name()))
    }

    pub fn configure(&self, network: &Network, peers: &[String], clock_file: &Path) -> Result<()> {
        let Ports { node, anchor, bridge, maker, dashboard, .. } = self.ports;
        let [node, anchor, bridge, maker, dashboard] =
            [node, anchor, bridge, maker, dashboard].map(loopback);
        let listen = self.address();
        let peers: Vec<String> = peers.iter().filter(|&peer| *peer != listen).cloned().collect();
        let automatic = !network.manifest.manual;
        let clock_file = clock_file.to_str().context("the directory must be named in UTF-8")?;
        let mut config = toml! {
            [node]
            rpc = node
            listen = [listen]
            peers = peers
            produce = automatic

            [anchor]
            rpc = anchor
            schedule = automatic
            interval_seconds = 30
            daily_budget_sats = 10_000_000

            [dashboard]
            listen = dashboard

            [regtest]
            clock_file = clock_file
        };
        let (role, address) = match self.index {
            0 => ("maker_listen", maker),
            _ => ("maker", network.manifest.maker.clone()),
        };
        let mut bridge = toml! { rpc = bridge };
        bridge.insert(role.into(), address.into());
        config.insert("bridge".into(), bridge.into());
        let bitcoin = Bitcoin::config(&network.bitcoin_dir(), network.manifest.bitcoin_port);
        config.insert("bitcoin".into(), toml::Value::try_from(bitcoin)?);

        let dir = network.participant_dir(self.index);
        write_private(&dir.join(CONFIG_FILE), config.to_string().as_bytes())?;
        let file = dir.join(NETWORK_FILE);
        fs::copy(network.dir.join(NETWORK_FILE), &file).map_err(FileError::at("write", &file))?;
        Ok(())
    }

    /// Writes empty wallet files. A service that found none would scan Bitcoin for coins, of which
    /// a new seed has none.
    pub fn create_bitcoin_wallets(&self, network: &Network) -> Result<()> {
        let (regtest, birthday) = (bitcoin::Network::Regtest, network.start_height()?);
        let wallets =
            [(Role::Anchor, BitcoinAccount::Anchor), (Role::Bridge, BitcoinAccount::Wallet)];
        for (role, account) in wallets {
            let dir = network.participant_dir(self.index).join(role.name());
            create_private_dir(&dir)?;
            let key = self.seed.bitcoin_account(regtest, account)?;
            pulsar_mainchain::Wallet::create(&dir.join("wallet.json"), &key, regtest, birthday)?;
        }
        Ok(())
    }

    /// An output that pays one bitcoin to the first address of an account.
    pub fn funding(&self, account: BitcoinAccount) -> Result<TxOut> {
        let regtest = bitcoin::Network::Regtest;
        let key = self.seed.bitcoin_account(regtest, account)?;
        let script_pubkey = pulsar_mainchain::Wallet::first_address(&key, regtest)?.script_pubkey();
        Ok(TxOut { value: bitcoin::Amount::ONE_BTC, script_pubkey })
    }
}

/// Writes the files of a new network and funds its participants. It leaves Bitcoin running.
pub fn create(network: &mut Network, options: &Options, founding: Founding) -> Result<()> {
    network.manifest.write(&network.dir)?;
    ClockSetting::Frozen(START_TIME).write(&network.clock_file())?;
    create_private_dir(&network.bitcoin_dir())?;
    [network.manifest.bitcoin_port] = ports::claim(&network.bitcoin_dir())?;
    network.launch(&[Service::Bitcoin])?;
    let bitcoin = network.bitcoin()?;
    let start = bitcoin.fill_faucet()?;
    let start = BitcoinRef { height: start.height, hash: start.hash.to_string().parse()? };

    let founders = (0..network.manifest.participants).map(|n| Participant::create(network, n));
    let founders: Vec<_> = founders.collect::<Result<_>>()?;
    let parameters = options.parameters.clone().unwrap_or_else(Parameters::regtest);
    let file = network_file(network, &founders, parameters, start)?;
    let file = upgrade::found(file, founding.rules, founding.ceiling)?;
    write_private(&network.dir.join(NETWORK_FILE), toml::to_string(&file)?.as_bytes())?;
    let genesis = pulsar_consensus::Network::define(file).context("the parameters do not fit")?;

    network.manifest.founders = founders.iter().map(Participant::address).collect();
    let first = founders.first().context("no participant")?;
    network.manifest.maker = open_market(network, first)?;
    network.manifest.dashboard = options.dashboard.then(|| loopback(first.ports.dashboard));
    for (founder, (pool, _)) in founders.iter().zip(genesis.genesis_pools()) {
        certify(&founder.keys(network), &genesis, pool, &founder.seed)?;
        founder.configure(network, &network.manifest.founders, &network.clock_file())?;
        founder.create_bitcoin_wallets(network)?;
        let mut outputs = vec![founder.funding(BitcoinAccount::Wallet)?; OUTPUTS];
        outputs.push(founder.funding(BitcoinAccount::Anchor)?);
        bitcoin.pay(outputs)?;
    }
    bitcoin.mine(FUNDING_CONFIRMATIONS)?;
    network.manifest.complete = true;
    network.manifest.write(&network.dir)
}

/// Makes the directory of a participant that has no pool and no funds.
pub fn add_participant(network: &mut Network, peers: &[String]) -> Result<Participant> {
    let index = network.manifest.participants;
    let dir = network.participant_dir(index);
    ensure!(!dir.exists(), "{} is in the way; move or delete it", dir.display());
    let participant = Participant::create(network, index)?;
    participant.configure(network, peers, &network.clock_file())?;
    network.manifest.participants += 1;
    network.manifest.write(&network.dir)?;
    Ok(participant)
}

/// Gives a node a new KES key with which to sign for `pool` from genesis on.
pub fn certify(
    keys: &KeyStore,
    genesis: &pulsar_consensus::Network,
    pool: PoolId,
    owner: &Seed,
) -> Result<()> {
    let owner = owner.signer()?.owner()?;
    let certificate = Certificate::issue(genesis, pool, &owner, keys.create_kes_key()?, 0, 0);
    Ok(keys.install(genesis, pool, &certificate)?)
}

fn network_file(
    network: &Network,
    founders: &[Participant],
    parameters: Parameters,
    start: BitcoinRef,
) -> Result<NetworkFile> {
    let pledge = PLEDGE.min(parameters.saturation()).max(parameters.minimum_pledge);
    let (mut pools, mut outputs) = (Vec::new(), Vec::new());
    for founder in founders {
        let account = founder.seed.signer()?.account();
        let (owner, vrf_key) = (account.owner_key()?, founder.keys(network).create_vrf_key()?);
        let (fixed_cost, margin) = (Amount::ZERO, Ratio::ZERO);
        pools.push(PoolTerms { owner, vrf_key, pledge, fixed_cost, margin });
        let to = Destination::Key(account.first_key()?);
        outputs.extend(vec![Allocation { amount: COINS_PER_OUTPUT, to }; OUTPUTS]);
    }
    let amounts = pools.iter().map(|pool| pool.pledge).chain(outputs.iter().map(|o| o.amount));
    let handed_out = Amount::sum(amounts)?;
    let rest = parameters.genesis_supply.minus(handed_out).ok().filter(|&rest| rest > Amount::ZERO);
    let amount = rest.with_context(|| format!("genesis_supply must exceed {handed_out} coins"))?;
    // The rest belongs to nobody, which keeps the participants' balances readable.
    let nobody = SecretKey::from_seed(&rand::random()).public_key();
    outputs.push(Allocation { amount, to: Destination::Key(nobody) });
    Ok(NetworkFile {
        name: "regtest".into(),
        genesis_time: START_TIME,
        boot_nodes: Vec::new(),
        bitcoin: Some(Mainchain { network: BitcoinNetwork::Regtest, start }),
        parameters,
        pools,
        outputs,
        checkpoints: Vec::new(),
        upgrades: Vec::new(),
    })
}

/// Saves the maker's price and limits, and returns the address at which takers reach it.
fn open_market(network: &Network, maker: &Participant) -> Result<String> {
    let btc = |whole| bitcoin::Amount::from_int_btc(whole).to_sat();
    let market = Market {
        min_sats: 10_000,
        max_sats: btc(10),
        max_open_sats: btc(100),
        max_unanswered_sats: btc(100),
        ..Market::new(SATS_PER_COIN.parse()?)
    };
    market.save(&network.participant_dir(maker.index).join(Role::Bridge.name()))?;
    let key = Keys::new(maker.seed.swap_root()?).maker_key();
    Ok(format!("{key}@{}", loopback(maker.ports.maker)))
}

fn loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}
