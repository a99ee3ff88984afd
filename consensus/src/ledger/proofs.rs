//! The costly checks, set aside so that they can run in parallel and in batches.

use rayon::prelude::*;

use crate::crypto::batch::{all_hold, hold_together};
use crate::crypto::schnorr::SignatureCheck;
use crate::crypto::vrf::VrfCheck;
use crate::{SignatureCache, Violation};

#[derive(Debug, Default)]
pub(crate) struct Proofs {
    pub signatures: Vec<SignatureCheck>,
    pub vrf: Option<VrfCheck>,
}

/// A result that meets every rule but those on signatures and VRF proofs.
#[derive(Debug)]
#[must_use]
pub struct Unverified<T> {
    pub(crate) value: T,
    pub(crate) proofs: Proofs,
}

impl<T> Unverified<T> {
    /// Checks the proofs on all cores, skipping signatures that `cache` knows.
    pub fn verify(self, cache: &SignatureCache) -> Result<T, Violation> {
        self.check_vrf()?;
        Violation::BadSignature.unless(all_hold(&cache.unknown(&self.proofs.signatures), true))?;
        Ok(self.value)
    }

    /// Checks the proofs one by one, and adds the signatures to `cache`, as a mempool should.
    pub fn verify_and_remember(self, cache: &SignatureCache) -> Result<T, Violation> {
        self.check_vrf()?;
        Violation::BadSignature
            .unless(self.proofs.signatures.iter().all(|check| cache.verify(check)))?;
        Ok(self.value)
    }

    /// Verifies signatures in batches on all cores, and adds those of each good batch to `cache`.
    /// That leaves [`Self::verify_and_remember`] only the rest to check.
    pub fn prime<'a>(items: impl Iterator<Item = &'a Self>, cache: &SignatureCache)
    where
        T: 'a,
    {
        let signatures = cache.unknown(items.flat_map(|item| &item.proofs.signatures));
        let each = signatures.len().div_ceil(rayon::current_num_threads()).max(1);
        let good = signatures.par_chunks(each).filter(|batch| hold_together(batch));
        good.for_each(|batch| cache.remember(batch));
    }

    /// Gives the same results as [`Self::verify`] on each item. If all are valid, that takes one
    /// batch on one core.
    pub fn verify_together(items: Vec<Self>, cache: &SignatureCache) -> Vec<Result<T, Violation>> {
        let vrf_checks: Vec<_> = items.iter().filter_map(|item| item.proofs.vrf).collect();
        let signatures = cache.unknown(items.iter().flat_map(|item| &item.proofs.signatures));
        let all_is_well = VrfCheck::all_hold(&vrf_checks) && all_hold(&signatures, false);
        items
            .into_iter()
            .map(|item| if all_is_well { Ok(item.value) } else { item.verify(cache) })
            .collect()
    }

    /// The work that is left, in signatures.
    pub fn cost(&self) -> usize {
        const VRF_PROOF: usize = 16;
        self.proofs.signatures.len().saturating_add(self.proofs.vrf.map_or(0, |_| VRF_PROOF))
    }

    fn check_vrf(&self) -> Result<(), Violation> {
        Violation::VrfProof.unless(self.proofs.vrf.is_none_or(|vrf| vrf.holds()))
    }
}
