//! Chain selection: the pin, finality and trust (sections 6 and 8).
//!
//! The pin is not computed as a block. It matters only through the chains that contain it, so each
//! proposal that descends from the pin simply puts out of the contest every chain that lacks it.

use crate::{Checkpoint, Link, Network, StorageError};

/// A side branch: selectable blocks that leave the active chain, in order and not empty.
pub type Branch<'a> = Vec<&'a Link>;

/// A checkpoint that has its confirmations on Bitcoin's best chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// What it names.
    pub checkpoint: Checkpoint,
    /// The time of the Bitcoin block that holds it.
    pub bitcoin_time: u64,
}

impl Stamp {
    /// Section 8: it names this block, which is not dated over two hours after the stamp.
    pub fn vouches_for(&self, link: &Link) -> bool {
        self.checkpoint == Checkpoint { height: link.height, block: link.id }
            && link.slot <= self.bitcoin_time.saturating_add(Checkpoint::MAX_LEAD)
    }
}

/// The chains that compete, and the node's commitments.
pub struct Contest<'a> {
    /// The network, with its hard checkpoints.
    pub network: &'a Network,
    /// The last selectable block of the active chain.
    pub tip: Link,
    /// The active chain's block at a height up to the tip's.
    pub active: &'a dyn Fn(u64) -> Result<Link, StorageError>,
    /// The side branches, first seen first. None breaks a hard checkpoint.
    pub branches: &'a [Branch<'a>],
    /// The stamps in Bitcoin's order. Asked for only when a branch is long enough for them to matter.
    pub stamps: &'a dyn Fn() -> Vec<Stamp>,
    /// The height of the last final block.
    pub final_height: u64,
    /// The height of the last firm block.
    pub firm_height: u64,
}

/// The outcome, on the assumption that every branch is valid.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// The branch to switch to, if any beats the active chain.
    pub winner: Option<usize>,
    /// The pin lies off the firm history, which the node keeps all the same. Raise an alarm.
    pub conflicts_with_firm: bool,
    /// The branches whose blocks put another chain out, each with the height of that block. The
    /// outcome stands only once they are fully valid up to there, and the winner to its tip.
    pub relies_on: Vec<(usize, u64)>,
    /// The branches that do not contain the pin.
    pub excluded: Vec<usize>,
}

/// A branch by index, or the active chain.
type Chain = Option<usize>;

impl Contest<'_> {
    /// Picks the best chain.
    pub fn decide(&self) -> Result<Verdict, StorageError> {
        let mut verdict = Verdict::default();
        let mut field: Vec<Chain> =
            [None].into_iter().chain((0..self.branches.len()).map(Some)).collect();

        // Section 8: the pin starts at the last hard checkpoint, which overrules even firmness.
        for checkpoint in &self.network.file().checkpoints {
            if let Some((chain, link)) = self.locate(&field, checkpoint)? {
                self.pin(&mut field, chain, link.height, link.height, &mut verdict);
            }
        }
        let starters = field.clone();
        self.follow_proposals(&mut field, &mut verdict)?;

        // Section 8: a node never gives up a firm block by itself.
        let keeps_firm = |chain: &Chain| self.shared_height(None, *chain) >= self.firm_height;
        if starters.contains(&None) && !field.contains(&None) && !field.iter().any(keeps_firm) {
            verdict.conflicts_with_firm = true;
            field = starters.into_iter().filter(keeps_firm).collect();
            self.follow_proposals(&mut field, &mut verdict)?;
        }
        verdict.excluded =
            (0..self.branches.len()).filter(|&i| !field.contains(&Some(i))).collect();

        // Sections 6 and 7: final blocks stay, even suspended ones, unless the pin has left them.
        if field.contains(&None) {
            field.retain(|&chain| self.shared_height(None, chain) >= self.final_height);
        }

        // Section 6: of the chains that are left, the one with the most trust.
        let better =
            |best, chain| if self.tip_of(chain).outranks(self.tip_of(best)) { chain } else { best };
        verdict.winner = field.into_iter().reduce(better).flatten();
        Ok(verdict)
    }

    /// Section 8: each counting checkpoint in Bitcoin's order, then each block in slot order,
    /// proposes its ancestor `max_reorg` back.
    fn follow_proposals(
        &self,
        field: &mut Vec<Chain>,
        verdict: &mut Verdict,
    ) -> Result<(), StorageError> {
        let max_reorg = self.network.parameters().max_reorg;
        let mut proposers = Vec::new();
        let mut branch_proposes_itself = false;
        // The only blocks that can put a rival out are those just far enough past their fork.
        for &chain in field.iter() {
            let mut heights: Vec<u64> = field
                .iter()
                .map(|&rival| {
                    self.shared_height(chain, rival).saturating_add(max_reorg).saturating_add(1)
                })
                .filter(|&height| height <= self.tip_of(chain).height)
                .collect();
            heights.sort_unstable();
            heights.dedup();
            for height in heights {
                proposers.push((chain, self.link_at(chain, height)?));
                branch_proposes_itself |=
                    height.saturating_sub(max_reorg) > self.shared_height(None, chain);
            }
        }
        proposers.sort_by_key(|(_, link)| (link.slot, link.vrf_output, link.id));

        // While every proposal lies on the active chain, their order makes no difference.
        for stamp in if branch_proposes_itself { (self.stamps)() } else { Vec::new() } {
            if let Some((chain, link)) = self.locate(field, &stamp.checkpoint)?
                && stamp.vouches_for(&link)
            {
                self.pin(field, chain, link.height, link.height.saturating_sub(max_reorg), verdict);
            }
        }
        for (chain, link) in proposers {
            self.pin(field, chain, link.height, link.height.saturating_sub(max_reorg), verdict);
        }
        Ok(())
    }

    /// The block of `chain` at height `by` proposes its ancestor at height `at`. That descends from
    /// the pin, or is below it and changes nothing, exactly if some chain in the field contains it.
    fn pin(&self, field: &mut Vec<Chain>, chain: Chain, by: u64, at: u64, verdict: &mut Verdict) {
        let contains = |other: &Chain| self.shared_height(chain, *other) >= at;
        if field.iter().any(contains) && !field.iter().all(contains) {
            field.retain(contains);
            verdict.relies_on.extend(chain.map(|branch| (branch, by)));
        }
    }

    /// Finds a named block. A chain that is out still proposes, if only what it shares with others.
    fn locate(
        &self,
        field: &[Chain],
        named: &Checkpoint,
    ) -> Result<Option<(Chain, Link)>, StorageError> {
        if field.len() < 2 {
            return Ok(None);
        }
        let on_branch = |(index, _)| {
            let link = self.side_link(index, named.height).filter(|link| link.id == named.block)?;
            Some((Some(index), *link))
        };
        if let Some(found) = self.branches.iter().enumerate().find_map(on_branch) {
            return Ok(Some(found));
        }
        if named.height > self.tip.height {
            return Ok(None);
        }
        let link = (self.active)(named.height)?;
        Ok((link.id == named.block).then_some((None, link)))
    }

    fn blocks(&self, chain: Chain) -> &[&Link] {
        chain.and_then(|index| self.branches.get(index)).map_or(&[], Vec::as_slice)
    }

    fn tip_of(&self, chain: Chain) -> &Link {
        self.blocks(chain).last().copied().unwrap_or(&self.tip)
    }

    /// The height of the last block that `chain` shares with the active chain.
    fn fork_height(&self, chain: Chain) -> u64 {
        self.blocks(chain).first().map_or(self.tip.height, |first| first.height.saturating_sub(1))
    }

    fn side_link(&self, branch: usize, height: u64) -> Option<&Link> {
        let blocks = self.blocks(Some(branch));
        blocks.get(usize::try_from(height.checked_sub(blocks.first()?.height)?).ok()?).copied()
    }

    fn link_at(&self, chain: Chain, height: u64) -> Result<Link, StorageError> {
        let on_branch = chain.and_then(|branch| self.side_link(branch, height));
        on_branch.map_or_else(|| (self.active)(height), |link| Ok(*link))
    }

    /// The height of the last block that two chains share.
    fn shared_height(&self, a: Chain, b: Chain) -> u64 {
        if a == b {
            return self.tip_of(a).height;
        }
        // What two branches share is a prefix of both, and can be as long as a whole rival history.
        let on_b = |link: &Link| b.and_then(|b| self.side_link(b, link.height)).map(|link| link.id);
        let shared = self.blocks(a).partition_point(|link| on_b(link) == Some(link.id));
        self.fork_height(a).min(self.fork_height(b)).saturating_add(shared as u64)
    }
}
