//! The constraints on a network file (section 1).

use std::collections::BTreeSet;

use rayon::prelude::*;

use crate::{
    Allocation, Amount, Ceiling, NetworkDefinition, NetworkFile, Parameters, PublicKey, Ratio,
};

/// No network's blocks are larger, which bounds every message.
pub const MAX_BLOCK_SIZE: u32 = 4_000_000;

/// Room for a header, evidence and a transaction.
const MIN_BLOCK_SIZE: u32 = 10_000;

/// A network file that breaks a constraint.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{key}` {problem}")]
pub struct NetworkError {
    /// The key at fault, such as `parameters.epoch`.
    pub key: String,
    /// What it must be.
    pub problem: String,
}

fn require(holds: bool, key: &str, problem: &str) -> Result<(), NetworkError> {
    if holds { Ok(()) } else { Err(NetworkError { key: key.into(), problem: problem.into() }) }
}

pub(super) fn check(definition: &NetworkDefinition) -> Result<(), NetworkError> {
    let file = &definition.file;
    require(!file.name.trim().is_empty(), "name", "must not be empty")?;
    require(file.genesis_time < 1 << 40, "genesis_time", "must be a Unix time in seconds")?;
    check_parameters(&file.parameters)?;
    check_pools(file)?;
    check_outputs(file)?;
    let heights = file.checkpoints.iter().map(|checkpoint| checkpoint.height);
    require(ascend_from_one(heights), "checkpoints", "must have ascending heights above 0")?;
    check_upgrades(definition)
}

fn check_upgrades(definition: &NetworkDefinition) -> Result<(), NetworkError> {
    let heights = || definition.upgrades().map(|upgrade| upgrade.height);
    require(ascend_from_one(heights()), "upgrades", "must have ascending heights above 0")?;
    let is_listed = |height: &u64| heights().any(|listed| listed == *height);
    require(definition.ceilings.keys().all(is_listed), "upgrades", "lack a ceiling's height")?;
    for (index, upgrade) in definition.upgrades().enumerate() {
        let key = |field| format!("upgrades[{index}].{field}");
        require(upgrade.rules > 0, &key("rules"), "must be at least 1")?;
        check_block_size(upgrade.block_size, &key("block_size"))?;
        if let Some(ceiling) = upgrade.threshold_ceiling {
            let key = key("threshold_ceiling");
            require(upgrade.rules >= 2, &key, "needs `rules` of 2 or more")?;
            let falls = matches!(ceiling, Ceiling::Factor(factor) if factor < Ratio::ONE);
            require(!falls, &key, "must be at least 1, or \"off\"")?;
        }
    }
    Ok(())
}

fn check_parameters(p: &Parameters) -> Result<(), NetworkError> {
    let counts = [
        ("block_spacing", p.block_spacing),
        ("max_reorg", p.max_reorg),
        ("epoch", p.epoch),
        ("cool_down", p.cool_down),
        ("threshold_window", p.threshold_window),
        ("threshold_swing", p.threshold_swing),
        ("saturation_pools", p.saturation_pools),
        ("subsidy_period", p.subsidy_period),
        ("kes_period", p.kes_period),
        ("reference_confirmations", p.reference_confirmations.into()),
        ("checkpoint_confirmations", p.checkpoint_confirmations.into()),
    ];
    for (key, count) in counts {
        let in_range = (1..=u32::MAX.into()).contains(&count);
        require(in_range, &format!("parameters.{key}"), "must be from 1 to 2^32 - 1")?;
    }
    require(p.clock_lead <= 3_600, "parameters.clock_lead", "must be at most an hour")?;
    check_block_size(p.block_size, "parameters.block_size")?;
    require(
        p.epoch >= p.max_reorg.saturating_mul(3),
        "parameters.epoch",
        "must be at least 3 × max_reorg, so that a seed is final before it is used",
    )?;
    require(
        p.cool_down >= p.epoch.saturating_mul(2).saturating_add(p.max_reorg),
        "parameters.cool_down",
        "must be at least 2 × epoch + max_reorg, so that stake cannot leave while it leads",
    )?;
    require(p.slashed_share <= Ratio::ONE, "parameters.slashed_share", "must be at most 1")?;
    require(
        p.supply_at(u64::MAX).is_ok(),
        "parameters.subsidies",
        "take the supply past 2^64 atoms",
    )?;
    require(
        (Amount(1)..=p.saturation()).contains(&p.minimum_pledge),
        "parameters.minimum_pledge",
        &format!("must be above 0 and at most the saturation, {} coins", p.saturation()),
    )
}

fn check_block_size(size: u32, key: &str) -> Result<(), NetworkError> {
    let problem = format!("must be from {MIN_BLOCK_SIZE} to {MAX_BLOCK_SIZE} bytes");
    require((MIN_BLOCK_SIZE..=MAX_BLOCK_SIZE).contains(&size), key, &problem)
}

fn check_pools(file: &NetworkFile) -> Result<(), NetworkError> {
    require(!file.pools.is_empty(), "pools", "must hold at least one pool")?;
    let (least, most) = (file.parameters.minimum_pledge, file.parameters.saturation());
    let too_small = format!("must be at least the minimum pledge, {least} coins");
    let too_large =
        format!("is above saturation, {most} coins: split the pool, or lower saturation_pools");
    let mut vrf_keys = BTreeSet::new();
    file.pools.iter().enumerate().try_for_each(|(index, pool)| {
        let key = |field| format!("pools[{index}].{field}");
        require(pool.owner.is_valid(), &key("owner"), "is not a valid public key")?;
        require(pool.vrf_key.is_valid(), &key("vrf_key"), "is not a valid VRF key")?;
        require(vrf_keys.insert(pool.vrf_key), &key("vrf_key"), "is also an earlier pool's")?;
        require(pool.pledge >= least, &key("pledge"), &too_small)?;
        require(pool.pledge <= most, &key("pledge"), &too_large)?;
        require(pool.margin <= Ratio::ONE, &key("margin"), "must be at most 1")
    })
}

fn check_outputs(file: &NetworkFile) -> Result<(), NetworkError> {
    // Checking a key costs a square root, and every command reads this file, so the outputs are
    // checked in parallel.
    let is_spendable = |output: &Allocation| {
        output.to.check().is_ok() && output.to.keys().iter().all(PublicKey::is_valid)
    };
    let outputs = file.outputs.par_iter().with_min_len(256);
    if let Some(index) = outputs.position_first(|output| !is_spendable(output)) {
        require(false, &format!("outputs[{index}].to"), "is not a valid key or multisig")?;
    }
    if let Some(index) = file.outputs.iter().position(|output| output.amount == Amount::ZERO) {
        require(false, &format!("outputs[{index}].amount"), "must be above 0")?;
    }
    let pledges = file.pools.iter().map(|pool| pool.pledge);
    let total = Amount::sum(pledges.chain(file.outputs.iter().map(|output| output.amount)));
    let found = total.map_or("too much".into(), |total| format!("{total} coins"));
    require(
        total == Ok(file.parameters.genesis_supply),
        "parameters.genesis_supply",
        &format!("must equal the pledges plus the outputs, which come to {found}"),
    )
}

fn ascend_from_one(heights: impl Iterator<Item = u64>) -> bool {
    std::iter::once(0).chain(heights).is_sorted_by(|a, b| a < b)
}
