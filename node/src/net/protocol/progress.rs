//! Measures whether a sync is making progress, and how long it has left.

use pulsar_consensus::BitcoinRef;

use super::action::Now;
use super::channel::REPLY_TIMEOUT_MILLIS;
use crate::chain::{ChainView, Feed};
use crate::net::wire::MAX_REPLY;

/// A peer is well ahead if it leads by this many blocks.
pub(super) const WELL_AHEAD: u64 = 10;
/// For how long after its last progress the node still counts as catching up.
const RECENT_MILLIS: u64 = 10_000;
/// The speed of the slowest connection that delivers a full reply before the timeout. Large blocks
/// earn as much extra credit as they would take on it.
const SLOW_BYTES_PER_MILLI: u64 = MAX_REPLY as u64 / REPLY_TIMEOUT_MILLIS;

#[derive(Default)]
pub(super) struct Progress {
    /// The current run of imports: the times of its first and last import, and the number of blocks
    /// since the first.
    run: Option<(u64, u64, u64)>,
    /// The tip of our view of Bitcoin, and when it last moved.
    bitcoin: Option<(Option<BitcoinRef>, Option<u64>)>,
}

fn is_recent(moment: Option<u64>, now: Now) -> bool {
    moment.is_some_and(|moment| now.millis < moment + RECENT_MILLIS)
}

impl Progress {
    pub(super) fn record(&mut self, blocks: usize, now: Now) {
        if blocks > 0 {
            let run = self.run.filter(|(_, last, _)| is_recent(Some(*last), now));
            let (start, done) = run.map_or((now.millis, 0), |run| (run.0, run.2 + blocks as u64));
            self.run = Some((start, now.millis, done));
        }
    }

    /// Whether to put off downloading blocks. A node with no firm block lets its anchor read
    /// Bitcoin first, for as long as the anchor makes progress (protocol section 8).
    pub(super) fn is_reading_bitcoin(&mut self, chain: &ChainView, now: Now) -> bool {
        let view = chain.bitcoin();
        let (tip, moved) = self.bitcoin.get_or_insert((view.tip(), None));
        if std::mem::replace(tip, view.tip()) != *tip {
            *moved = Some(now.millis);
        }
        view.feed == Feed::Behind && chain.firm_height() == 0 && is_recent(*moved, now)
    }

    /// Estimates how long `blocks` more blocks take, at the speed of the current run of imports.
    pub(super) fn seconds_for(&self, blocks: u64, now: Now) -> Option<u64> {
        let (start, last, done) = self.run.filter(|(_, last, _)| is_recent(Some(*last), now))?;
        blocks.saturating_mul(last - start).checked_div(done * 1_000)
    }
}

/// For how long a delivery of this many bytes of valid blocks backs a peer's claim to be ahead.
pub(super) fn delivery_credit(bytes: usize) -> u64 {
    (RECENT_MILLIS + bytes as u64 / SLOW_BYTES_PER_MILLI).min(REPLY_TIMEOUT_MILLIS)
}
