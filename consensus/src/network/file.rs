//! A network as its file describes it.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::{Amount, BitcoinNetwork, BitcoinRef, Checkpoint, Destination, Parameters, PoolTerms};

/// The contents of `network.toml`, not checked yet.
///
/// The genesis id leaves out `boot_nodes`, `checkpoints` and `upgrades`, so they can change later.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NetworkFile {
    /// What people call it.
    pub name: String,
    /// The slot of block 0.
    pub genesis_time: u64,
    /// Multiaddresses that a new node dials.
    #[serde(default)]
    pub boot_nodes: Vec<String>,
    /// None makes a stand-alone chain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bitcoin: Option<Mainchain>,
    /// The consensus parameters.
    #[serde(default)]
    pub parameters: Parameters,
    /// The pools that lead epochs 0 and 1.
    pub pools: Vec<PoolTerms>,
    /// The coins that are not pledged.
    #[serde(default)]
    pub outputs: Vec<Allocation>,
    /// Hard checkpoints: blocks that every chain must contain, in ascending order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub checkpoints: Vec<Checkpoint>,
    /// Changes of rules, in ascending order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upgrades: Vec<Upgrade>,
}

/// The Bitcoin network that a chain follows.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Mainchain {
    /// Bitcoin's main network, or one of its test networks.
    pub network: BitcoinNetwork,
    /// The reference of block 0. It must be buried too deep to be reorganised.
    pub start: BitcoinRef,
}

/// Coins that exist from the start.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Allocation {
    /// The value of the output.
    pub amount: Amount,
    /// Its owner. This is not an address, because addresses depend on the genesis id.
    pub to: Destination,
}

/// The rules from some height on.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields)]
pub struct Upgrade {
    /// The first block under these rules.
    pub height: u64,
    /// The edition of the rules. A node that does not know it stops before `height`.
    pub rules: u16,
    /// The largest block, in bytes.
    pub block_size: u32,
}
