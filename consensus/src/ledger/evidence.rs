//! Evidence of equivocation, and slashing (section 5).

use super::Ledger;
use crate::{
    Amount, Destination, Evidence, Header, Key, LedgerError, Pool, PoolId, PoolStatus, Ratio,
    SignatureCache, Snapshot, StateView, StorageError, Violation,
};

impl Ledger<'_> {
    /// Slashes the accused pool, and returns the bounty for the pool that includes the evidence: a
    /// twentieth of what is slashed.
    pub(super) fn apply_evidence(&mut self, evidence: &Evidence) -> Result<Amount, LedgerError> {
        let share = self.parameters().slashed_share;
        Violation::SlashingOff.unless(share > Ratio::ZERO)?;

        // Section 5: two headers with different ids, for one pool and slot.
        let [a, b] = &evidence.0;
        Violation::NotEquivocation
            .unless(a.pool == b.pool && a.slot == b.slot && a.id() < b.id())?;

        // Section 5: a pool can be slashed once, and only until its pledge has cooled down.
        let id = evidence.pool();
        let mut pool = self.pool(id)?;
        Violation::PoolSlashed.unless(!pool.slashed)?;
        Violation::EvidenceExpired.unless(pool.status != PoolStatus::Closed)?;
        for header in [a, b] {
            check_certificate(self.state.view(), &pool, header)?;
            let sealed = header.check_seal(self.network, &SignatureCache::default());
            sealed.map_err(Violation::EvidenceSeal)?;
        }

        if pool.status == PoolStatus::Open {
            let owner = Destination::Key(pool.owner);
            self.close_pool(id, &mut pool, owner)?;
        }
        self.stop_leading(id)?;
        pool.slashed = true;

        // The reward is shared out first, so that the owner's part of it joins the pledge and is
        // slashed too.
        pool.distribute()?;
        let slashed = pool.take_pledge(share)?;
        self.save_pool(id, &pool)?;
        let bounty = Amount(slashed.0 / 20);
        self.tip.burned.credit(slashed.minus(bounty)?)?;
        Ok(bounty)
    }

    /// Section 4: this epoch and the next each keep an unslashed pool.
    fn stop_leading(&mut self, id: PoolId) -> Result<(), LedgerError> {
        for epoch in [self.epoch(), self.epoch().saturating_add(1)] {
            if let Some(leader) = self.state.view().leader(epoch, id)? {
                let effective = self.leading_stake(epoch)?.minus(leader.effective)?;
                Violation::LastLeader.unless(effective > Amount::ZERO)?;
                self.state.put(Key::Snapshot(epoch), &Snapshot { effective })?;
            }
        }
        Ok(())
    }
}

/// Whether a correctly signed header counts as evidence against the pool that it names. Anyone can
/// sign a header that names another's pool, under a certificate of their own; that does not count.
pub fn speaks_for_pool(state: &dyn StateView, header: &Header) -> Result<bool, StorageError> {
    let Some(pool) = state.pool(header.pool)? else { return Ok(false) };
    match check_certificate(state, &pool, header) {
        Err(LedgerError::Storage(error)) => Err(error),
        checked => Ok(checked.is_ok()),
    }
}

/// Section 5: the header must carry a certificate of the pool's owner which this chain had not
/// superseded at the header's slot.
fn check_certificate(
    state: &dyn StateView,
    pool: &Pool,
    header: &Header,
) -> Result<(), LedgerError> {
    let grant = &header.certificate.grant;
    Violation::WrongOwner.unless(grant.owner == pool.owner)?;
    let counter = counter_before(state, header.pool, pool.raises, header.slot)?;
    Ok(Violation::CertificateSuperseded.unless(grant.counter >= counter)?)
}

/// The pool's counter after the blocks with slots before `slot`, by binary search.
fn counter_before(
    state: &dyn StateView,
    id: PoolId,
    raises: u64,
    slot: u64,
) -> Result<u32, StorageError> {
    let (mut low, mut high, mut counter) = (0, raises, 0);
    while low < high {
        let middle = u64::midpoint(low, high);
        match state.required::<(u64, u32)>(Key::Raise(id, middle))? {
            (raised_at, raised_to) if raised_at < slot => {
                (low, counter) = (middle.saturating_add(1), raised_to);
            }
            _ => high = middle,
        }
    }
    Ok(counter)
}
