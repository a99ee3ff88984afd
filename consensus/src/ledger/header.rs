//! The rules for a header (sections 3, 5 and 7).

use super::{Ledger, check_rules_known};
use crate::crypto::vrf::VrfCheck;
use crate::{
    BlockIndexEntry, Hash, Header, Key, Leader, LeaderElection, LedgerError, Network, StateView,
    Violation, VrfInput,
};

/// Checks the rules that need only the parent, and returns the block's index entry.
pub fn check_succession(
    network: &Network,
    parent: &BlockIndexEntry,
    header: &Header,
) -> Result<BlockIndexEntry, LedgerError> {
    // Section 3: a block is one higher than its parent, and strictly later.
    Violation::WrongParent.unless(header.parent == parent.id)?;
    Violation::WrongHeight.unless(header.height == parent.next_height())?;
    Violation::SlotNotLater.unless(header.slot > parent.slot)?;

    // Section 2: rules switch at scheduled heights.
    check_rules_known(network, header.height)?;
    Violation::HeaderVersion
        .unless(header.version == network.rules_at(header.height).header_version)?;

    // Section 7: the Bitcoin reference is no lower than the parent's.
    match (parent.bitcoin, header.bitcoin) {
        (None, None) => {}
        (Some(before), Some(now)) => {
            Violation::BitcoinReferenceLower.unless(now.height >= before.height)?;
        }
        _ => return Err(Violation::BitcoinReferenceKind.into()),
    }
    Ok(parent.child(network, header))
}

/// Checks, without replaying a side branch, that a real leader made one of its headers.
///
/// `state` is that of a chain which the branch leaves after `fork_height`. Returns `false`, and
/// checks nothing, if the two chains need not share the seed of the header's epoch. The threshold
/// is taken from the header, so this does not replace [`connect_block`](crate::connect_block).
pub fn check_side_leader(
    network: &Network,
    state: &dyn StateView,
    fork_height: u64,
    header: &Header,
) -> Result<bool, LedgerError> {
    let epoch = network.parameters().epoch_of(header.height);
    if fork_height < network.parameters().seed_height(epoch) {
        return Ok(false);
    }
    let (leader, input) = check_leader(network, state, header)?;
    Violation::VrfProof.unless(leader.vrf_key.verifies(&input, &header.vrf))?;
    Ok(true)
}

/// Everything about leadership but the VRF proof itself.
fn check_leader(
    network: &Network,
    state: &dyn StateView,
    header: &Header,
) -> Result<(Leader, VrfInput), LedgerError> {
    // Section 4: leaders come from the epoch's snapshot.
    let epoch = network.parameters().epoch_of(header.height);
    let leader = state.leader(epoch, header.pool)?.ok_or(Violation::NotInSnapshot)?;

    // Section 2: the certificate is the pool owner's.
    Violation::WrongOwner.unless(header.certificate.grant.owner == leader.owner)?;

    // Section 5: a pool leads when its output is below τ × effective stake.
    Violation::NotLeader.unless(header.threshold.admits(&header.vrf.output(), leader.effective))?;

    let seed: Hash = state.required(Key::Seed(epoch))?;
    Ok((leader, LeaderElection::input_for(network, seed, header.slot)))
}

impl Ledger<'_> {
    pub(super) fn apply_header(&mut self, header: &Header) -> Result<BlockIndexEntry, LedgerError> {
        let entry = check_succession(self.network, &self.tip.link, header)?;

        // Section 5: τ follows from the chain.
        Violation::WrongThreshold.unless(header.threshold == self.tip.threshold)?;

        let (leader, input) = check_leader(self.network, self.state.view(), header)?;
        self.proofs.vrf = Some(VrfCheck { key: leader.vrf_key, input, proof: header.vrf });

        // Section 5: a slashed pool leads no further block.
        let mut pool = self.pool(header.pool)?;
        Violation::PoolSlashed.unless(!pool.slashed)?;

        // Section 2: a counter below the pool's highest on this chain is invalid.
        let counter = header.certificate.grant.counter;
        Violation::CertificateSuperseded.unless(counter >= pool.counter)?;
        if counter > pool.counter {
            self.raise_counter(header.pool, &mut pool, counter);
            self.save_pool(header.pool, &pool)?;
        }
        Ok(entry)
    }
}
