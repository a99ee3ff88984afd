//! The rule for an epoch's first block in edition 2 (section 10).

use crate::{
    Commitment, CommitmentProof, Leaders, LedgerError, Manifest, MerklePath, Network, SealedBlock,
    StateView, StorageError, Violation,
};

/// What a valid block has committed to, in the form in which a node serves it to newcomers.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Committed {
    /// The leaders, and the way from the commitment to the header.
    pub proof: CommitmentProof,
    /// The leaves of the state's root.
    pub manifest: Manifest,
}

impl Commitment {
    /// The commitment that the next block on `state` must have, if it must have one.
    pub fn due(network: &Network, state: &dyn StateView) -> Result<Option<Self>, StorageError> {
        Ok(contents(network, state)?.map(|(leaders, manifest)| Self::to(&leaders, &manifest)))
    }

    fn to(leaders: &Leaders, manifest: &Manifest) -> Self {
        Self { leaders: leaders.root(), state: manifest.root() }
    }
}

fn contents(
    network: &Network,
    state: &dyn StateView,
) -> Result<Option<(Leaders, Manifest)>, StorageError> {
    let height = state.tip()?.link.next_height();
    if !network.commits_at(height) {
        return Ok(None);
    }
    let leaders = Leaders::of(state, network.parameters().epoch_of(height))?;
    Ok(Some((leaders, Manifest::new(&state.bucket_sums()?))))
}

/// Section 10: the first transaction of an epoch's first block is the commitment to the leaders
/// and the state after its parent. Returns `None` for any other block.
pub(super) fn check_commitment(
    network: &Network,
    state: &dyn StateView,
    block: &SealedBlock,
) -> Result<Option<Committed>, LedgerError> {
    let Some((leaders, manifest)) = contents(network, state)? else { return Ok(None) };
    let due = Commitment::to(&leaders, &manifest);
    let is_first = block.body.transactions.first() == Some(&due.transaction());
    let path = MerklePath::new(block.item_ids(), 0).filter(|_| is_first);
    let path = path.ok_or(Violation::WrongParent)?;
    Ok(Some(Committed { proof: CommitmentProof { leaders, state: due.state, path }, manifest }))
}
