//! A network: its parameters, genesis and schedule (section 1).

mod check;
mod file;
mod founding;
mod upgrade;

use std::sync::Arc;

pub use check::{MAX_BLOCK_SIZE, NetworkError};
pub use file::{Allocation, Mainchain, NetworkFile, Upgrade};
pub use founding::{AllocationError, Contribution};
pub use upgrade::{Ceiling, CeilingError, NetworkDefinition, UpgradeEntry};

use crate::{
    BitcoinNetwork, BlockId, Checkpoint, Lock, OutPoint, Output, Parameters, PoolId, PoolTerms,
    TxId, tagged_hash,
};

/// The latest edition of the rules that this software knows.
pub const KNOWN_RULES: u16 = 2;

/// A network file that meets every constraint. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    definition: Arc<NetworkDefinition>,
    genesis_id: BlockId,
}

/// The rules in force at one height, according to the schedule of upgrades.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rules {
    /// What headers carry: 1, plus the number of upgrades in force.
    pub header_version: u16,
    /// The edition of the rules.
    pub edition: u16,
    /// The largest block, in bytes.
    pub block_size: usize,
}

impl Network {
    /// Checks a network file whose upgrades have no optional keys.
    pub fn new(file: NetworkFile) -> Result<Self, NetworkError> {
        Self::define(file.into())
    }

    /// Checks a network file.
    pub fn define(definition: NetworkDefinition) -> Result<Self, NetworkError> {
        check::check(&definition)?;
        let NetworkFile { name, genesis_time, bitcoin, parameters, pools, outputs, .. } =
            &definition.file;
        let id = tagged_hash("genesis", &(name, genesis_time, bitcoin, parameters, pools, outputs));
        Ok(Self { definition: Arc::new(definition), genesis_id: BlockId(id.0) })
    }

    /// The same network with the operator's own hard checkpoints added.
    pub fn with_checkpoints(&self, extra: &[Checkpoint]) -> Result<Self, NetworkError> {
        if extra.is_empty() {
            return Ok(self.clone());
        }
        let mut definition = self.definition().clone();
        let checkpoints = &mut definition.file.checkpoints;
        checkpoints.extend(extra);
        checkpoints.sort_by_key(|checkpoint| checkpoint.height);
        checkpoints.dedup();
        Self::define(definition)
    }

    /// The file that it came from, without the optional keys of its upgrades.
    pub fn file(&self) -> &NetworkFile {
        &self.definition.file
    }

    /// The whole file that it came from.
    pub fn definition(&self) -> &NetworkDefinition {
        &self.definition
    }

    /// The consensus parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.file().parameters
    }

    /// The id of block 0, which every signature covers.
    pub fn genesis_id(&self) -> BlockId {
        self.genesis_id
    }

    /// The Bitcoin network that it follows, unless it stands alone.
    pub fn bitcoin_network(&self) -> Option<BitcoinNetwork> {
        self.file().bitcoin.map(|mainchain| mainchain.network)
    }

    /// Whether it follows Bitcoin regtest, the only place where the clock can be set.
    pub fn is_regtest(&self) -> bool {
        self.bitcoin_network() == Some(BitcoinNetwork::Regtest)
    }

    /// The genesis pools and their ids.
    pub fn genesis_pools(&self) -> impl Iterator<Item = (PoolId, &PoolTerms)> {
        let id = |index: u32| PoolId(tagged_hash("genesis-pool", &(self.genesis_id, index)).0);
        (0..).map(id).zip(&self.file().pools)
    }

    /// The genesis outputs. Their txid is the genesis id.
    pub fn genesis_outputs(&self) -> impl Iterator<Item = (OutPoint, Output)> {
        (0..).zip(&self.file().outputs).map(|(index, Allocation { amount, to })| {
            let output = Output { value: *amount, lock: Lock::Pay(to.clone()) };
            (OutPoint { txid: TxId(self.genesis_id.0), index }, output)
        })
    }

    /// The rules for the block at `height`.
    pub fn rules_at(&self, height: u64) -> Rules {
        let block_size = self.parameters().block_size as usize;
        let first = Rules { header_version: 1, edition: 1, block_size };
        let in_force = self.file().upgrades.iter().take_while(|upgrade| upgrade.height <= height);
        in_force.fold(first, |before, upgrade| Rules {
            header_version: before.header_version.saturating_add(1),
            // The state cannot be taken back, so a lower edition changes only the size.
            edition: upgrade.rules.max(before.edition),
            block_size: upgrade.block_size as usize,
        })
    }

    /// The height of the first block of edition 2 or later, if one is scheduled.
    pub fn edition_2_height(&self) -> Option<u64> {
        self.file().upgrades.iter().find(|upgrade| upgrade.rules >= 2).map(|upgrade| upgrade.height)
    }

    /// The ceiling on the τ that follows the block at `height`.
    pub fn ceiling_at(&self, height: u64) -> Ceiling {
        let in_force = self.definition.upgrades().take_while(|upgrade| upgrade.height <= height);
        let upgrade = in_force.filter(|upgrade| upgrade.rules >= 2).last();
        upgrade.map_or(Ceiling::Off, |upgrade| upgrade.threshold_ceiling.unwrap_or_default())
    }

    /// The height of the first block with a commitment: the first of edition 2 to start an epoch.
    pub fn first_commitment(&self) -> Option<u64> {
        let (height, parameters) = (self.edition_2_height()?, self.parameters());
        let epoch = parameters.epoch_of(height);
        let starts = [epoch, epoch.saturating_add(1)].map(|epoch| parameters.epoch_start(epoch));
        starts.into_iter().find(|&start| start >= height)
    }

    /// The height of the last block with a commitment, up to `height`.
    pub fn last_commitment(&self, height: u64) -> Option<u64> {
        let start = self.parameters().epoch_start(self.parameters().epoch_of(height));
        (self.edition_2_height()?..=height).contains(&start).then_some(start)
    }

    /// Section 10: whether the block at `height` commits to the leaders and the state.
    pub fn commits_at(&self, height: u64) -> bool {
        self.last_commitment(height) == Some(height)
    }

    /// The block that a hard checkpoint demands at `height`.
    pub fn hard_checkpoint(&self, height: u64) -> Option<BlockId> {
        self.file().checkpoints.iter().find(|c| c.height == height).map(|c| c.block)
    }

    /// The KES period of a slot, counted from genesis.
    pub fn kes_period(&self, slot: u64) -> u32 {
        let elapsed = slot.saturating_sub(self.file().genesis_time);
        let period = elapsed.checked_div(self.parameters().kes_period).unwrap_or(0);
        period.try_into().unwrap_or(u32::MAX)
    }

    /// The first slot of a KES period.
    pub fn kes_period_start(&self, period: u64) -> u64 {
        period.saturating_mul(self.parameters().kes_period).saturating_add(self.file().genesis_time)
    }

    /// Section 3: whether `slot` is further ahead of the clock than allowed. Such a block is not
    /// invalid, and can be accepted later.
    pub fn is_early(&self, slot: u64, now: u64) -> bool {
        slot > now.saturating_add(self.parameters().clock_lead)
    }
}
