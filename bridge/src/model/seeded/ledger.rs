//! A toy chain that knows locks, spends, reorgs, and three mempools that replace by fee.

use std::fmt;

use super::dice::Dice;
use crate::model::Kind;

/// The index of the miners' mempool. Each side's node has that of its role.
pub const MINERS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fee {
    pub paid: u64,
    pub size: u64,
}

impl Fee {
    pub fn at(rate: u64, size: u64) -> Self {
        Self { paid: rate * size, size }
    }
}

/// All the versions of one transaction.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tx {
    /// The version that each mempool holds.
    pub pools: [Option<Fee>; 3],
    /// The last that was sent. Anyone who has kept it can still have it mined.
    pub sent: Option<Fee>,
    pub block: Option<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payer {
    Bridge,
    /// Another wallet of the honest buyer.
    Outside,
    Hostile,
}

#[derive(Clone, Debug)]
pub struct Output {
    pub payer: Payer,
    pub amount: u64,
    /// By [`Kind`].
    txs: [Tx; 4],
    /// A release of it has been signed.
    pub is_released: bool,
    /// The honest initiator had seen it when it revealed the secret.
    pub was_seen: bool,
}

impl Output {
    pub fn new(payer: Payer, amount: u64) -> Self {
        Self { payer, amount, txs: Default::default(), is_released: false, was_seen: false }
    }

    pub fn tx(&self, kind: Kind) -> &Tx {
        &self.txs[kind as usize]
    }

    pub fn is_mined(&self, kind: Kind) -> bool {
        self.tx(kind).block.is_some()
    }

    /// Whether its input exists or may yet, and no block spends that.
    pub fn is_undecided(&self, kind: Kind) -> bool {
        !self.is_mined(kind) && !self.is_mined(kind.rival()) && !self.is_mined(Kind::Revoke)
    }

    /// What the transactions pay in all that one of this kind would push out of a mempool.
    pub fn displaced(&self, pool: usize, kind: Kind) -> Option<u64> {
        let fees = self.txs[conflicts(kind)..].iter().filter_map(|tx| tx.pools[pool]);
        fees.map(|fee| fee.paid).reduce(|sum, paid| sum + paid)
    }

    /// A replacement pays for all that it pushes out, and for its own size on top.
    pub fn required(&self, pool: usize, kind: Kind, size: u64) -> u64 {
        self.displaced(pool, kind).map_or(0, |paid| paid + size)
    }

    /// Tells whether the mempool has the transaction afterwards.
    pub fn submit(&mut self, pool: usize, kind: Kind, fee: Fee) -> bool {
        if self.tx(kind).pools[pool] == Some(fee) {
            return true;
        }
        let is_spend = matches!(kind, Kind::Claim | Kind::Refund);
        let has_lock = self.is_mined(Kind::Lock) || self.tx(Kind::Lock).pools[pool].is_some();
        if !self.is_undecided(kind)
            || (is_spend && !has_lock)
            || fee.paid < self.required(pool, kind, fee.size)
        {
            return false;
        }
        for tx in &mut self.txs[conflicts(kind)..] {
            tx.pools[pool] = None;
        }
        let tx = &mut self.txs[kind as usize];
        (tx.pools[pool], tx.sent) = (Some(fee), Some(fee));
        true
    }

    /// Offers what one mempool holds to another.
    pub fn relay(&mut self, from: usize, to: usize) {
        for kind in Kind::ALL {
            if let Some(fee) = self.tx(kind).pools[from] {
                self.submit(to, kind, fee);
            }
        }
    }

    pub fn mine(&mut self, kind: Kind, height: u32) {
        self.txs[kind as usize].block = Some(height);
        for other in Kind::ALL {
            if !self.is_undecided(other) {
                self.txs[other as usize].pools = [None; 3];
            }
        }
    }

    pub fn evict(&mut self, pool: usize) {
        self.txs.iter_mut().for_each(|tx| tx.pools[pool] = None);
    }
}

/// The first of the kinds that a transaction replaces. A lock takes its spends with it.
fn conflicts(kind: Kind) -> usize {
    if matches!(kind, Kind::Lock | Kind::Revoke) { 0 } else { Kind::Claim as usize }
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    /// The Bitcoin height that it references. On Bitcoin that is its parent's.
    pub reference: u32,
    /// By role: whether it counts as fair to that side.
    pub is_fair: [bool; 2],
}

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    pub outputs: Vec<Output>,
    pub blocks: Vec<Block>,
    /// No reorg undoes this many blocks: they once had the depth that an honest side asks for.
    pub floor: u32,
    /// The least that a block takes, for each byte.
    pub going_rate: u64,
}

impl Ledger {
    pub fn height(&self) -> u32 {
        self.blocks.len() as u32
    }

    /// The height of the last block that references Bitcoin at `reference` or below.
    pub fn height_referencing(&self, reference: u32) -> u32 {
        self.blocks.partition_point(|block| block.reference <= reference) as u32
    }

    /// Undoes every block above `height`. Each mempool may or may not take their transactions back.
    pub fn truncate(&mut self, height: u32, dice: &mut Dice) {
        self.blocks.truncate(height as usize);
        for output in &mut self.outputs {
            let is_undone = |kind: &Kind| output.tx(*kind).block.is_some_and(|at| at > height);
            let undone = Vec::from_iter(Kind::ALL.into_iter().filter(is_undone));
            undone.iter().for_each(|&kind| output.txs[kind as usize].block = None);
            for pool in 0..=MINERS {
                if undone.contains(&Kind::Lock) {
                    output.evict(pool);
                }
                for &kind in &undone {
                    if let Some(fee) = output.tx(kind).sent.filter(|_| dice.one_in(2)) {
                        output.submit(pool, kind, fee);
                    }
                }
            }
        }
    }
}

/// Each block's reference, starred if the block was fair, and then what became of each output.
impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Block { reference, is_fair } in &self.blocks {
            write!(f, "{reference}{} ", if is_fair.contains(&true) { "*" } else { "" })?;
        }
        for output @ Output { payer, amount, is_released, .. } in &self.outputs {
            write!(f, "\n  {amount} from {payer:?}, released: {is_released}")?;
            for (kind, tx) in Kind::ALL.map(|kind| (kind, output.tx(kind))) {
                if tx.sent.is_some() || tx.block.is_some() {
                    write!(
                        f,
                        "; {kind:?} for {:?} in {:?}",
                        tx.sent.map(|fee| fee.paid),
                        tx.block
                    )?;
                }
            }
        }
        writeln!(f)
    }
}
