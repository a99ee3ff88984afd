//! Section 5 of the specification, word for word, with none of the crate's arithmetic.

use std::collections::HashMap;

use pulsar_consensus::*;
use ruint::aliases::{U256, U512};

use super::recorded::Recorded;

pub fn number(threshold: Threshold) -> U512 {
    threshold.to_string().parse().unwrap()
}

fn bound(value: U512) -> U512 {
    value.clamp(U512::from(1_000), U512::from(U256::MAX))
}

struct Model<'a> {
    chain: &'a Recorded,
    /// The effective stake of each pool in each epoch's snapshot.
    snapshots: HashMap<u64, Vec<(PoolId, u64)>>,
    /// The height of the evidence against each slashed pool.
    slashed_at: HashMap<PoolId, u64>,
}

impl Model<'_> {
    /// The last entry of edition 2 up to a height.
    fn upgrade(&self, height: u64) -> Option<UpgradeEntry> {
        let upgrades = self.chain.network.definition().upgrades();
        upgrades.filter(|upgrade| upgrade.height <= height && upgrade.rules == 2).last()
    }

    fn is_edition_2(&self, height: u64) -> bool {
        self.upgrade(height).is_some()
    }

    /// T of the epoch of block `of`, before that block, in the edition of block `by`.
    fn total(&self, of: u64, by: u64) -> U512 {
        let is_out = |pool| self.slashed_at.get(pool).is_some_and(|&height| height < of);
        let snapshot = &self.snapshots[&((of - 1) / self.chain.network.parameters().epoch)];
        let counted = snapshot.iter().filter(|(pool, _)| self.is_edition_2(by) || !is_out(pool));
        counted.map(|&(_, effective)| U512::from(effective)).sum()
    }

    fn threshold(&self, height: u64) -> U512 {
        number(self.chain.block(height).link.threshold)
    }

    fn steered(&self, h: u64) -> U512 {
        let (p, tau) = (self.chain.network.parameters(), self.threshold(h));
        let n = (h - 1).min(p.threshold_window);
        let span = self.chain.block(h).link.slot - self.chain.block(h - n).link.slot;
        let ideal =
            if n == 0 { tau } else { tau * U512::from(span) / U512::from(n * p.block_spacing) };
        let swing = tau / U512::from(p.threshold_swing);
        let adjusted = bound(ideal.clamp(tau - swing, tau + swing));
        bound(adjusted * self.total(h, h) / self.total(h + 1, h))
    }

    fn ceiling(&self, h: u64) -> Option<U512> {
        let p = self.chain.network.parameters();
        let factor = match self.upgrade(h)?.threshold_ceiling {
            None => 1_100_000_000,
            Some(Ceiling::Factor(factor)) => factor.0,
            Some(Ceiling::Off) => return None,
        };
        let window = (h + 1).checked_sub(p.max_reorg + p.threshold_window)?..=h - p.max_reorg;
        if !window.clone().all(|j| self.is_edition_2(j)) {
            return None;
        }
        let highest = window.map(|j| self.threshold(j) * self.total(j, j)).max()?;
        let divisor = U512::from(1_000_000_000) * self.total(h + 1, h);
        Some(bound(highest * U512::from(factor) / divisor))
    }
}

/// Checks τ after every block, and returns the heights at which the ceiling has lowered it.
pub fn heights_at_the_ceiling(chain: &Recorded) -> Vec<u64> {
    let mut model = Model { chain, snapshots: HashMap::new(), slashed_at: HashMap::new() };
    for key in chain.state.0.keys() {
        if let Key::Leader(epoch, pool) = *key {
            let effective = chain.leader(epoch, pool).unwrap().effective.0;
            model.snapshots.entry(epoch).or_default().push((pool, effective));
        }
    }
    for ConnectedBlock { block, link, .. } in &chain.blocks {
        model.slashed_at.extend(block.body.evidence.iter().map(|e| (e.pool(), link.height)));
    }
    let next = chain.blocks.iter().skip(1).map(|block| block.link.threshold);
    let mut capped = Vec::new();
    for (h, found) in (1..=chain.tip.height).zip(next.chain([chain.threshold()])) {
        let steered = model.steered(h);
        let expected = model.ceiling(h).map_or(steered, |ceiling| ceiling.min(steered));
        assert_eq!(number(found), expected, "the threshold after block {h}");
        capped.extend((expected < steered).then_some(h + 1));
    }
    capped
}
