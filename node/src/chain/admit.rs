//! Letting blocks into the side branches.

use std::collections::{HashMap, HashSet, VecDeque};

use pulsar_consensus::{
    BlockId, BlockIndexEntry, Evidence, Header, LedgerError, SealedBlock, SideBranch, StorageError,
    Violation, check_side_leader, check_succession, speaks_for_pool,
};

use super::trim::Arrival;
use super::{Chain, Progress, Standing};
use crate::store::Batch;

/// Invalid blocks that are remembered.
const MAX_CONDEMNED: usize = 10_000;

/// Why the chain does not hold a block. Only `Invalid` says anything against its sender.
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
    /// A third block for its slot, one too many waiting, or beyond the room for side branches.
    #[error("there is no room to keep it")]
    NotKept,
}

/// The latest invalid blocks. Not stored, since a new network file or version may judge otherwise.
#[derive(Default)]
pub(super) struct Condemned {
    reasons: HashMap<BlockId, Violation>,
    order: VecDeque<BlockId>,
    total: u64,
}

impl Condemned {
    pub(super) fn insert(&mut self, id: BlockId, violation: Violation) {
        if self.reasons.insert(id, violation).is_none() {
            self.order.push_back(id);
            self.total += 1;
        }
        if self.order.len() > MAX_CONDEMNED
            && let Some(oldest) = self.order.pop_front()
        {
            self.reasons.remove(&oldest);
        }
    }
}

/// For each block, `Ok` if the chain now holds it on some branch.
pub(crate) type Results = Vec<Result<(), Refusal>>;

impl Chain {
    /// Adds blocks, each after its parent, and moves to the best chain.
    pub(crate) fn add_blocks(
        &mut self,
        blocks: Vec<SealedBlock>,
        now: u64,
    ) -> Result<(Results, Progress), StorageError> {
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
        if arrivals.links.is_empty() {
            return Ok((results, Progress::default()));
        }

        let mut progress = self.settle(Batch::default(), &arrivals.links, now)?;
        progress.evidence = arrivals.evidence;
        let connected: HashSet<BlockId> = progress.connected.iter().map(SealedBlock::id).collect();
        for (id, result) in ids.into_iter().zip(&mut results) {
            if result.is_ok() && !connected.contains(&id) {
                *result = self.fate(id)?;
            }
        }
        Ok((results, progress))
    }

    /// What has become of a block that was let in.
    pub(crate) fn fate(&self, id: BlockId) -> Result<Result<(), Refusal>, StorageError> {
        if self.holds(id)? {
            return Ok(Ok(()));
        }
        Ok(Err(self.condemnation(id).cloned().map_or(Refusal::NotKept, Refusal::Invalid)))
    }

    /// The rule that a block, or one of its ancestors, is known to break.
    pub(crate) fn condemnation(&self, id: BlockId) -> Option<&Violation> {
        self.condemned.reasons.get(&id)
    }

    /// How many blocks have been found invalid since the chain was opened.
    pub(crate) fn condemnations(&self) -> u64 {
        self.condemned.total
    }

    /// The known headers that a header's pool signed for its slot. One under a stranger's or a
    /// revoked certificate is left out, or two of those would bar the pool's real block.
    pub(crate) fn in_same_slot(&self, header: &Header) -> Result<Vec<Header>, StorageError> {
        let active = self.first_active(|link| link.slot >= header.slot)?;
        let active =
            active.filter(|link| (link.pool, link.slot) == (Some(header.pool), header.slot));
        let side = self.side.in_slot(header.pool, header.slot).map(|block| block.link);
        let mut twins = Vec::new();
        for link in active.into_iter().chain(side) {
            let twin = self.header(&link)?;
            twins.extend(speaks_for_pool(self.state(), &twin)?.then_some(twin));
        }
        Ok(twins)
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
        if let Some(violation) = self.condemnation(id).or(self.condemnation(header.parent)).cloned()
        {
            self.condemned.insert(id, violation.clone());
            return Err(Refusal::Invalid(violation).into());
        }
        let parent = self.find(header.parent)?.ok_or(Refusal::UnknownParent)?;
        if self.network.is_early(header.slot, now) {
            return Err(Refusal::Early.into());
        }

        // A block that will be replayed at once needs no other check of its leader.
        let extends_tip = arrivals.extended_tip == Some(parent.id)
            && self.bitcoin.standing(header.bitcoin) == Standing::Selectable;
        let checked = check_succession(&self.network, &parent, header).and_then(|link| {
            if !extends_tip {
                self.check_side_block(&parent, &block)?;
            }
            Ok(link)
        });
        if let Err(LedgerError::Invalid(violation)) = &checked {
            self.condemned.insert(id, violation.clone());
        }
        let link = checked?;
        if self.breaks_hard_checkpoint(&link) {
            return Err(Refusal::HardCheckpoint.into());
        }

        let twins = self.in_same_slot(header)?;
        if let [twin] = twins.as_slice()
            && speaks_for_pool(self.state(), header)?
        {
            arrivals.evidence.push(Evidence::new(twin.clone(), header.clone()));
        }
        if extends_tip {
            arrivals.extended_tip = Some(id);
        }
        arrivals.links.push(Arrival { link, surplus: twins.len() > 1 });
        self.side.insert(link, block, &self.bitcoin);
        Ok(())
    }

    /// Keeps out, at the cost of one VRF proof, what no leader made.
    fn check_side_block(
        &self,
        parent: &BlockIndexEntry,
        block: &SealedBlock,
    ) -> Result<(), LedgerError> {
        let header = &block.header;
        if block.size() > self.network.rules_at(header.height).block_size {
            return Err(Violation::BlockTooLarge.into());
        }

        // The draw is judged by the header's own τ, so hold that to the swing unless stake changed.
        let parameters = self.network.parameters();
        if header.threshold > parent.threshold.adjusted(parameters, u64::MAX, 1)
            && !parameters.ends_epoch(parent.height)
            && (parent.height == 0 || !self.has_evidence(parent)?)
        {
            return Err(Violation::WrongThreshold.into());
        }

        let fork_height = self.side.branch_to(parent.id).map_or(parent.height, |b| b.fork_height());
        check_side_leader(&self.network, self.state(), fork_height, header).map(drop)
    }

    fn header(&self, link: &BlockIndexEntry) -> Result<Header, StorageError> {
        self.side
            .unsaved(link.id)
            .map_or_else(|| self.store.header(link), |block| Ok(block.header.clone()))
    }

    fn has_evidence(&self, link: &BlockIndexEntry) -> Result<bool, StorageError> {
        Ok(match self.side.unsaved(link.id) {
            Some(block) => !block.body.evidence.is_empty(),
            None => !self.store.block(link)?.body.evidence.is_empty(),
        })
    }
}

/// What one call has let in so far.
#[derive(Default)]
struct Arrivals {
    links: Vec<Arrival>,
    evidence: Vec<Evidence>,
    /// The end of the run of selectable blocks that extends the tip.
    extended_tip: Option<BlockId>,
}

/// Lets `?` carry both ways in which one block can fail.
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
