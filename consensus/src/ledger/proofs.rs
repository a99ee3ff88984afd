//! The costly checks, set aside so that they can run in parallel and in batches.

use rayon::prelude::*;

use crate::crypto::batch::{all_hold, hold_together};
use crate::crypto::schnorr::SignatureCheck;
use crate::crypto::vrf::DrawCheck;
use crate::{SignatureCache, Violation};

#[derive(Debug, Default)]
pub(crate) struct Proofs {
    pub signatures: Vec<SignatureCheck>,
    pub draw: Option<DrawCheck>,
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
        self.check_draw()?;
        Violation::BadSignature.unless(all_hold(&cache.unknown(&self.proofs.signatures), true))?;
        Ok(self.value)
    }

    /// Checks the proofs one by one, and adds the signatures to `cache`, as a mempool should.
    pub fn verify_and_remember(self, cache: &SignatureCache) -> Result<T, Violation> {
        self.check_draw()?;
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

    /// The same results as [`Self::verify`] on each, from one batch on one core when all is well.
    pub fn verify_together(items: Vec<Self>, cache: &SignatureCache) -> Vec<Result<T, Violation>> {
        let draws: Vec<_> = items.iter().filter_map(|item| item.proofs.draw).collect();
        let signatures = cache.unknown(items.iter().flat_map(|item| &item.proofs.signatures));
        let all_is_well = DrawCheck::all_hold(&draws) && all_hold(&signatures, false);
        items
            .into_iter()
            .map(|item| if all_is_well { Ok(item.value) } else { item.verify(cache) })
            .collect()
    }

    /// The work that is left, in signatures.
    pub fn cost(&self) -> usize {
        const DRAW: usize = 16;
        self.proofs.signatures.len().saturating_add(self.proofs.draw.map_or(0, |_| DRAW))
    }

    fn check_draw(&self) -> Result<(), Violation> {
        Violation::VrfProof.unless(self.proofs.draw.is_none_or(|draw| draw.holds()))
    }
}
