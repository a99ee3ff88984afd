//! How far the node is from its peers: for the operator, and for the producer.

use pulsar_consensus::BitcoinRef;
use pulsar_proto::v1::SyncProgress;

use super::peer::REPLY_MILLIS;
use super::{Now, Peer, Protocol};
use crate::chain::{Chain, Feed};
use crate::net::wire::MAX_REPLY;

/// A chain is well ahead by this many blocks, and a tip is old after this many spacings.
const WELL_AHEAD: u64 = 10;
/// How long a node counts as catching up after the last step that it made.
const MOMENTUM_MILLIS: u64 = 10_000;
/// The slowest link that delivers a full reply in time. Large blocks earn their time on it.
const SLOW_BYTES_PER_MILLI: u64 = MAX_REPLY as u64 / REPLY_MILLIS;

#[derive(Default)]
pub(super) struct Progress {
    /// The start of the current run of imports, its last import, and the blocks after its first.
    run: Option<(u64, u64, u64)>,
    /// The tip of the view of Bitcoin, and when it last moved.
    bitcoin: Option<(Option<BitcoinRef>, Option<u64>)>,
}

fn is_recent(moment: Option<u64>, now: Now) -> bool {
    moment.is_some_and(|moment| now.millis < moment + MOMENTUM_MILLIS)
}

impl Progress {
    pub(super) fn record(&mut self, blocks: usize, now: Now) {
        if blocks > 0 {
            let run = self.run.filter(|(_, last, _)| is_recent(Some(*last), now));
            let (start, done) = run.map_or((now.millis, 0), |run| (run.0, run.2 + blocks as u64));
            self.run = Some((start, now.millis, done));
        }
    }

    /// Section 8: a new node reads Bitcoin first, for as long as its anchor makes headway.
    pub(super) fn is_reading_bitcoin(&mut self, chain: &Chain, now: Now) -> bool {
        let view = chain.bitcoin();
        let (tip, moved) = self.bitcoin.get_or_insert((view.tip(), None));
        if std::mem::replace(tip, view.tip()) != *tip {
            *moved = Some(now.millis);
        }
        view.feed == Feed::Behind && chain.firm_height() == 0 && is_recent(*moved, now)
    }

    fn seconds_for(&self, blocks: u64, now: Now) -> Option<u64> {
        let (start, last, done) = self.run.filter(|(_, last, _)| is_recent(Some(*last), now))?;
        blocks.saturating_mul(last - start).checked_div(done * 1_000)
    }
}

fn has_old_tip(chain: &Chain, now: Now) -> bool {
    now.slot.saturating_sub(chain.tip().slot)
        > WELL_AHEAD * chain.network().parameters().block_spacing
}

impl Peer {
    /// Notes that valid blocks of its chain, of this size, have just moved our tip. If they brought
    /// it up to date, the peer has shown nothing about what it claims beyond them.
    pub(super) fn credit_delivery(&mut self, chain: &Chain, bytes: usize, now: Now) {
        let earned = (MOMENTUM_MILLIS + bytes as u64 / SLOW_BYTES_PER_MILLI).min(REPLY_MILLIS);
        self.momentum_millis =
            if has_old_tip(chain, now) { earned.max(self.momentum_millis) } else { 0 };
    }

    /// The blocks that are left, if it is well ahead and is delivering them.
    fn lead(&self) -> Option<u64> {
        let fetching = !self.track.path.is_empty() || self.awaits_headers();
        let lead = self.height().saturating_sub(self.track.common.height);
        (self.momentum_millis > 0 && fetching && lead >= WELL_AHEAD).then_some(lead)
    }
}

impl Protocol {
    /// Whether pools should hold back.
    pub(in crate::net) fn is_far_behind(&self, chain: &Chain, now: Now) -> bool {
        self.sync_progress(chain, now).is_some()
    }

    /// `None` unless the node is behind. A claim, or headers, are not enough from any peer: the tip
    /// must be old, and valid blocks of the chain that is ahead must still be moving it.
    pub(in crate::net) fn sync_progress(&self, chain: &Chain, now: Now) -> Option<SyncProgress> {
        let leads = self.peers.values().filter_map(|peer| Some((peer.lead()?, peer.height())));
        let (left, target_height) = leads.max().filter(|_| has_old_tip(chain, now))?;
        Some(SyncProgress { target_height, seconds_left: self.progress.seconds_for(left, now) })
    }
}
