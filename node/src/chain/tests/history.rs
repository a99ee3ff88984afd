//! Rival histories whose blocks spend the same coins in different ways.

use pulsar_consensus::synthetic::with_edition_2;
use pulsar_consensus::{Key, OutPoint, TxId, encode};

use super::*;
use crate::fixtures::{self, Coin, coin, pay};
use crate::state::NodeState;

/// Block h spends the change of the block before it, and genesis coin h.
#[derive(Clone)]
pub(crate) struct History {
    pub forge: Forge,
    pub blocks: Vec<SealedBlock>,
    pub change: Coin,
    /// The least time between two blocks.
    pub gap: u64,
    /// With the gap, what each payment pays.
    pub fee: u64,
}

impl History {
    pub(crate) fn new(gap: u64) -> Self {
        let forge = fixtures::forge(fixtures::parameters(MAX_REORG), 3);
        Self { change: coin(&forge.network, 0), forge, blocks: Vec::new(), gap, fee: 1_000 }
    }

    /// On a network that has edition 2 from `height` on.
    pub(super) fn upgraded(gap: u64, height: u64) -> Self {
        let history = Self::new(gap);
        let file = with_edition_2(history.forge.network.file().clone(), height);
        Self { forge: Forge::new(file).unwrap(), ..history }
    }

    /// The history that reaches each height first, and so is pinned unless a checkpoint objects.
    pub(crate) fn dense(length: u64) -> Self {
        Self::new(1).grown(length)
    }

    pub(crate) fn sparse(length: u64) -> Self {
        Self::new(15).grown(length)
    }

    pub(crate) fn grown(mut self, count: u64) -> Self {
        self.grow(count);
        self
    }

    /// Returns the new blocks.
    pub(crate) fn grow(&mut self, count: u64) -> &[SealedBlock] {
        for _ in 0..count {
            let Self { forge, change, gap, fee, .. } = self;
            let (network, fee) = (&forge.network, *fee + *gap);
            let (first, rest) = pay(network, change, fee);
            let (second, _) = pay(network, &coin(network, forge.tip.next_height() as usize), fee);
            *change = rest;
            forge.earliest_slot = forge.tip.slot + *gap;
            self.blocks.push(forge.extend(vec![first, second]).unwrap().block);
        }
        &self.blocks[self.blocks.len() - count as usize..]
    }

    /// Makes the next block invalid, in a way that only the state before it shows.
    pub(super) fn counterfeit(mut self) -> Self {
        self.change.0 = OutPoint { txid: TxId([7; 32]), index: 0 };
        self.forge.state.0.insert(Key::Output(self.change.0), Some(encode(&self.change.1)));
        self
    }

    /// The network with a hard checkpoint on its block at `height`.
    pub(super) fn checkpointed(&self, height: usize) -> Network {
        self.forge.network.with_checkpoints(&[checkpoint(&self.blocks[height - 1])]).unwrap()
    }

    /// A chain with small steps and a mempool, which has synced this history long after it was
    /// made. Returns the time too.
    pub(crate) fn node_state(&self, mempool_bytes: usize) -> (NodeState, u64) {
        let (network, now) = (self.forge.network.clone(), self.forge.tip.slot + 10_000_000);
        let store =
            Store::open_in(&Env::mem_env().unwrap(), Path::new("/chain"), &network).unwrap();
        let mut node = NodeState::open(store, network, mempool_bytes, now).unwrap();
        node.chain.step_bytes = SMALL_STEP;
        node.add_blocks(self.blocks.clone(), now).unwrap();
        (node, now)
    }

    /// A node with small steps that has synced this history and no other.
    pub(super) fn node(&self) -> Node {
        let mut node = Node::with_steps(&self.forge, SMALL_STEP);
        self.blocks.chunks(3).for_each(|blocks| drop(node.add(blocks)));
        node
    }
}
