//! Whether Bitcoin Core can serve the anchor and the bridge.

use pulsar_health::{Kind, Problem, Severity};
use pulsar_mainchain::{BlockRef, ChainStatus, Client, Error};
use pulsar_proto::bitcoin_network;
use pulsar_proto::v1::NodeStatus;
use serde::Deserialize;

use super::check::{Finding, Subject};

const NOT_NEEDED: &str = "nothing on this machine needs Bitcoin Core";
const OLDEST_VERSION: u32 = 28;
const METHOD_NOT_FOUND: i32 = -32601;
/// Only these checks make this call, so the services work even if Bitcoin Core forbids it.
const GET_NETWORK_INFO: &str = "getnetworkinfo";

/// What Bitcoin Core said, or `None` if nothing on this machine needs it.
pub type Examination = Result<Option<BitcoinCore>, Box<dyn std::error::Error>>;

pub struct BitcoinCore {
    chain: ChainStatus,
    /// The time in its tip's header.
    pub tip_time: u64,
    /// Absent on the embedded engine, and if Core forbids the call.
    pub network_info: Option<NetworkInfo>,
    /// The calls that it forbids, and that Pulsar can do without.
    forbidden: Vec<&'static str>,
}

#[derive(Deserialize)]
pub struct NetworkInfo {
    version: u32,
    pub connections_out: u32,
    /// How far its peers' clocks are ahead of its own, in seconds.
    pub timeoffset: i64,
}

/// Asks Bitcoin Core everything that the checks need. Fails if the services could not use it.
pub fn examine(subject: &Subject<'_>) -> Examination {
    let is_needed =
        subject.config.remote.anchor.is_none() || subject.config.remote.bridge.is_none();
    let Some(mainchain) = subject.network.file().bitcoin.filter(|_| is_needed) else {
        return Ok(None);
    };
    let client = Client::new(&subject.config.bitcoin, bitcoin_network(mainchain.network))?;
    let chain = client.chain_status()?;
    client.check_calls()?;
    let mut forbidden = client.forbidden_optional_calls()?;

    let (height, hash) = (mainchain.start.height, mainchain.start.hash.to_string().parse()?);
    let is_complete = !chain.info.syncing && !chain.info.expects_blocks;
    if client.block_hash(height)?.map_or(is_complete, |found| found != hash) {
        return Err(pulsar_anchor::Error::OtherChain(BlockRef { height, hash }).into());
    }
    if let Ok(node) = &subject.survey.node {
        check_next_block(&client, node)?;
    }
    let network_info = match client.call(GET_NETWORK_INFO, &[]) {
        Err(Error::Rpc { code: METHOD_NOT_FOUND, .. }) => None,
        Err(error) if error.forbidden_call().is_some() => {
            forbidden.push(GET_NETWORK_INFO);
            None
        }
        answer => Some(answer?),
    };
    let tip_time = client.block_time(chain.info.tip.hash)?;
    Ok(Some(BitcoinCore { chain, tip_time, network_info, forbidden }))
}

/// Core must give the next block that the node will ask for. Its header is enough if it has the
/// count of transactions, with which the node checks the checkpoints that its peers give it.
fn check_next_block(client: &Client, node: &NodeStatus) -> Result<(), Error> {
    #[derive(Deserialize)]
    struct Header {
        #[serde(default, rename = "nTx")]
        transactions: u32,
    }
    let Some(view) = &node.bitcoin else { return Ok(()) };
    let Some(hash) = client.block_hash(view.height.saturating_add(1))? else { return Ok(()) };
    // A node that reports no edition is of a release that asks its peers for no checkpoint.
    let asks_peers = node.edition > 0;
    match client.block(hash) {
        Err(error) if error.lacks_block() && asks_peers => {
            let header: Header = client.call("getblockheader", &[hash.to_string().into()])?;
            if header.transactions > 0 { Ok(()) } else { Err(error) }
        }
        block => block.map(drop),
    }
}

pub fn check(core: &Examination) -> Vec<Finding> {
    let core = match core {
        Ok(Some(core)) => core,
        Ok(None) => return vec![Finding::Fine(NOT_NEEDED.into())],
        Err(error) if matches!(error.downcast_ref(), Some(Error::Unavailable { .. })) => {
            return vec![Finding::Failed(format!(
                "{error}; start it with server=1, or mend rpc_url and cookie_file in the [bitcoin] \
                 section of pulsar.toml"
            ))];
        }
        Err(error) => return vec![Finding::Failed(error.to_string())],
    };
    let mut findings = vec![core.finding()];
    if !core.forbidden.is_empty() {
        findings.push(Finding::Warning(format!(
            "Bitcoin Core forbids `{}`, so some fee estimates, wallet restores or checks are \
             poorer; in bitcoin.conf, add that to rpcwhitelist, and restart Core",
            core.forbidden.join("`, `")
        )));
    }
    findings
}

/// Whether [`check`] reports the cause of a service's problem, and at least as gravely.
pub fn explains(core: &Examination, problem: &Problem) -> bool {
    match core {
        Err(error) => problem.cause.contains(&error.to_string()),
        Ok(Some(core)) if problem.severity == Severity::Warning => {
            let is_behind = core.chain.info.syncing || core.chain.lags();
            (is_behind && problem.kind == Kind::CoreCatchingUp)
                || core.forbidden.iter().any(|call| problem.cause.contains(&format!("`{call}`")))
        }
        Ok(_) => false,
    }
}

impl BitcoinCore {
    fn finding(&self) -> Finding {
        let version = self.network_info.as_ref().map(|network_info| network_info.version / 10_000);
        let name = match version {
            Some(version) => format!("Bitcoin Core {version}"),
            None if self.forbidden.contains(&GET_NETWORK_INFO) => "Bitcoin Core".into(),
            None => "the embedded engine".into(),
        };
        let ChainStatus { info, headers, prune_height, .. } = self.chain;
        let height = info.tip.height;
        if version.is_some_and(|version| version < OLDEST_VERSION) {
            Finding::Failed(format!("{name} is too old; upgrade to {OLDEST_VERSION} or later"))
        } else if info.syncing {
            Finding::Warning(format!("{name} is still syncing, at block {height}; wait for it"))
        } else if self.chain.lags() {
            Finding::Warning(format!(
                "{name} is still syncing, {} blocks behind its headers; if that lasts, check its \
                 peers and its disk",
                headers - height
            ))
        } else {
            let pruned = (prune_height > 0).then(|| format!(", and pruned below {prune_height}"));
            let pruned = pruned.unwrap_or_default();
            Finding::Fine(format!("{name} is on the right chain, at block {height}{pruned}"))
        }
    }
}
