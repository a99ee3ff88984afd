//! Rival histories that the node cannot rule out while its checkpoints rest on peers, who may all
//! have left out the one that decides (protocol section 8).

use pulsar_consensus::{BlockIndexEntry, StorageError};

use super::Chain;
use super::finality::DeepFork;
use super::view::ChainView;
use crate::store::Batch;

/// How many are remembered.
const MAX_DEEP_FORKS: usize = 64;

impl ChainView {
    /// The height of the lowest deep fork that neither a Bitcoin Core nor a hard checkpoint has
    /// settled. No block above it becomes firm.
    pub(crate) fn unsettled_fork(&self) -> Option<u64> {
        self.deep_forks.iter().find(|fork| self.is_open(**fork)).map(|fork| fork.height)
    }

    /// Whether a deep fork after this block would be unsettled, and is not known yet.
    pub(crate) fn would_be_unsettled(&self, fork: &BlockIndexEntry) -> bool {
        self.is_open(fork.into()) && !self.deep_forks.contains(&fork.into())
    }

    fn is_open(&self, fork: DeepFork) -> bool {
        let last_unread = self.bitcoin.unread().get_max();
        let last_checkpoint = self.network.file().checkpoints.last();
        last_unread.is_some_and(|(height, _)| *height > fork.bitcoin_height)
            && last_checkpoint.is_none_or(|checkpoint| checkpoint.height <= fork.height)
    }
}

impl Chain {
    /// Remembers a deep fork between header chains.
    pub(crate) fn record_deep_fork(&mut self, fork: &BlockIndexEntry) -> Result<(), StorageError> {
        self.view.add_deep_fork(fork);
        self.commit(Batch::default())
    }
}

impl ChainView {
    /// Remembers a deep fork, even once the rival's blocks and peers are gone. The chain's next
    /// write saves it.
    pub(super) fn add_deep_fork(&mut self, fork: &BlockIndexEntry) {
        tracing::warn!(fork.height, "a rival history forks here, and checkpoints rest on peers");
        let mut forks = std::mem::take(&mut self.deep_forks);
        forks.retain(|known| self.is_open(*known));
        forks.push(fork.into());
        forks.sort_unstable();
        // The lowest holds back the most blocks, and the highest outlasts the most hard checkpoints.
        if forks.len() > MAX_DEEP_FORKS {
            forks.remove(MAX_DEEP_FORKS / 2);
        }
        self.deep_forks = forks;
    }
}
