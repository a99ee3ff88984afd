//! The whole network file: its `[[upgrades]]`, and the optional keys that the first release lacks.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use super::file::{Allocation, Mainchain, NetworkFile, Upgrade};
use crate::bytes::serde_as_text;
use crate::{Checkpoint, Parameters, PoolTerms, Ratio};

/// How far τ × T may rise above its highest value about `max_reorg` blocks earlier (section 5).
/// As text it is a decimal, or `off`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Ceiling {
    /// It may rise without limit, as in edition 1.
    Off,
    /// It may rise by this factor, which is at least 1.
    Factor(Ratio),
}

/// Text that is not a [`Ceiling`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{0}` is not a ceiling: write a factor such as \"1.1\", or \"off\"")]
pub struct CeilingError(String);

impl Default for Ceiling {
    fn default() -> Self {
        Self::Factor(Ratio(1_100_000_000))
    }
}

impl FromStr for Ceiling {
    type Err = CeilingError;

    fn from_str(text: &str) -> Result<Self, CeilingError> {
        if text.trim().eq_ignore_ascii_case("off") {
            return Ok(Self::Off);
        }
        text.parse().map(Self::Factor).map_err(|_| CeilingError(text.into()))
    }
}

impl fmt::Display for Ceiling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Off => f.pad("off"),
            Self::Factor(factor) => factor.fmt(f),
        }
    }
}

serde_as_text!(Ceiling);

/// One `[[upgrades]]` entry, with all of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct UpgradeEntry {
    /// The first block under these rules.
    pub height: u64,
    /// The edition of the rules.
    pub rules: u16,
    /// The largest block, in bytes.
    pub block_size: u32,
    /// The default if absent. A release that knows only edition 1 refuses a file with this key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub threshold_ceiling: Option<Ceiling>,
}

/// All of `network.toml`, not checked yet. [`Network::define`](super::Network::define) checks it.
///
/// A [`NetworkFile`] has no place for the optional keys of an upgrade, and refuses them when it is
/// parsed. So read and write a network file through this type.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(from = "Document", into = "Document")]
#[non_exhaustive]
pub struct NetworkDefinition {
    /// The keys that every release knows.
    pub file: NetworkFile,
    /// The `threshold_ceiling` of each upgrade that has one, by the upgrade's height.
    pub ceilings: BTreeMap<u64, Ceiling>,
    /// The makers that takers ask for quotes, each as `KEY@HOST:PORT`. They are no part of the
    /// rules, so an export leaves them out.
    #[borsh(skip)]
    pub makers: Vec<String>,
}

impl NetworkDefinition {
    /// The upgrades as the file lists them.
    pub fn upgrades(&self) -> impl Iterator<Item = UpgradeEntry> {
        self.file.upgrades.iter().map(|&Upgrade { height, rules, block_size }| UpgradeEntry {
            height,
            rules,
            block_size,
            threshold_ceiling: self.ceilings.get(&height).copied(),
        })
    }

    /// Whether this has every checkpoint and upgrade that an `earlier` copy had, unchanged.
    pub fn extends(&self, earlier: &Self) -> bool {
        let ceiling = |of: &Self, height| of.ceilings.get(&height).copied().unwrap_or_default();
        let mut heights = earlier.file.upgrades.iter().map(|upgrade| upgrade.height);
        self.file.extends(&earlier.file)
            && heights.all(|height| ceiling(self, height) == ceiling(earlier, height))
    }
}

impl From<NetworkFile> for NetworkDefinition {
    fn from(file: NetworkFile) -> Self {
        Self { file, ceilings: BTreeMap::new(), makers: Vec::new() }
    }
}

/// The layout of the file: that of [`NetworkFile`], with whole upgrade entries.
#[derive(Serialize, Deserialize)]
#[serde(rename = "NetworkFile", deny_unknown_fields)]
struct Document {
    name: String,
    genesis_time: u64,
    #[serde(default)]
    boot_nodes: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    makers: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    bitcoin: Option<Mainchain>,
    #[serde(default)]
    parameters: Parameters,
    pools: Vec<PoolTerms>,
    #[serde(default)]
    outputs: Vec<Allocation>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    checkpoints: Vec<Checkpoint>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    upgrades: Vec<UpgradeEntry>,
}

impl From<Document> for NetworkDefinition {
    fn from(document: Document) -> Self {
        let entries = &document.upgrades;
        let ceilings = entries.iter().filter_map(|e| Some((e.height, e.threshold_ceiling?)));
        let upgrades = entries.iter().map(|&UpgradeEntry { height, rules, block_size, .. }| {
            Upgrade { height, rules, block_size }
        });
        let (ceilings, upgrades) = (ceilings.collect(), upgrades.collect());
        let file = NetworkFile {
            name: document.name,
            genesis_time: document.genesis_time,
            boot_nodes: document.boot_nodes,
            bitcoin: document.bitcoin,
            parameters: document.parameters,
            pools: document.pools,
            outputs: document.outputs,
            checkpoints: document.checkpoints,
            upgrades,
        };
        Self { file, ceilings, makers: document.makers }
    }
}

impl From<NetworkDefinition> for Document {
    fn from(definition: NetworkDefinition) -> Self {
        let (upgrades, file) = (definition.upgrades().collect(), definition.file);
        Self {
            name: file.name,
            genesis_time: file.genesis_time,
            boot_nodes: file.boot_nodes,
            makers: definition.makers,
            bitcoin: file.bitcoin,
            parameters: file.parameters,
            pools: file.pools,
            outputs: file.outputs,
            checkpoints: file.checkpoints,
            upgrades,
        }
    }
}
