//! What the rest of the node can see of a join.

use pulsar_consensus::{Checkpoint, Hash, StorageError};

use super::header_path::HeaderPath;
use super::header_tree::HeaderTree;
use super::loader::Remaining;
use crate::SyncMode;
use crate::chain::ChainView;

/// A join at one moment. It is cheap to clone.
#[derive(Clone, Default)]
pub(crate) struct JoinView {
    pub mode: SyncMode,
    /// Whether the node is set to join from a snapshot, and has no chain worth keeping yet.
    pub is_new: bool,
    pub tree: HeaderTree,
    /// The chain that is being loaded.
    pub target: Option<Target>,
    /// What it needs from peers.
    pub need: Need,
    /// Whether [`Join::work`](super::Join::work) has anything to do.
    pub has_work: bool,
    /// Whether a staged store takes up disk, with or without a target.
    pub has_staging: bool,
    /// How often the chain in use has been replaced since the node started.
    pub replacements: u64,
    /// The last block whose committed state could not be used, and when that was found.
    pub unusable: Option<(Checkpoint, u64)>,
    pub(super) conflicts_with_firm: bool,
}

/// A header chain that beats the chain in use, and the state from which it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Target {
    pub tip: Checkpoint,
    /// The height of the last block that the two chains share.
    pub fork: u64,
    /// The block that commits to the state.
    pub committing: Checkpoint,
    pub state_root: Hash,
}

/// What a join needs from peers.
#[derive(Clone, Default)]
pub(crate) enum Need {
    #[default]
    Nothing,
    Manifest,
    Buckets(Remaining),
    /// The target's blocks from this height on.
    Blocks {
        next: u64,
    },
}

impl JoinView {
    /// The target's headers.
    pub(crate) fn target_path<'a>(
        &self,
        chain: &'a ChainView,
    ) -> Result<Option<HeaderPath<'a>>, StorageError> {
        self.target.map_or(Ok(None), |target| self.tree.path(chain, target.tip))
    }
}
