//! What `network new` and `network show` answer.

use anyhow::Result;
use pulsar_consensus::{
    BlockId, Ceiling, Checkpoint, Mainchain, Network, Parameters, PoolId, PublicKey, Ratio,
    UpgradeEntry,
};
use serde::Serialize;

use crate::report::{Answer, Wide};

#[derive(Serialize)]
pub struct Summary<'a> {
    name: &'a str,
    genesis_id: BlockId,
    genesis_time: u64,
    bitcoin: Option<Mainchain>,
    /// The parameters that differ from the defaults.
    changed_parameters: toml::Table,
    supply_atoms: Wide,
    pledged_atoms: Wide,
    pools: Vec<GenesisPool>,
    outputs: Vec<GenesisOutput>,
    boot_nodes: &'a [String],
    checkpoints: &'a [Checkpoint],
    /// The changes to the rules with which the network began.
    upgrades: Vec<UpgradeEntry>,
    /// The edition of block 1, and its ceiling.
    founding_rules: u16,
    founding_ceiling: Ceiling,
    first_commitment: Option<u64>,
    makers: &'a [String],
}

#[derive(Serialize)]
struct GenesisPool {
    pool: PoolId,
    pledge_atoms: Wide,
    fixed_cost_atoms: Wide,
    margin: Ratio,
    owner: PublicKey,
}

#[derive(Serialize)]
struct GenesisOutput {
    atoms: Wide,
    address: String,
}

impl Answer for Summary<'_> {}

pub fn describe(network: &Network) -> Result<Summary<'_>> {
    let file = network.file();
    let defaults = toml::Table::try_from(Parameters::default())?;
    let mut changed_parameters = toml::Table::try_from(&file.parameters)?;
    changed_parameters.retain(|key, value| defaults.get(key) != Some(value));
    let pools = network.genesis_pools().map(|(pool, terms)| GenesisPool {
        pool,
        pledge_atoms: Wide(terms.pledge.0),
        fixed_cost_atoms: Wide(terms.fixed_cost.0),
        margin: terms.margin,
        owner: terms.owner,
    });
    let outputs = file.outputs.iter().map(|output| GenesisOutput {
        atoms: Wide(output.amount.0),
        address: network.address(&output.to),
    });
    let only_founds = |entry: &UpgradeEntry| {
        entry.height == 1 && entry.rules > 1 && entry.block_size == file.parameters.block_size
    };
    Ok(Summary {
        name: &file.name,
        genesis_id: network.genesis_id(),
        genesis_time: file.genesis_time,
        bitcoin: file.bitcoin,
        changed_parameters,
        supply_atoms: Wide(file.parameters.genesis_supply.0),
        pledged_atoms: Wide(file.pledged()?.0),
        pools: pools.collect(),
        outputs: outputs.collect(),
        boot_nodes: &file.boot_nodes,
        checkpoints: &file.checkpoints,
        upgrades: network.definition().upgrades().filter(|entry| !only_founds(entry)).collect(),
        founding_rules: network.rules_at(1).edition,
        founding_ceiling: network.ceiling_at(1),
        first_commitment: network.first_commitment(),
        makers: &network.definition().makers,
    })
}
