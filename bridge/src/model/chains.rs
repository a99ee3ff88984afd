//! Two toy chains that know only locks, spends, depths and reorgs.

use crate::machine::{Depth, Funding, Leg, LockOutput, Path};
use crate::terms::{Role, Terms};

/// What an output's script or condition fixes. `lineage` stands for the hash and both keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conditions {
    pub lineage: u8,
    pub refund_height: u32,
    pub grace: u32,
}

impl Conditions {
    /// The agreed conditions of the leg that `payer` locks.
    pub fn agreed(terms: &Terms, payer: Role) -> Self {
        let (refund_height, grace) = match payer {
            Role::Seller => (terms.offer.pulsar_refund_height, terms.offer.grace),
            Role::Buyer => (terms.offer.bitcoin_refund_height, 0),
        };
        Self { lineage: 0, refund_height, grace }
    }
}

/// Where a transaction that someone has signed is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// In no mempool that we see, yet anyone who kept it can still mine it.
    Hidden,
    Mempool,
    Block(u32),
}

#[derive(Clone, Debug)]
pub struct Output {
    pub conditions: Conditions,
    pub amount: u64,
    pub place: Place,
    /// A transaction of the payer that spends the same inputs.
    pub rival: Option<Place>,
    pub claim: Option<Place>,
    pub refund: Option<Place>,
}

pub fn mined(place: Option<Place>) -> bool {
    matches!(place, Some(Place::Block(_)))
}

impl Output {
    pub fn new(conditions: Conditions, amount: u64) -> Self {
        Self { conditions, amount, place: Place::Hidden, rival: None, claim: None, refund: None }
    }

    pub fn is_mined(&self) -> bool {
        mined(Some(self.place))
    }

    pub fn is_open(&self) -> bool {
        !mined(self.claim) && !mined(self.refund)
    }
}

/// The leg that one party pays.
#[derive(Clone, Debug, Default)]
pub struct Chain {
    pub outputs: Vec<Output>,
    /// One entry a block: the Bitcoin height that it references, and whether it was fair.
    pub blocks: Vec<(u32, bool)>,
    /// No reorg undoes this many blocks: they once had the required depth.
    pub floor: u32,
}

impl Chain {
    pub fn height(&self) -> u32 {
        self.blocks.len() as u32
    }

    /// Whether the next block may hold a refund. A Bitcoin block references its parent's height,
    /// which gives both chains one rule.
    pub fn refundable(&self, conditions: Conditions, next_reference: u32) -> bool {
        let reference = match conditions.grace as usize {
            0 => Some(next_reference),
            grace => self.blocks.len().checked_sub(grace).map(|index| self.blocks[index].0),
        };
        reference.is_some_and(|height| height >= conditions.refund_height)
    }

    /// Whether the next block must be fair, so that every `window` blocks in a row hold a fair one.
    pub fn owes_fair_block(&self, window: u32) -> bool {
        !self.blocks.iter().rev().take(window.saturating_sub(1) as usize).any(|block| block.1)
    }

    /// Undoes every block above `height`. `fate` says where each of their transactions goes.
    pub fn truncate(&mut self, height: u32, mut fate: impl FnMut() -> Place) {
        self.blocks.truncate(height as usize);
        for Output { place, rival, claim, refund, .. } in &mut self.outputs {
            for place in [Some(place), rival.as_mut(), claim.as_mut(), refund.as_mut()] {
                if let Some(place) = place
                    && matches!(*place, Place::Block(at) if at > height)
                {
                    *place = fate();
                }
            }
        }
    }

    /// What a worker would read, and the index in `outputs` of each lock.
    pub fn observe(
        &self,
        settled: u32,
        funding: Option<usize>,
        claim: Path,
        accept: impl Fn(Conditions) -> bool,
    ) -> (Leg, Vec<usize>) {
        let depth = |place| match place {
            Place::Hidden => None,
            Place::Mempool => Some(Depth::Mempool),
            Place::Block(height) => Some(Depth::Blocks((settled + 1).saturating_sub(height))),
        };
        let (mut locks, mut indices) = (Vec::new(), Vec::new());
        for (index, output) in self.outputs.iter().enumerate() {
            let Some(created) = depth(output.place) else { continue };
            if !accept(output.conditions) || mined(output.rival) {
                continue;
            }
            let spend = match (output.claim.and_then(depth), output.refund.and_then(depth)) {
                (claimed, Some(refunded)) if claimed < Some(refunded) => {
                    Some((Path::Refund, refunded))
                }
                (claimed, _) => claimed.map(|depth| (claim, depth)),
            };
            locks.push(LockOutput { amount: output.amount, depth: created, spend });
            indices.push(index);
        }
        let funding = funding.map(|index| match &self.outputs[index] {
            Output { place: Place::Block(_), .. } => Funding::Mined,
            Output { rival: Some(Place::Block(height)), .. } => {
                Funding::Displaced((settled + 1).saturating_sub(*height))
            }
            Output { place: Place::Hidden, .. } => Funding::Unsent,
            _ => Funding::Pending,
        });
        (Leg { locks, funding, current: true, ..Leg::default() }, indices)
    }
}
