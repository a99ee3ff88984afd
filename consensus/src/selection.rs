//! Chain selection: the pin, finality and trust (sections 6 and 8).
//!
//! The *pin* is a block that the best chain must contain. It starts at the last hard checkpoint.
//! Each confirmed checkpoint, and then each block, *proposes* its ancestor `max_reorg` blocks back
//! as the new pin, which is accepted if it descends from the old one. This code never computes the
//! pin itself. It keeps the list of candidate chains that contain the pin, and an accepted proposal
//! removes every candidate that lacks the proposed block.

use crate::{BlockIndexEntry, Checkpoint, Network, StorageError};

/// A side branch: the selectable blocks of a chain after its fork from the active chain, in order.
/// It is never empty.
pub type Branch<'a> = Vec<&'a BlockIndexEntry>;

/// A side branch whose blocks are looked up by height, so that a long one need not be copied.
pub trait SideBranch {
    /// The height of the last block that it shares with the active chain.
    fn fork_height(&self) -> u64;

    /// Its block at a height above the fork.
    fn at(&self, height: u64) -> Option<BlockIndexEntry>;

    /// Its last block.
    fn tip(&self) -> Option<&BlockIndexEntry>;
}

impl SideBranch for Branch<'_> {
    fn fork_height(&self) -> u64 {
        self.first().map_or(0, |first| first.height.saturating_sub(1))
    }

    fn at(&self, height: u64) -> Option<BlockIndexEntry> {
        self.get(usize::try_from(height.checked_sub(self.first()?.height)?).ok()?)
            .map(|entry| **entry)
    }

    fn tip(&self) -> Option<&BlockIndexEntry> {
        self.last().copied()
    }
}

/// A checkpoint that has its confirmations on Bitcoin's best chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConfirmedCheckpoint {
    /// The Pulsar block that it names.
    pub checkpoint: Checkpoint,
    /// The time of the Bitcoin block that holds it.
    pub bitcoin_time: u64,
}

impl ConfirmedCheckpoint {
    /// Section 8: whether it names this block, and the block's slot is at most two hours after the
    /// time of the Bitcoin block.
    pub fn vouches_for(&self, entry: &BlockIndexEntry) -> bool {
        self.checkpoint == Checkpoint::from(entry)
            && entry.slot <= self.bitcoin_time.saturating_add(Checkpoint::MAX_LEAD)
    }
}

/// The chains that compete, and the blocks that the node has committed to.
pub struct ForkChoice<'a> {
    /// The network, with its hard checkpoints.
    pub network: &'a Network,
    /// The last selectable block of the active chain.
    pub tip: BlockIndexEntry,
    /// The active chain's block at a height up to the tip's.
    pub active: &'a dyn Fn(u64) -> Result<BlockIndexEntry, StorageError>,
    /// The side branches, first seen first. None breaks a hard checkpoint.
    pub branches: &'a [&'a dyn SideBranch],
    /// The confirmed checkpoints in Bitcoin's order. They are read only when a branch is long
    /// enough for them to matter.
    pub checkpoints: &'a dyn Fn() -> Box<dyn Iterator<Item = ConfirmedCheckpoint> + 'a>,
    /// The height of the last final block, which more trust alone cannot undo.
    pub final_height: u64,
    /// The height of the last firm block, which only a hard checkpoint can undo.
    pub firm_height: u64,
}

/// The result of fork choice, on the assumption that every branch is valid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ForkChoiceOutcome {
    /// The branch to switch to, if any beats the active chain.
    pub winner: Option<usize>,
    /// The pin is on a chain that lacks the firm block. The node keeps its firm history all the
    /// same, and should raise an alarm.
    pub conflicts_with_firm: bool,
    /// The branches whose blocks eliminated another chain, each with the height of that block. The
    /// outcome holds only once they have proved valid up to there, and the winner up to its tip.
    pub relies_on: Vec<(usize, u64)>,
    /// The branches that do not contain the pin.
    pub excluded: Vec<usize>,
}

/// A branch by index, or the active chain.
type Chain = Option<usize>;

/// The chains that contain the pin so far.
#[derive(Clone)]
struct Candidates {
    chains: Vec<Chain>,
    /// The side blocks whose proposals eliminated the other chains, by branch and height.
    relies_on: Vec<(usize, u64)>,
}

impl ForkChoice<'_> {
    /// Picks the best chain.
    pub fn decide(&self) -> Result<ForkChoiceOutcome, StorageError> {
        let chains = [None].into_iter().chain((0..self.branches.len()).map(Some)).collect();
        let mut candidates = Candidates { chains, relies_on: Vec::new() };

        // Section 8: the pin starts at the last hard checkpoint, which can undo even a firm block.
        for checkpoint in &self.network.file().checkpoints {
            if let Some((chain, entry)) = self.locate(&candidates, checkpoint)? {
                self.pin(&mut candidates, chain, entry.height, entry.height);
            }
        }
        let starters = candidates.chains.clone();
        candidates = self.follow_proposals(candidates)?;

        // Section 8: a node never gives up a firm block by itself.
        let keeps_firm = |chain: &Chain| self.shared_height(None, *chain) >= self.firm_height;
        let conflicts_with_firm = starters.contains(&None)
            && !candidates.chains.contains(&None)
            && !candidates.chains.iter().any(keeps_firm);
        if conflicts_with_firm {
            candidates.chains = starters.into_iter().filter(keeps_firm).collect();
            candidates = self.follow_proposals(candidates)?;
        }
        let Candidates { mut chains, relies_on } = candidates;
        let excluded = (0..self.branches.len()).filter(|&i| !chains.contains(&Some(i))).collect();

        // Sections 6 and 7: final blocks stay, even suspended ones, unless the pin has left them.
        if chains.contains(&None) {
            chains.retain(|&chain| self.shared_height(None, chain) >= self.final_height);
        }

        // Section 6: of the chains that are left, the one with the most trust.
        let better =
            |best, chain| if self.tip_of(chain).outranks(self.tip_of(best)) { chain } else { best };
        let winner = chains.into_iter().reduce(better).flatten();
        Ok(ForkChoiceOutcome { winner, conflicts_with_firm, relies_on, excluded })
    }

    /// Applies the proposals, and relies on as few side blocks as it can.
    fn follow_proposals(&self, start: Candidates) -> Result<Candidates, StorageError> {
        let proposers = self.proposers(&start)?;
        let candidates = self.propose(start.clone(), &proposers, |_, _| true)?;

        // If a side block proposes a block of the active chain, the active block of the same height
        // proposes it too, only earlier or later. Unless that order changes the outcome, we ignore
        // the side block, so that the node need not validate it.
        let is_repeated = |chain: Chain, height: u64| {
            chain.is_some()
                && height <= self.tip.height
                && self.proposal(height) <= self.fork_height(chain)
        };
        if !candidates.relies_on.iter().any(|&(branch, height)| is_repeated(Some(branch), height)) {
            return Ok(candidates);
        }
        let without =
            self.propose(start, &proposers, |chain, height| !is_repeated(chain, height))?;
        Ok(if without.chains == candidates.chains { without } else { candidates })
    }

    /// The blocks whose proposals can eliminate a chain: for each pair of candidates, the first
    /// block that is more than `max_reorg` blocks past their fork.
    fn proposers(
        &self,
        candidates: &Candidates,
    ) -> Result<Vec<(Chain, BlockIndexEntry)>, StorageError> {
        let max_reorg = self.network.parameters().max_reorg;
        let mut proposers = Vec::new();
        for &chain in &candidates.chains {
            let mut heights: Vec<u64> = candidates
                .chains
                .iter()
                .map(|&rival| {
                    self.shared_height(chain, rival).saturating_add(max_reorg).saturating_add(1)
                })
                .filter(|&height| height <= self.tip_of(chain).height)
                .collect();
            heights.sort_unstable();
            heights.dedup();
            for height in heights {
                proposers.push((chain, self.entry_at(chain, height)?));
            }
        }
        proposers.sort_by_key(|(_, entry)| (entry.slot, entry.vrf_output, entry.id));
        Ok(proposers)
    }

    /// Section 8: each counting checkpoint in Bitcoin's order, then each block in slot order,
    /// proposes its ancestor `max_reorg` back. Only the blocks that `counts` accepts take part.
    fn propose(
        &self,
        mut candidates: Candidates,
        proposers: &[(Chain, BlockIndexEntry)],
        counts: impl Fn(Chain, u64) -> bool,
    ) -> Result<Candidates, StorageError> {
        // A checkpoint matters only if it proposes a block above the fork of a candidate that is
        // longer than `max_reorg`. Any other checkpoint's proposal is made again by a block in the
        // loop below, with the same effect.
        let mut contested = self.lowest_contested_fork(&candidates);
        for confirmed in contested.map(|_| (self.checkpoints)()).into_iter().flatten() {
            let (Some(fork), rivals) = (contested, candidates.chains.len()) else { break };
            if self.proposal(confirmed.checkpoint.height) > fork
                && let Some((chain, entry)) = self.locate(&candidates, &confirmed.checkpoint)?
                && confirmed.vouches_for(&entry)
                && counts(chain, entry.height)
            {
                self.pin(&mut candidates, chain, entry.height, self.proposal(entry.height));
            }
            if candidates.chains.len() < rivals {
                contested = self.lowest_contested_fork(&candidates);
            }
        }
        for &(chain, entry) in
            proposers.iter().filter(|(chain, entry)| counts(*chain, entry.height))
        {
            self.pin(&mut candidates, chain, entry.height, self.proposal(entry.height));
        }
        Ok(candidates)
    }

    /// The lowest fork of a branch that is long enough to propose its own blocks. `None` if there
    /// is no such branch, or only one candidate is left.
    fn lowest_contested_fork(&self, candidates: &Candidates) -> Option<u64> {
        let is_long =
            |&chain: &Chain| self.proposal(self.tip_of(chain).height) > self.fork_height(chain);
        // An eliminated branch may still propose side blocks that it shares with a candidate.
        let has_active = candidates.chains.contains(&None);
        let branches = (0..self.branches.len()).map(Some).filter(|_| candidates.chains.len() > 1);
        let branches = branches.filter(|chain| !has_active || candidates.chains.contains(chain));
        branches.filter(is_long).map(|chain| self.fork_height(chain)).min()
    }

    /// The height of the ancestor that a block proposes.
    fn proposal(&self, height: u64) -> u64 {
        height.saturating_sub(self.network.parameters().max_reorg)
    }

    /// The block of `chain` at height `by` proposes its ancestor at height `at`. If no candidate
    /// contains that ancestor, it conflicts with the pin and is ignored. Otherwise the candidates
    /// that lack it are eliminated.
    fn pin(&self, candidates: &mut Candidates, chain: Chain, by: u64, at: u64) {
        let contains = |other: &Chain| self.shared_height(chain, *other) >= at;
        if candidates.chains.iter().any(contains) && !candidates.chains.iter().all(contains) {
            candidates.chains.retain(contains);
            candidates.relies_on.extend(chain.map(|branch| (branch, by)));
        }
    }

    /// Finds the block that a checkpoint names. Eliminated chains are searched too, because their
    /// blocks can propose an ancestor that they share with a candidate.
    fn locate(
        &self,
        candidates: &Candidates,
        named: &Checkpoint,
    ) -> Result<Option<(Chain, BlockIndexEntry)>, StorageError> {
        if candidates.chains.len() < 2 {
            return Ok(None);
        }
        let on_branch = |(index, branch): (usize, &&dyn SideBranch)| {
            let entry = branch.at(named.height).filter(|entry| entry.id == named.block)?;
            Some((Some(index), entry))
        };
        if let Some(found) = self.branches.iter().enumerate().find_map(on_branch) {
            return Ok(Some(found));
        }
        if named.height > self.tip.height {
            return Ok(None);
        }
        let entry = (self.active)(named.height)?;
        Ok((entry.id == named.block).then_some((None, entry)))
    }

    fn branch(&self, chain: Chain) -> Option<&dyn SideBranch> {
        self.branches.get(chain?).copied()
    }

    fn tip_of(&self, chain: Chain) -> &BlockIndexEntry {
        self.branch(chain).and_then(SideBranch::tip).unwrap_or(&self.tip)
    }

    /// The height of the last block that `chain` shares with the active chain.
    fn fork_height(&self, chain: Chain) -> u64 {
        self.branch(chain).map_or(self.tip.height, SideBranch::fork_height)
    }

    fn side_entry(&self, chain: Chain, height: u64) -> Option<BlockIndexEntry> {
        self.branch(chain)?.at(height)
    }

    fn entry_at(&self, chain: Chain, height: u64) -> Result<BlockIndexEntry, StorageError> {
        self.side_entry(chain, height).map_or_else(|| (self.active)(height), Ok)
    }

    /// The height of the last block that two chains share.
    fn shared_height(&self, a: Chain, b: Chain) -> u64 {
        if a == b {
            return self.tip_of(a).height;
        }
        // Two branches can share a prefix as long as a whole rival history, so we find its end by
        // binary search.
        let is_shared = |height| {
            let entries = self.side_entry(a, height).zip(self.side_entry(b, height));
            entries.is_some_and(|(on_a, on_b)| on_a.id == on_b.id)
        };
        let mut shared = self.fork_height(a).min(self.fork_height(b));
        if is_shared(shared.saturating_add(1)) {
            let mut apart = self.tip_of(a).next_height();
            while shared.saturating_add(1) < apart {
                let middle = u64::midpoint(shared, apart);
                if is_shared(middle) {
                    shared = middle;
                } else {
                    apart = middle;
                }
            }
        }
        shared
    }
}
