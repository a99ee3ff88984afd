//! One pool's hot keys, and whether they are fit to sign.

use pulsar_consensus::{
    Block, BlockBuilder, Certificate, KES_PERIODS, Network, PoolId, StateView, StorageError,
};

use crate::keys::{KesFile, KeyError, KeyStore};

/// Why a pool cannot sign.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}")]
    Files(String),
    #[error("its certificate is not signed for this pool on this network")]
    Uncertified,
    #[error("the chain does not know it yet")]
    UnknownPool,
    #[error("its certificate is not from its owner; have the owner certify the key")]
    WrongOwner,
    #[error("its certificate has been superseded; certify a new key with a counter of {0} or more")]
    Superseded(u32),
    #[error("its KES key has expired; certify a new one")]
    Expired,
    #[error("its KES key cannot sign before slot {0}; check the clock, or certify a new key")]
    NotYet(u64),
    #[error("it has been slashed")]
    Slashed,
    #[error("it is not in this epoch's snapshot")]
    NotInSnapshot,
    #[error("the VRF key that the snapshot names is not on this node")]
    NoVrfKey,
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        Self::Files(error.to_string())
    }
}

pub(super) struct LocalPool {
    pub id: PoolId,
    pub certificate: Certificate,
    kes: Result<KesFile, Problem>,
}

impl LocalPool {
    pub(super) fn load(
        keys: &KeyStore,
        network: &Network,
        id: PoolId,
        certificate: Certificate,
    ) -> Self {
        let kes = if certificate.verifies(network, id) {
            keys.kes_key(certificate.grant.kes_key).map_err(Problem::from)
        } else {
            Err(Problem::Uncertified)
        };
        Self { id, certificate, kes }
    }

    pub(super) fn last_signed_slot(&self) -> Option<u64> {
        self.kes.as_ref().ok()?.last_signed_slot
    }

    /// Whether the key has less than an eighth of its life left.
    pub(super) fn expires_soon(&self, network: &Network, now: u64) -> bool {
        let notice = network.parameters().kes_period * KES_PERIODS / 8;
        now.saturating_add(notice) >= self.certificate.grant.slots(network).end
    }

    /// What keeps the key and its certificate from signing in `slot`, on `state`.
    pub(super) fn problem(
        &self,
        network: &Network,
        state: &dyn StateView,
        slot: u64,
    ) -> Result<Option<Problem>, StorageError> {
        let grant = &self.certificate.grant;
        let kes = match &self.kes {
            Ok(kes) => kes,
            Err(problem) => return Ok(Some(problem.clone())),
        };
        let period = u64::from(grant.first_period) + u64::from(kes.key.period());
        let first_slot = network.kes_period_start(period).max(kes.last_signed_slot.unwrap_or(0));
        Ok(match state.pool(self.id)? {
            _ if slot >= grant.slots(network).end => Some(Problem::Expired),
            _ if slot < first_slot => Some(Problem::NotYet(first_slot)),
            None => Some(Problem::UnknownPool),
            Some(pool) if pool.owner != grant.owner => Some(Problem::WrongOwner),
            Some(pool) if pool.slashed => Some(Problem::Slashed),
            Some(pool) if pool.counter > grant.counter => Some(Problem::Superseded(pool.counter)),
            Some(_) => None,
        })
    }

    /// Erases the secrets of the periods before `slot`'s, whether or not the pool leads.
    pub(super) fn evolve(
        &mut self,
        keys: &KeyStore,
        network: &Network,
        slot: u64,
    ) -> Result<(), Problem> {
        let (Ok(kes), Some(period)) = (&self.kes, self.certificate.grant.period_at(network, slot))
        else {
            return Ok(());
        };
        let mut evolved = kes.clone();
        if period > kes.key.period() && evolved.key.evolve(period).is_ok() {
            keys.save_kes_key(self.certificate.grant.kes_key, &evolved)?;
            self.kes = Ok(evolved);
        }
        Ok(())
    }

    /// Section 5: the slot is on disk before the signature exists, and is never signed again.
    pub(super) fn sign(
        &mut self,
        keys: &KeyStore,
        slot: u64,
        block: BlockBuilder<'_>,
    ) -> Result<Block, Problem> {
        let kes = self.kes.as_mut().map_err(|problem| problem.clone())?;
        if let Some(last) = kes.last_signed_slot.filter(|&last| slot <= last) {
            return Err(Problem::NotYet(last + 1));
        }
        kes.last_signed_slot = Some(slot);
        keys.save_kes_key(self.certificate.grant.kes_key, kes)?;
        Ok(block.sign(&kes.key))
    }
}
