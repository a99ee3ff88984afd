//! Trees of blocks for chain selection, which sees only their index entries.

use pulsar_consensus::*;

use crate::chain::PLEDGE;

/// Blocks in the order that they were seen. Each is named by its index, and genesis is 0.
#[derive(Clone)]
pub struct Tree {
    pub network: Network,
    pub entries: Vec<BlockIndexEntry>,
    parents: Vec<usize>,
    invalid: Vec<usize>,
    /// In Bitcoin's order.
    pub checkpoints: Vec<ConfirmedCheckpoint>,
}

/// Where a node stands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Node {
    pub tip: usize,
    pub final_height: u64,
    pub firm_height: u64,
}

/// A [`ForkChoiceOutcome`], with blocks in place of branch numbers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub tip: usize,
    pub alarm: bool,
    pub excluded: Vec<usize>,
    pub relies_on: Vec<usize>,
}

impl Tree {
    pub fn new(parameters: Parameters) -> Self {
        let parameters = Parameters { saturation_pools: 10, ..parameters };
        let network = Network::new(synthetic::network_file(parameters, &[PLEDGE], None)).unwrap();
        let entries = vec![BlockIndexEntry::genesis(&network)];
        Self { network, entries, parents: vec![0], invalid: Vec::new(), checkpoints: Vec::new() }
    }

    /// Adds a chain with these gaps, and returns its tip.
    pub fn grow(&mut self, from: usize, gaps: &[u64]) -> usize {
        gaps.iter().fold(from, |parent, &gap| {
            let (before, index) = (self.entries[parent], self.entries.len());
            self.parents.push(parent);
            self.entries.push(BlockIndexEntry {
                id: BlockId(tagged_hash("test-id", &index).0),
                parent: before.id,
                height: before.height + 1,
                slot: before.slot + gap,
                vrf_output: VrfOutput(tagged_hash("test-draw", &index).0),
                trust: before.trust + u128::from(block_trust(self.network.parameters().alpha, gap)),
                ..before
            });
            index
        })
    }

    /// The blocks from genesis to `tip`, so that each stands at its height.
    pub fn chain(&self, tip: usize) -> Vec<usize> {
        let back = std::iter::successors(Some(tip), |&n| (n > 0).then(|| self.parents[n]));
        let mut chain: Vec<_> = back.collect();
        chain.reverse();
        chain
    }

    pub fn descends(&self, block: usize, from: usize) -> bool {
        self.chain(block).contains(&from)
    }

    fn name(&self, block: usize) -> Checkpoint {
        Checkpoint { height: self.entries[block].height, block: self.entries[block].id }
    }

    /// Names a block on Bitcoin, at the time of its slot.
    pub fn post_checkpoint(&mut self, block: usize) -> &mut ConfirmedCheckpoint {
        let bitcoin_time = self.entries[block].slot;
        self.checkpoints.push(ConfirmedCheckpoint { checkpoint: self.name(block), bitcoin_time });
        self.checkpoints.last_mut().unwrap()
    }

    pub fn hard_checkpoint(&mut self, block: usize) {
        self.network = self.network.with_checkpoints(&[self.name(block)]).unwrap();
    }

    /// The same tree, where only the chains that end in `tips` are valid.
    pub fn only(&self, tips: Vec<usize>) -> Self {
        let valid: Vec<_> = tips.into_iter().flat_map(|tip| self.chain(tip)).collect();
        let invalid = (0..self.entries.len()).filter(|n| !valid.contains(n)).collect();
        Self { invalid, ..self.clone() }
    }

    /// The valid blocks whose chains break no hard checkpoint.
    pub fn selectable(&self) -> Vec<usize> {
        let mut good = vec![true; self.entries.len()];
        for (n, entry) in self.entries.iter().enumerate() {
            let demanded = self.network.hard_checkpoint(entry.height);
            good[n] = good[self.parents[n]] && demanded.is_none_or(|id| id == entry.id);
        }
        (0..good.len()).filter(|&n| good[n] && !self.invalid.contains(&n)).collect()
    }

    /// The ends of the chains that compete with `tip`.
    pub fn rivals(&self, tip: usize) -> Vec<usize> {
        let selectable = self.selectable();
        let is_parent = |n: usize| selectable[1..].iter().any(|&child| self.parents[child] == n);
        selectable.iter().copied().filter(|&n| n != tip && !is_parent(n)).collect()
    }

    /// A node that has just synced to `tip`, so that none of its history is firm.
    pub fn newcomer(&self, tip: usize) -> Node {
        let max_reorg = self.network.parameters().max_reorg;
        Node {
            tip,
            final_height: self.entries[tip].height.saturating_sub(max_reorg),
            firm_height: 0,
        }
    }

    /// A node that watched every block arrive.
    pub fn veteran(&self, tip: usize) -> Node {
        Node { firm_height: self.newcomer(tip).final_height, ..self.newcomer(tip) }
    }

    pub fn decide(&self, node: Node) -> Outcome {
        let (active, rivals) = (self.chain(node.tip), self.rivals(node.tip));
        let side = |&tip| self.chain(tip).into_iter().filter(|n| !active.contains(n));
        let branches: Vec<Branch<'_>> =
            rivals.iter().map(|tip| side(tip).map(|n| &self.entries[n]).collect()).collect();
        let branches: Vec<&dyn SideBranch> = branches.iter().map(|branch| branch as _).collect();
        let choice = ForkChoice {
            network: &self.network,
            tip: self.entries[node.tip],
            active: &|height| Ok(self.entries[active[height as usize]]),
            branches: &branches,
            checkpoints: &|| Box::new(self.checkpoints.iter().copied()),
            final_height: node.final_height,
            firm_height: node.firm_height,
        };
        let ForkChoiceOutcome { winner, conflicts_with_firm, relies_on, excluded } =
            choice.decide().unwrap();
        let block = |(branch, height): (usize, u64)| self.chain(rivals[branch])[height as usize];
        Outcome {
            tip: winner.map_or(node.tip, |branch| rivals[branch]),
            alarm: conflicts_with_firm,
            excluded: excluded.into_iter().map(|branch| rivals[branch]).collect(),
            relies_on: relies_on.into_iter().map(block).collect(),
        }
    }
}
