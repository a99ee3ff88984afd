//! A network: its parameters, genesis and schedule (section 1).

mod check;
mod file;
mod founding;

use std::sync::Arc;

pub use check::{MAX_BLOCK_SIZE, NetworkError};
pub use file::{Allocation, Mainchain, NetworkFile, Upgrade};
pub use founding::{AllocationError, Contribution};

use crate::{
    BitcoinNetwork, BlockId, Checkpoint, Lock, OutPoint, Output, Parameters, PoolId, PoolTerms,
    TxId, tagged_hash,
};

/// The latest edition of the rules that this software knows.
pub const KNOWN_RULES: u16 = 1;

/// A network file that meets every constraint. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    file: Arc<NetworkFile>,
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
    /// Checks a network file.
    pub fn new(file: NetworkFile) -> Result<Self, NetworkError> {
        check::check(&file)?;
        let NetworkFile { name, genesis_time, bitcoin, parameters, pools, outputs, .. } = &file;
        let id = tagged_hash("genesis", &(name, genesis_time, bitcoin, parameters, pools, outputs));
        Ok(Self { file: Arc::new(file), genesis_id: BlockId(id.0) })
    }

    /// The same network with the operator's own hard checkpoints added.
    pub fn with_checkpoints(&self, extra: &[Checkpoint]) -> Result<Self, NetworkError> {
        if extra.is_empty() {
            return Ok(self.clone());
        }
        let mut file = self.file().clone();
        file.checkpoints.extend(extra);
        file.checkpoints.sort_by_key(|checkpoint| checkpoint.height);
        file.checkpoints.dedup();
        Self::new(file)
    }

    /// The file that it came from.
    pub fn file(&self) -> &NetworkFile {
        &self.file
    }

    /// The consensus parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.file.parameters
    }

    /// The id of block 0, which every signature covers.
    pub fn genesis_id(&self) -> BlockId {
        self.genesis_id
    }

    /// The Bitcoin network that it follows, unless it stands alone.
    pub fn bitcoin_network(&self) -> Option<BitcoinNetwork> {
        self.file.bitcoin.map(|mainchain| mainchain.network)
    }

    /// Whether it follows Bitcoin regtest, the only place where the clock can be set.
    pub fn is_regtest(&self) -> bool {
        self.bitcoin_network() == Some(BitcoinNetwork::Regtest)
    }

    /// The genesis pools and their ids.
    pub fn genesis_pools(&self) -> impl Iterator<Item = (PoolId, &PoolTerms)> {
        let id = |index: u32| PoolId(tagged_hash("genesis-pool", &(self.genesis_id, index)).0);
        (0..).map(id).zip(&self.file.pools)
    }

    /// The genesis outputs. Their txid is the genesis id.
    pub fn genesis_outputs(&self) -> impl Iterator<Item = (OutPoint, Output)> {
        (0..).zip(&self.file.outputs).map(|(index, Allocation { amount, to })| {
            let output = Output { value: *amount, lock: Lock::Pay(to.clone()) };
            (OutPoint { txid: TxId(self.genesis_id.0), index }, output)
        })
    }

    /// The rules for the block at `height`.
    pub fn rules_at(&self, height: u64) -> Rules {
        let block_size = self.parameters().block_size as usize;
        let first = Rules { header_version: 1, edition: 1, block_size };
        let in_force = self.file.upgrades.iter().take_while(|upgrade| upgrade.height <= height);
        in_force.fold(first, |before, upgrade| Rules {
            header_version: before.header_version.saturating_add(1),
            edition: upgrade.rules,
            block_size: upgrade.block_size as usize,
        })
    }

    /// The block that a hard checkpoint demands at `height`.
    pub fn hard_checkpoint(&self, height: u64) -> Option<BlockId> {
        self.file.checkpoints.iter().find(|c| c.height == height).map(|c| c.block)
    }

    /// The KES period of a slot, counted from genesis.
    pub fn kes_period(&self, slot: u64) -> u32 {
        let elapsed = slot.saturating_sub(self.file.genesis_time);
        let period = elapsed.checked_div(self.parameters().kes_period).unwrap_or(0);
        period.try_into().unwrap_or(u32::MAX)
    }

    /// The first slot of a KES period.
    pub fn kes_period_start(&self, period: u64) -> u64 {
        period.saturating_mul(self.parameters().kes_period).saturating_add(self.file.genesis_time)
    }

    /// Section 3: whether `slot` is further ahead of the clock than allowed. Such a block is not
    /// invalid, and can be accepted later.
    pub fn is_early(&self, slot: u64, now: u64) -> bool {
        slot > now.saturating_add(self.parameters().clock_lead)
    }
}
