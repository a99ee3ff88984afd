//! Finding the slots that a pool leads (section 5).

use std::ops::Range;

use crate::{
    Hash, Key, Leader, Network, PoolId, StateView, StorageError, Threshold, VrfInput, VrfProof,
    VrfSecretKey,
};

/// What one pool needs to find out in which slots it may produce the next block.
#[derive(Clone, Debug)]
pub struct LeaderElection {
    network: Network,
    seed: Hash,
    /// τ for the next block. Each block changes τ, so a result for a slot far ahead is only a
    /// forecast.
    pub threshold: Threshold,
    /// The pool's entry in the snapshot.
    pub leader: Leader,
}

impl LeaderElection {
    /// None if the pool is slashed, or is not in the snapshot of the next block's epoch.
    pub fn new(
        network: &Network,
        state: &dyn StateView,
        pool: PoolId,
    ) -> Result<Option<Self>, StorageError> {
        let tip = state.tip()?;
        let epoch = network.parameters().epoch_of(tip.link.next_height());
        if state.pool(pool)?.is_none_or(|pool| pool.slashed) {
            return Ok(None);
        }
        let Some(leader) = state.leader(epoch, pool)? else { return Ok(None) };
        let seed = state.required(Key::Seed(epoch))?;
        Ok(Some(Self { network: network.clone(), seed, threshold: tip.threshold, leader }))
    }

    /// Whether `key` leads `slot`.
    pub fn wins(&self, key: &VrfSecretKey, slot: u64) -> bool {
        self.threshold.admits(&key.output(&self.input(slot)), self.leader.effective)
    }

    /// The slots in `range` that `key` leads.
    pub fn winning_slots(
        &self,
        key: &VrfSecretKey,
        range: Range<u64>,
    ) -> impl Iterator<Item = u64> {
        range.filter(move |&slot| self.wins(key, slot))
    }

    /// The proof for a header in `slot`.
    pub fn prove(&self, key: &VrfSecretKey, slot: u64) -> VrfProof {
        key.prove(&self.input(slot))
    }

    /// The VRF input for `slot`.
    pub fn input(&self, slot: u64) -> VrfInput {
        Self::input_for(&self.network, self.seed, slot)
    }

    pub(crate) fn input_for(network: &Network, seed: Hash, slot: u64) -> VrfInput {
        VrfInput { genesis: network.genesis_id(), seed, slot }
    }
}
