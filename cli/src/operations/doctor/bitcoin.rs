//! Whether Bitcoin Core can serve the anchor and the bridge.

use anyhow::{Result, anyhow, bail};
use pulsar_mainchain::{BlockRef, ChainInfo, Client, Error};
use pulsar_proto::bitcoin_network;
use serde::Deserialize;
use serde_json::json;

use super::{Finding, Patient};
use crate::service::Service::{Anchor, Bridge};

const OLDEST_VERSION: u32 = 28;
const METHOD_NOT_FOUND: i32 = -32601;

pub struct Core {
    chain: ChainInfo,
    /// The time in its tip's header.
    pub tip_time: u64,
    /// Absent on the embedded engine.
    pub about: Option<About>,
}

#[derive(Deserialize)]
pub struct About {
    version: u32,
    pub connections_out: u32,
    /// How far its peers' clocks are ahead of its own, in seconds.
    pub timeoffset: i64,
}

/// `None` if nothing on this machine needs Bitcoin Core.
pub fn examine(patient: &Patient<'_>) -> Result<Option<Core>> {
    #[derive(Deserialize)]
    struct Header {
        time: u64,
    }
    let is_needed = patient.is_local(Anchor) || patient.is_local(Bridge);
    let Some(mainchain) = patient.network.file().bitcoin.filter(|_| is_needed) else {
        return Ok(None);
    };
    let client = Client::new(&patient.config.bitcoin, bitcoin_network(mainchain.network))?;
    let chain = client.chain_info().map_err(|error| match error {
        Error::Unavailable { .. } => anyhow!(
            "{error}; start it with server=1, or mend rpc_url and cookie_file in the [bitcoin] \
             section of pulsar.toml"
        ),
        other => other.into(),
    })?;

    let (height, hash) = (mainchain.start.height, mainchain.start.hash.to_string().parse()?);
    if !chain.syncing && client.block_hash(height)? != Some(hash) {
        bail!(pulsar_anchor::Error::OtherChain(BlockRef { height, hash }));
    }
    // A pruned Core must still hold the next block that the node will ask for.
    if let Some(view) = patient.survey.node.as_ref().ok().and_then(|node| node.bitcoin.as_ref()) {
        client.block_at(view.height.saturating_add(1))?;
    }
    let about = match client.call("getnetworkinfo", &[]) {
        Err(Error::Rpc { code: METHOD_NOT_FOUND, .. }) => None,
        answer => Some(answer?),
    };
    let tip: Header = client.call("getblockheader", &[json!(chain.tip.hash), json!(true)])?;
    Ok(Some(Core { chain, tip_time: tip.time, about }))
}

pub fn check(core: &Result<Option<Core>>) -> Result<Vec<Finding>> {
    let Some(Core { chain, about, .. }) = core.as_ref().map_err(|error| anyhow!("{error}"))? else {
        return Ok(vec![Finding::Fine("nothing on this machine needs Bitcoin Core".into())]);
    };
    let (version, height) = (about.as_ref().map(|about| about.version / 10_000), chain.tip.height);
    let name = version.map_or("the embedded engine".into(), |v| format!("Bitcoin Core {v}"));
    Ok(vec![if version.is_some_and(|version| version < OLDEST_VERSION) {
        Finding::Failed(format!("{name} is too old; upgrade to {OLDEST_VERSION} or later"))
    } else if chain.syncing {
        Finding::Warning(format!("{name} is still syncing, at block {height}; wait for it"))
    } else {
        Finding::Fine(format!("{name} is on the right chain, at block {height}"))
    }])
}
