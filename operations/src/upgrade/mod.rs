//! Scheduling a change of rules: the `[[upgrades]]` entries of a network file.

mod append;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use pulsar_consensus::{
    Ceiling, KNOWN_RULES, Network, NetworkDefinition, NetworkFile, Upgrade, UpgradeEntry,
};
use pulsar_health::Service::Node;
use pulsar_host::{FileError, write_private};
use pulsar_node::NodeError;
use pulsar_proto::{Target, is_unreachable, v1};

use crate::error::{Error, Result};
use crate::participant::{Participant, read_network};

/// The seconds between Bitcoin blocks, on average.
const BITCOIN_SPACING: u64 = 600;

/// A new network's `file`, with these rules from block 1. The default is the latest edition.
pub fn found(
    mut file: NetworkFile,
    rules: Option<u16>,
    ceiling: Option<Ceiling>,
) -> Result<NetworkDefinition> {
    let (rules, block_size) = (rules.unwrap_or(KNOWN_RULES), file.parameters.block_size);
    check_ceiling(rules, ceiling)?;
    if rules > 1 {
        file.upgrades.insert(0, Upgrade { height: 1, rules, block_size });
    }
    let mut definition = NetworkDefinition::from(file);
    definition.ceilings.extend(written(ceiling).map(|ceiling| (1, ceiling)));
    Ok(definition)
}

fn check_ceiling(rules: u16, ceiling: Option<Ceiling>) -> Result<()> {
    if rules < 2 && ceiling.is_some() {
        let advice = "edition 1 has no ceiling on the threshold; leave out --threshold-ceiling";
        return Err(Error::Invalid(advice.into()));
    }
    Ok(())
}

/// The default is left out, because a release that knows only edition 1 refuses the key.
fn written(ceiling: Option<Ceiling>) -> Option<Ceiling> {
    ceiling.filter(|&ceiling| ceiling != Ceiling::default())
}

/// An upgrade as an operator asks for it.
#[derive(Clone, Copy, Debug)]
pub struct Proposal {
    /// The first block under the new rules.
    pub height: u64,
    /// The edition of the rules.
    pub rules: u16,
    /// The largest block, in bytes. `None` keeps the size in force.
    pub block_size: Option<u32>,
    /// `None` keeps the ceiling in force, or takes the default on leaving edition 1.
    pub ceiling: Option<Ceiling>,
}

impl Proposal {
    fn is_met_by(&self, entry: &UpgradeEntry) -> bool {
        (entry.height, entry.rules) == (self.height, self.rules)
            && self.block_size.is_none_or(|size| size == entry.block_size)
            && self.ceiling.is_none_or(|it| it == entry.threshold_ceiling.unwrap_or_default())
    }

    /// `network` with this upgrade as its last.
    fn add_to(&self, network: &Network) -> Result<Network> {
        let (&Self { height, rules, .. }, mut definition) = (self, network.definition().clone());
        let last = definition.upgrades().last();
        if let Some(later) = definition.upgrades().find(|entry| entry.height >= height) {
            return Err(Error::Invalid(format!(
                "it has another upgrade at block {}, to rules {} with blocks of {} bytes; choose a \
                 greater height, or, if no node has reached that one, remove its entry first",
                later.height, later.rules, later.block_size
            )));
        }
        let before = network.rules_at(height);
        if rules < before.edition {
            let edition = before.edition;
            return Err(Error::Invalid(format!(
                "it cannot return from rules {edition} to {rules}"
            )));
        }
        let block_size = self.block_size.unwrap_or(before.block_size as u32);
        definition.file.upgrades.push(Upgrade { height, rules, block_size });
        let ceiling = self.ceiling.or((before.edition >= 2).then(|| network.ceiling_at(height)));
        definition.ceilings.extend(written(ceiling).map(|ceiling| (height, ceiling)));

        let upgraded = Network::define(definition).map_err(|it| Error::Invalid(it.to_string()))?;
        if (rules, block_size as usize) == (before.edition, before.block_size)
            && upgraded.ceiling_at(height) == network.ceiling_at(height)
        {
            return Err(Error::Invalid(format!(
                "it has these rules from block {} already, so the upgrade would change nothing",
                last.map_or(1, |last| last.height)
            )));
        }
        Ok(upgraded)
    }
}

/// A network file with a [`Proposal`] in it. Nothing is written until it is saved.
#[derive(Debug)]
pub struct Amendment {
    path: PathBuf,
    network: Network,
    height: u64,
    /// `None` if the file has the entry already.
    text: Option<String>,
}

impl Amendment {
    /// Fails if the proposal conflicts with the upgrades in the file, or would change nothing.
    pub fn draft(path: &Path, proposal: &Proposal) -> Result<Self> {
        check_ceiling(proposal.rules, proposal.ceiling)?;
        let (mut network, mut text) = (read_network(path)?, None);
        if !network.definition().upgrades().any(|entry| proposal.is_met_by(&entry)) {
            network = proposal.add_to(&network).map_err(Error::at(path.display()))?;
            text = Some(append::last_upgrade(path, network.definition())?);
        }
        Ok(Self { path: path.into(), network, height: proposal.height, text })
    }

    /// The network, with the upgrade.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Whether the file lacks the entry until this is saved.
    pub fn is_new(&self) -> bool {
        self.text.is_some()
    }

    /// The height of the participant's chain, or `None` if it has no chain of this network. Fails
    /// if the entry is new and the chain has reached it.
    pub async fn check_chain(&self, participant: &Participant) -> Result<Option<u64>> {
        let is_same = |own: &Network| own.genesis_id() == self.network.genesis_id();
        let Some(network) = participant.network_if_any()?.filter(is_same) else { return Ok(None) };
        match chain_height(participant, &network).await? {
            Some(tip) if tip >= self.height && self.is_new() => Err(Error::Invalid(format!(
                "the chain of {} has reached block {tip} under the old rules; choose a greater \
                 height, or, if the network did upgrade at block {}, see \"A node that missed the \
                 upgrade\" in docs/starting-a-network.md",
                participant.dir().display(),
                self.height
            ))),
            tip => Ok(tip),
        }
    }

    /// About how many blocks a swap can last between bridges with these settings. It is 0 on a
    /// stand-alone chain, which has no swaps.
    pub fn longest_swap(&self, bridge: &pulsar_bridge::BridgeConfig) -> u64 {
        // Two margins cover the depths and the grace, and Pulsar may run at twice its usual pace.
        let bitcoin_blocks = u64::from(bridge.pulsar_timeout) + 2 * u64::from(bridge.margin);
        let seconds = 2 * bitcoin_blocks * BITCOIN_SPACING;
        let spacing = self.network.parameters().block_spacing;
        self.network.bitcoin_network().map_or(0, |_| seconds.div_ceil(spacing))
    }

    /// Whether the file has a key for which the nodes that know only edition 1 refuse it, on a
    /// network that may have such nodes.
    pub fn shuts_out_edition_1(&self) -> bool {
        self.network.rules_at(1).edition == 1 && !self.network.definition().ceilings.is_empty()
    }

    /// Replaces the file atomically, unless it has the entry. Its permissions stay, and so does a
    /// symbolic link to it.
    pub fn save(&self) -> Result<()> {
        let Some(text) = &self.text else { return Ok(()) };
        let path = self.path.canonicalize().map_err(FileError::at("resolve", &self.path))?;
        let permissions = fs::metadata(&path).map_err(FileError::at("read", &path))?.permissions();
        write_private(&path, text.as_bytes())?;
        Ok(fs::set_permissions(&path, permissions).map_err(FileError::at("write", &path))?)
    }
}

/// Asks the node, or reads its store if it is stopped.
async fn chain_height(participant: &Participant, network: &Network) -> Result<Option<u64>> {
    let target = participant.target(Node)?;
    match (target.node()?.get_status(v1::GetNodeStatusRequest {}).await, target) {
        (Ok(status), _) => Ok(status.into_inner().tip.map(|tip| tip.height)),
        (Err(status), Target::Local(dir)) if is_unreachable(&status) => {
            match pulsar_node::stored_height(&dir, network) {
                Err(NodeError::NoChain(_)) => Ok(None),
                height => height.map(Some).map_err(Error::Chain),
            }
        }
        (Err(status), _) => Err(Error::Service(format!(
            "the node cannot tell its height: {}",
            Node.explain(&status)
        ))),
    }
}
