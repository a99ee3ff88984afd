//! Fork choice among header chains and the chain in use (protocol section 11, step 2).

use std::cell::RefCell;
use std::collections::HashMap;

use pulsar_consensus::{
    BlockIndexEntry, Checkpoint, ForkChoice, Network, SideBranch, StorageError,
};

use super::header_path::HeaderPath;
use super::header_tree::HeaderTree;
use crate::chain::ChainView;

/// The result of fork choice, in which a checked header counts as a valid block.
#[derive(Default)]
pub(super) struct Choice {
    /// The tip of the header chain that beats the chain in use, and the height where they part.
    pub winner: Option<(Checkpoint, u64)>,
    pub conflicts_with_firm: bool,
    /// The blocks after which the best chain and a rival both go on for over `max_reorg` blocks.
    pub deep_forks: Vec<BlockIndexEntry>,
}

/// The height of the newest block whose commitment is at or below the pin of a chain this high.
pub(crate) fn pinned_commitment(network: &Network, height: u64) -> Option<u64> {
    let checkpoints = network.file().checkpoints.iter().map(|checkpoint| checkpoint.height);
    let hard = checkpoints.filter(|&checkpoint| checkpoint <= height).max().unwrap_or(0);
    network.last_commitment(hard.max(height.saturating_sub(network.parameters().max_reorg)))
}

/// A header chain as fork choice sees it.
struct Candidate<'a> {
    path: HeaderPath<'a>,
    fork: u64,
    /// Fork choice asks for the same few blocks again for every checkpoint.
    read: RefCell<HashMap<u64, Result<BlockIndexEntry, StorageError>>>,
}

impl SideBranch for Candidate<'_> {
    fn fork_height(&self) -> u64 {
        self.fork
    }

    fn at(&self, height: u64) -> Option<BlockIndexEntry> {
        let mut read = self.read.borrow_mut();
        let is_on_it = self.fork < height && height <= self.path.tip.height;
        is_on_it
            .then(|| read.entry(height).or_insert_with(|| self.path.entry(height)).clone().ok())?
    }

    fn tip(&self) -> Option<&BlockIndexEntry> {
        Some(&self.path.tip)
    }
}

/// Chooses among the chain in use and the chains that peers offer, which lead to `tips`.
///
/// Any other chain of the tree takes part only if checkpoints prefer it to the winner. So a forgery
/// cannot win merely because the honest peers have stalled or gone, and headers that no checkpoint
/// favours cannot keep the node waiting for their blocks.
pub(super) fn choose(
    tree: &HeaderTree,
    chain: &ChainView,
    tips: &[Checkpoint],
) -> Result<Choice, StorageError> {
    let choice = choose_among(tree, chain, tips)?;
    let best = choice.winner.map_or(Checkpoint::from(&chain.tip()), |(tip, _)| tip);
    let (Some(best), mut all) = (tree.path(chain, best)?, tips.to_vec()) else { return Ok(choice) };
    for tip in tree.sound_tips().filter(|tip| !tips.contains(tip)) {
        if let Some(path) = tree.path(chain, tip)?
            && checkpoints_prefer(chain, &path.selectable()?, &best)?
        {
            all.push(tip);
        }
    }
    if all.len() > tips.len() { choose_among(tree, chain, &all) } else { Ok(choice) }
}

/// Whether two chains conflict, and the first checkpoint to pin either of them pins `rival`.
fn checkpoints_prefer(
    chain: &ChainView,
    rival: &HeaderPath,
    best: &HeaderPath,
) -> Result<bool, StorageError> {
    let fork = rival.fork_from(best)?;
    let lowest = fork + chain.network().parameters().max_reorg + 1;
    if fork == best.tip.height || rival.tip.height < lowest {
        return Ok(false);
    }
    for confirmed in chain.bitcoin().confirmed_checkpoints() {
        let height = confirmed.checkpoint.height;
        for (path, is_rival) in [(rival, true), (best, false)] {
            if (lowest..=path.tip.height).contains(&height)
                && confirmed.vouches_for(&path.entry(height)?)
            {
                return Ok(is_rival);
            }
        }
    }
    Ok(false)
}

fn choose_among(
    tree: &HeaderTree,
    chain: &ChainView,
    tips: &[Checkpoint],
) -> Result<Choice, StorageError> {
    let candidates = candidates(tree, chain, tips)?;
    let outcome = ForkChoice {
        network: chain.network(),
        tip: chain.tip(),
        active: &|height| Ok(chain.store().active(height)?.entry),
        branches: &Vec::from_iter(candidates.iter().map(|candidate| candidate as _)),
        checkpoints: &|| Box::new(chain.bitcoin().confirmed_checkpoints()),
        final_height: chain.final_height(),
        firm_height: chain.firm_height(),
    }
    .decide()?;
    for candidate in &candidates {
        candidate.read.take().into_values().try_for_each(|entry| entry.map(drop))?;
    }

    let winner = outcome.winner.and_then(|index| candidates.get(index));
    let active = tree.path(chain, (&chain.tip()).into())?;
    let max_reorg = chain.network().parameters().max_reorg;
    let mut deep_forks = Vec::new();
    if let Some(best) = winner.map(|winner| &winner.path).or(active.as_ref()) {
        for rival in candidates.iter().map(|candidate| &candidate.path).chain(&active) {
            let fork = best.fork_from(rival)?;
            if best.tip.height.min(rival.tip.height) - fork > max_reorg {
                deep_forks.push(best.entry(fork)?);
            }
        }
    }
    Ok(Choice {
        winner: winner.map(|winner| (Checkpoint::from(&winner.path.tip), winner.fork)),
        conflicts_with_firm: outcome.conflicts_with_firm,
        deep_forks,
    })
}

/// The selectable part of each chain, unless it is part of another or short of a hard checkpoint.
fn candidates<'a>(
    tree: &HeaderTree,
    chain: &'a ChainView,
    tips: &[Checkpoint],
) -> Result<Vec<Candidate<'a>>, StorageError> {
    let least = chain.network().file().checkpoints.last().map_or(0, |last| last.height);
    let mut paths = Vec::new();
    for tip in tips {
        paths.extend(tree.path(chain, *tip)?.map(HeaderPath::selectable).transpose()?);
    }
    paths.sort_by_key(|path| std::cmp::Reverse(path.tip.height));
    let mut candidates: Vec<Candidate> = Vec::new();
    for path in paths.into_iter().filter(|path| path.tip.height >= least) {
        let fork = path.fork_from_chain(chain)?;
        let mut is_new = fork < path.tip.height;
        for taller in &candidates {
            is_new &= !taller.path.contains((&path.tip).into())?;
        }
        candidates.extend(is_new.then(|| Candidate { path, fork, read: RefCell::default() }));
    }
    Ok(candidates)
}
