//! Admitting new blocks into the side branches, with the checks that need no ledger state.

use std::collections::HashSet;

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Evidence, LedgerError, SealedBlock, SideBranch, StorageError,
    Violation, check_side_leader, check_succession, speaks_for_pool,
};

use super::bitcoin::ReferenceStatus;
use super::trim::Arrival;
use super::{Chain, ChainUpdate};
use crate::store::Batch;

/// Why the chain does not hold a block. Only `Invalid` is the sender's fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("it is invalid: {0}")]
    Invalid(Violation),
    #[error("its parent is unknown")]
    UnknownParent,
    #[error("its slot is still to come")]
    Early,
    /// The checkpoint may be the operator's own, which peers need not share.
    #[error("a hard checkpoint names another block at its height")]
    HardCheckpoint,
    #[error("it needs rules {0}, which this version does not know; upgrade pulsar")]
    UnknownRules(u16),
    #[error("it forks below the blocks that this node has kept, which are pruned")]
    BelowHistory,
    /// It is a third block of one pool for one slot, too many of its pool's blocks are waiting for
    /// Bitcoin, or the side branches are full.
    #[error("there is no room to keep it")]
    NotKept,
}

/// For each block, `Ok` if the chain now holds it on some branch.
pub(crate) type Results = Vec<Result<(), Refusal>>;

impl Chain {
    /// Adds blocks, each after its parent, and moves to the best chain.
    pub(crate) fn add_blocks(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(Results, ChainUpdate), StorageError> {
        let ids: Vec<BlockId> = blocks.iter().map(SealedBlock::id).collect();
        let mut arrivals = Arrivals {
            extended_tip: self.lost_reference.is_none().then_some(self.tip.id),
            ..Arrivals::default()
        };
        let mut results = Vec::with_capacity(blocks.len());
        for block in blocks {
            results.push(match self.admit(block, now, &mut arrivals) {
                Ok(()) => Ok(()),
                Err(Rejection::Refused(refusal)) => Err(refusal),
                Err(Rejection::Storage(error)) => return Err(error),
            });
        }
        if arrivals.entries.is_empty() {
            return Ok((results, ChainUpdate::default()));
        }

        let mut update = self.activate_best_chain(Batch::default(), &arrivals.entries, now)?;
        update.evidence = arrivals.evidence;
        let connected: HashSet<BlockId> = update.connected.iter().map(SealedBlock::id).collect();
        for (id, result) in ids.into_iter().zip(&mut results) {
            if result.is_ok() && !connected.contains(&id) {
                *result = self.outcome_of(id)?;
            }
        }
        Ok((results, update))
    }

    /// Whether the chain still holds a block that it admitted, and if not, why.
    pub(crate) fn outcome_of(&self, id: BlockId) -> Result<Result<(), Refusal>, StorageError> {
        if self.holds(id)? {
            return Ok(Ok(()));
        }
        Ok(Err(self.known_violation(id).cloned().map_or(Refusal::NotKept, Refusal::Invalid)))
    }

    fn admit(
        &mut self,
        block: SealedBlock,
        now: u64,
        arrivals: &mut Arrivals,
    ) -> Result<(), Rejection> {
        let (id, header) = (block.id(), &block.header);
        let is_old = header.height <= self.tip.height && self.store.height_of(id)?.is_some();
        if is_old || self.side.get(id).is_some() {
            return Ok(());
        }
        if let Some(violation) =
            self.known_violation(id).or(self.known_violation(header.parent)).cloned()
        {
            self.view.invalid.insert(id, violation.clone());
            return Err(Refusal::Invalid(violation).into());
        }
        let parent = self.find(header.parent)?.ok_or(Refusal::UnknownParent)?;
        if parent.next_height() < self.history.from {
            return Err(Refusal::BelowHistory.into());
        }
        if parent.height >= self.sound_below() {
            return Err(Refusal::HardCheckpoint.into());
        }
        if self.network.is_early(header.slot, now) {
            return Err(Refusal::Early.into());
        }

        // A block that extends the tip is validated in full at once, which checks its leader.
        let extends_tip = arrivals.extended_tip == Some(parent.id)
            && self.bitcoin.status(header.bitcoin) == ReferenceStatus::Selectable;
        let checked = check_succession(&self.network, &parent, header).and_then(|entry| {
            if !extends_tip {
                self.check_side_block(&parent, &block)?;
            }
            Ok(entry)
        });
        if let Err(LedgerError::Invalid(violation)) = &checked {
            self.view.invalid.insert(id, violation.clone());
        }
        let entry = checked?;
        if self.breaks_hard_checkpoint(&entry) {
            return Err(Refusal::HardCheckpoint.into());
        }

        let same_slot = self.in_same_slot(header)?;
        if let [first] = same_slot.as_slice()
            && speaks_for_pool(self.state(), header)?
        {
            arrivals.evidence.push(Evidence::new(first.clone(), header.clone()));
        }
        if extends_tip {
            arrivals.extended_tip = Some(id);
        }
        arrivals.entries.push(Arrival { entry, is_third: same_slot.len() > 1 });
        self.view.side.insert(entry, block, &self.view.bitcoin);
        Ok(())
    }

    /// Refuses a side block that no slot leader made, at the cost of one VRF proof. Without this,
    /// anyone could fill the side branches for free.
    fn check_side_block(
        &self,
        parent: &BlockIndexEntry,
        block: &SealedBlock,
    ) -> Result<(), LedgerError> {
        let header = &block.header;
        if block.size() > self.network.rules_at(header.height).block_size {
            return Err(Violation::BlockTooLarge.into());
        }

        // The election is checked against the threshold τ that the header itself states. So τ may
        // not rise by more than one block's adjustment, unless the parent changed the stake by
        // ending an epoch or, in edition 1, by slashing a pool.
        let parameters = self.network.parameters();
        if header.threshold > parent.threshold.adjusted(parameters, u64::MAX, 1)
            && !parameters.ends_epoch(parent.height)
            && !self.may_have_rescaled(parent)?
        {
            return Err(Violation::WrongThreshold.into());
        }

        let fork_height = self.side.branch_to(parent.id).map_or(parent.height, |b| b.fork_height());
        check_side_leader(&self.network, self.state(), fork_height, header).map(drop)
    }

    /// Whether a block may have raised τ by a slashing.
    fn may_have_rescaled(&self, entry: &BlockIndexEntry) -> Result<bool, StorageError> {
        Ok(match self.side.unsaved(entry.id) {
            _ if entry.height == 0 || self.network.rules_at(entry.height).edition >= 2 => false,
            None if entry.height < self.history.from => true,
            Some(block) => !block.body.evidence.is_empty(),
            None => !self.store.block(entry)?.body.evidence.is_empty(),
        })
    }
}

/// What one call has admitted so far.
#[derive(Default)]
struct Arrivals {
    entries: Vec<Arrival>,
    evidence: Vec<Evidence>,
    /// The end of the run of selectable blocks that extends the tip.
    extended_tip: Option<BlockId>,
}

/// Either way in which admitting a block can fail, so that `?` can be used for both.
enum Rejection {
    Refused(Refusal),
    Storage(StorageError),
}

impl From<Refusal> for Rejection {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<StorageError> for Rejection {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

impl From<LedgerError> for Rejection {
    fn from(error: LedgerError) -> Self {
        match error {
            LedgerError::Invalid(violation) => Refusal::Invalid(violation).into(),
            LedgerError::UnknownRules(edition) => Refusal::UnknownRules(edition).into(),
            LedgerError::Storage(error) => error.into(),
        }
    }
}
