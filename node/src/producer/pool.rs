//! One pool's hot keys, and whether they are fit to sign.

use pulsar_consensus::{
    Block, BlockBuilder, Certificate, KES_PERIODS, Network, PoolId, StateView, StorageError,
    VrfPublicKey,
};

use crate::keys::{CERTIFY, KesFile, KeyError, KeyStore, SignedSlots};

/// Why a pool cannot sign.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("{0}")]
    Files(String),
    #[error("its certificate is not signed for this pool on this network")]
    Uncertified,
    #[error("the chain does not know it yet")]
    UnknownPool,
    #[error("its certificate is not from its owner; {CERTIFY}")]
    WrongOwner,
    #[error(
        "its certificate has been superseded by counter {0}, and two machines that sign for a pool \
         get it slashed; to sign here again, follow \"Moving to another machine\" in docs/pools.md"
    )]
    Superseded(u32),
    #[error("its KES key has expired; check the clock, and then, {CERTIFY}")]
    Expired,
    #[error("its KES key cannot sign before slot {0}; check the clock, and then, {CERTIFY}")]
    KeyTooNew(u64),
    #[error(
        "it must not sign a slot twice, so it waits for slot {0}; check the clock, and do not move \
         the pool to another machine before then"
    )]
    NotYet(u64),
    #[error("it has been slashed")]
    Slashed,
    #[error("it is not in this epoch's snapshot")]
    NotInSnapshot,
    #[error(
        "the VRF key that the snapshot names is not on this node; copy node/keys/{0}.vrf from a \
         backup; if there is none, `pulsar pool rekey` makes a key for the epoch after the next"
    )]
    NoVrfKey(VrfPublicKey),
}

impl From<KeyError> for Problem {
    fn from(error: KeyError) -> Self {
        Self::Files(match error {
            KeyError::File(_) => format!("{error}; check the disk and the file's permissions"),
            _ => error.to_string(),
        })
    }
}

/// A pool with a certificate file on this node.
#[derive(Clone)]
pub(super) struct LocalPool {
    pub id: PoolId,
    /// `None` if the file cannot be read.
    pub certificate: Option<Certificate>,
    /// After any failure of its files, the pool signs nothing until it is loaded again.
    signer: Result<Signer, Problem>,
}

/// A certified KES key, with the slots that it must not sign.
#[derive(Clone)]
struct Signer {
    certificate: Certificate,
    kes: KesFile,
    signed: SignedSlots,
}

impl Signer {
    /// It also writes the files, so that one which cannot be written shows before a slot is won.
    fn load(keys: &KeyStore, pool: PoolId, certificate: Certificate) -> Result<Self, KeyError> {
        let kes = keys.kes_key(certificate.grant.kes_key)?;
        let mut signer = Self { certificate, kes, signed: keys.signed_slots(pool)? };
        signer.signed.cover(signer.kes.last_signed_slot);
        signer.save(keys, pool)?;
        Ok(signer)
    }

    /// The pool's record goes first, so that it always has the key's last slot.
    fn save(&mut self, keys: &KeyStore, pool: PoolId) -> Result<(), KeyError> {
        keys.save_signed_slots(pool, &mut self.signed)?;
        keys.save_kes_key(self.certificate.grant.kes_key, &self.kes)
    }

    /// Why the key cannot sign in `slot`, judging by time alone.
    fn problem(&self, network: &Network, slot: u64) -> Option<Problem> {
        let grant = &self.certificate.grant;
        let period = u64::from(grant.first_period) + u64::from(self.kes.key.period());
        let first_slot = network.kes_period_start(period);
        let floor = self.signed.floor().unwrap_or(0);
        let last_signed = floor.max(self.kes.last_signed_slot.unwrap_or(0));
        if slot >= grant.slots(network).end {
            Some(Problem::Expired)
        } else if slot < first_slot && slot >= floor {
            Some(Problem::KeyTooNew(first_slot.max(last_signed)))
        } else if slot < last_signed {
            Some(Problem::NotYet(last_signed))
        } else {
            None
        }
    }
}

impl LocalPool {
    /// `None` if the pool has no certificate file.
    pub(super) fn load(keys: &KeyStore, network: &Network, id: PoolId) -> Option<Self> {
        let read = keys.certificate(id).transpose()?;
        let certificate = read.as_ref().ok().copied();
        let signer = read.map_err(Problem::from).and_then(|certificate| {
            if !certificate.verifies(network, id) {
                return Err(Problem::Uncertified);
            }
            Ok(Signer::load(keys, id, certificate)?)
        });
        Some(Self { id, certificate, signer })
    }

    pub(super) fn has_failed(&self) -> bool {
        self.signer.is_err()
    }

    pub(super) fn last_signed_slot(&self) -> Option<u64> {
        self.signer.as_ref().ok()?.signed.last()
    }

    /// Whether the key has less than an eighth of its life left.
    pub(super) fn expires_soon(&self, network: &Network, now: u64) -> bool {
        let notice = network.parameters().kes_period * KES_PERIODS / 8;
        self.certificate.is_some_and(|c| now.saturating_add(notice) >= c.grant.slots(network).end)
    }

    /// The certificate and the signed slots, if the pool can sign in `slot`, on `state`.
    pub(super) fn check(
        &self,
        network: &Network,
        state: &dyn StateView,
        slot: u64,
    ) -> Result<Result<(Certificate, &SignedSlots), Problem>, StorageError> {
        let record = state.pool(self.id)?;
        // These come first, since the remedy for most others is a new key, which would then be
        // useless, or dangerous.
        match record.zip(self.certificate) {
            Some((pool, _)) if pool.slashed => return Ok(Err(Problem::Slashed)),
            Some((pool, ours)) if pool.counter > ours.grant.counter => {
                return Ok(Err(Problem::Superseded(pool.counter)));
            }
            _ => {}
        }
        Ok(self.signer.as_ref().map_err(Problem::clone).and_then(|signer| {
            signer.problem(network, slot).map_or(Ok(()), Err)?;
            if record.ok_or(Problem::UnknownPool)?.owner != signer.certificate.grant.owner {
                return Err(Problem::WrongOwner);
            }
            Ok((signer.certificate, &signer.signed))
        }))
    }

    /// Erases the secrets of the periods before `slot`'s, whether or not the pool leads.
    pub(super) fn evolve(&mut self, keys: &KeyStore, network: &Network, slot: u64) {
        if let Ok(signer) = &mut self.signer
            && let Some(period) = signer.certificate.grant.period_at(network, slot)
            && period > signer.kes.key.period()
            && signer.kes.key.evolve(period).is_ok()
            && let Err(error) = signer.save(keys, self.id)
        {
            self.signer = Err(error.into());
        }
    }

    /// Section 5: the slot is on disk before the signature exists, and is never signed again.
    pub(super) fn sign(
        &mut self,
        keys: &KeyStore,
        slot: u64,
        block: BlockBuilder<'_>,
    ) -> Result<Block, Problem> {
        let signer = self.signer.as_mut().map_err(|problem| problem.clone())?;
        if Some(slot) <= signer.kes.last_signed_slot || signer.signed.contains(slot) {
            return Err(Problem::NotYet(slot + 1));
        }
        signer.kes.last_signed_slot = Some(slot);
        signer.signed.insert(slot);
        match signer.save(keys, self.id).map_err(Problem::from) {
            Ok(()) => Ok(block.sign(&signer.kes.key)),
            Err(problem) => {
                self.signer = Err(problem.clone());
                Err(problem)
            }
        }
    }
}
