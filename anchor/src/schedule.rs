//! When a checkpoint is due. That is derived from the two chains alone, so a restart changes
//! nothing.

use pulsar_consensus::{BitcoinRef, Checkpoint};

/// The height and time of a block on the node's best chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DatedBlock {
    pub height: u64,
    pub slot: u64,
}

/// What the schedule needs to know of the node, as of the time `now`.
#[derive(Clone, Copy, Debug)]
pub struct NodeSnapshot {
    pub now: u64,
    pub tip: Checkpoint,
    /// The node's view of Bitcoin.
    pub bitcoin: Option<BitcoinRef>,
    /// While the node is syncing or has an alarm, its tip is not worth the fee of a checkpoint.
    pub syncing_or_in_alarm: bool,
    /// The highest block that a checkpoint in a Bitcoin block names, whoever posted it, or else
    /// genesis.
    pub anchored: DatedBlock,
    /// The block that our own last checkpoint names, unless it has left the best chain.
    pub ours: Option<DatedBlock>,
}

impl NodeSnapshot {
    /// The time from which a checkpoint is due.
    pub fn next_due(&self, interval: u64) -> u64 {
        self.covered().slot.saturating_add(interval)
    }

    /// Whether the tip should be named now, by a new checkpoint or by replacing a pending one.
    pub fn is_due(&self, interval: u64) -> bool {
        !self.syncing_or_in_alarm
            && self.tip.height > self.covered().height
            && self.now >= self.next_due(interval)
    }

    /// Whether our pending checkpoint is worth a higher fee. It is not if another has overtaken it.
    pub fn ours_is_needed(&self) -> bool {
        self.ours.is_some_and(|ours| ours > self.anchored)
    }

    fn covered(&self) -> DatedBlock {
        self.ours.map_or(self.anchored, |ours| ours.max(self.anchored))
    }
}

#[cfg(test)]
mod tests {
    use pulsar_consensus::BlockId;

    use super::*;

    const HOUR: u64 = 3_600;
    const LAPSED: NodeSnapshot = NodeSnapshot {
        now: 1_000 + HOUR,
        tip: Checkpoint { height: 40, block: BlockId::ZERO },
        bitcoin: None,
        syncing_or_in_alarm: false,
        anchored: DatedBlock { height: 10, slot: 1_000 },
        ours: None,
    };

    #[test]
    fn a_checkpoint_is_due_an_interval_after_the_last_anchored_block() {
        assert!(LAPSED.is_due(HOUR));
        assert!(!NodeSnapshot { now: LAPSED.now - 1, ..LAPSED }.is_due(HOUR));
    }

    #[test]
    fn a_stalled_or_unsettled_chain_costs_nothing() {
        let tip = Checkpoint { height: LAPSED.anchored.height, ..LAPSED.tip };
        assert!(!NodeSnapshot { tip, now: u64::MAX, ..LAPSED }.is_due(HOUR));
        assert!(!NodeSnapshot { syncing_or_in_alarm: true, ..LAPSED }.is_due(HOUR));
    }

    #[test]
    fn our_own_checkpoint_covers_an_interval_and_then_moves_on() {
        let waiting = NodeSnapshot { ours: Some(DatedBlock { height: 39, slot: 4_000 }), ..LAPSED };
        assert!(!waiting.is_due(HOUR) && waiting.ours_is_needed());
        assert!(NodeSnapshot { now: 4_000 + HOUR, ..waiting }.is_due(HOUR));
    }

    #[test]
    fn an_overtaken_checkpoint_is_not_worth_more() {
        let overtaken = NodeSnapshot { ours: Some(DatedBlock { height: 9, slot: 900 }), ..LAPSED };
        assert!(!overtaken.ours_is_needed());
        assert_eq!(overtaken.next_due(HOUR), 1_000 + HOUR);
    }
}
