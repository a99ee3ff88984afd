//! Released names that have been replaced.

#![allow(deprecated)]

use crate::{
    BlockIndexEntry, Branch, ConfirmedCheckpoint, ForkChoice, ForkChoiceOutcome, LeaderElection,
    Network, SideBranch, StorageError,
};

/// The released name of [`BlockIndexEntry`].
#[deprecated = "use `BlockIndexEntry`"]
pub type Link = BlockIndexEntry;

/// The released name of [`ConfirmedCheckpoint`].
#[deprecated = "use `ConfirmedCheckpoint`"]
pub type Stamp = ConfirmedCheckpoint;

/// The released name of [`ForkChoiceOutcome`].
#[deprecated = "use `ForkChoiceOutcome`"]
pub type Verdict = ForkChoiceOutcome;

/// The released name of [`LeaderElection`].
#[deprecated = "use `LeaderElection`"]
pub type Draw = LeaderElection;

/// The released form of [`ForkChoice`], which takes whole lists of blocks and checkpoints.
#[deprecated = "use `ForkChoice`"]
#[allow(missing_docs, reason = "the fields are those of `ForkChoice`")]
pub struct Contest<'a> {
    pub network: &'a Network,
    pub tip: BlockIndexEntry,
    pub active: &'a dyn Fn(u64) -> Result<BlockIndexEntry, StorageError>,
    pub branches: &'a [Branch<'a>],
    pub stamps: &'a dyn Fn() -> Vec<ConfirmedCheckpoint>,
    pub final_height: u64,
    pub firm_height: u64,
}

impl Contest<'_> {
    /// See [`ForkChoice::decide`].
    pub fn decide(&self) -> Result<ForkChoiceOutcome, StorageError> {
        let Self { network, tip, active, branches, stamps, final_height, firm_height } = *self;
        let branches: Vec<&dyn SideBranch> = branches.iter().map(|branch| branch as _).collect();
        let choice = ForkChoice {
            network,
            tip,
            active,
            branches: &branches,
            checkpoints: &|| Box::new(stamps().into_iter()),
            final_height,
            firm_height,
        };
        choice.decide()
    }
}
