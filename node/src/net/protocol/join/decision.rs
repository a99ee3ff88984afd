//! When the writer is to choose among the header chains, and which of them take part.

use pulsar_consensus::{Checkpoint, StorageError};

use super::progress::Reading;
use super::{JoinSync, is_catching_up};
use crate::chain::Feed;
use crate::join::Need;
use crate::net::protocol::action::Now;
use crate::net::protocol::channel::Request;
use crate::net::protocol::checkpoints::{BitcoinState, bitcoin_state};
use crate::net::protocol::job::Job;
use crate::net::protocol::peer::Peer;
use crate::state::NodeView;

/// Fork choice runs at most this often, and at least this often while there is anything to choose.
const DECISION_MILLIS: std::ops::Range<u64> = 200..5_000;
/// A load has stalled when nothing has come for this long and no request is open, or for the second
/// time whatever is open.
const STALL_MILLIS: [u64; 2] = [10_000, 70_000];
/// Once one peer has sent its checkpoints, or its headers, slower ones are waited for this long.
const WAIT_MILLIS: u64 = 30_000;
/// A state that could not be used is not fetched again for this many seconds.
const UNUSABLE_SECONDS: u64 = 600;

/// All that fork choice depends on.
#[derive(PartialEq)]
pub(super) struct Grounds {
    tips: Vec<Checkpoint>,
    bitcoin: BitcoinState,
}

impl JoinSync {
    /// The job that chooses a chain, if a choice is due.
    pub(in crate::net::protocol) fn decision(
        &mut self,
        view: &NodeView,
        peers: &[&Peer],
        now: Now,
    ) -> Result<Option<Job>, StorageError> {
        let (chain, join) = (&view.chain, &view.join);
        self.meter.record(Reading::of_load(join).or_else(|| header_reading(view, peers)), now);
        let is_idle = join.tree.is_empty() && !join.has_staging;
        let since =
            self.decided.as_ref().map_or(u64::MAX, |(_, at)| now.millis.saturating_sub(*at));
        if is_idle
            || self.is_deciding
            || since < DECISION_MILLIS.start
            || !self.is_informed(view, peers, now)
        {
            return Ok(None);
        }
        let has_stalled = self.notice_stall(view, peers, now)?;
        let mut tips = Vec::new();
        let unusable =
            join.unusable.filter(|(_, at)| now.slot < at.saturating_add(UNUSABLE_SECONDS));
        for tip in self.offers.tips(join.is_new, now) {
            let is_unusable = match unusable.zip(join.tree.path(chain, tip)?) {
                Some(((committing, _), path)) => path.contains(committing)?,
                None => false,
            };
            tips.extend((!is_unusable).then_some(tip));
        }
        let grounds = Grounds { tips, bitcoin: bitcoin_state(chain) };
        let is_same = self.decided.as_ref().is_some_and(|(before, _)| *before == grounds);
        if is_same && !has_stalled && since < DECISION_MILLIS.end {
            return Ok(None);
        }
        let job = Job::Decide { tips: grounds.tips.clone(), has_stalled };
        (self.decided, self.is_deciding) = (Some((grounds, now.millis)), true);
        Ok(Some(job))
    }

    /// Whether enough is known for a choice. It is made again whenever more arrives, so waiting only
    /// saves loading the wrong chain first. No peer can make it last.
    fn is_informed(&mut self, view: &NodeView, peers: &[&Peer], now: Now) -> bool {
        let chain = &view.chain;
        let answers =
            peers.iter().filter(|peer| peer.can_join_from()).map(|p| p.proofs.has_answered(chain));
        let answers = Vec::from_iter(answers);
        let first_answer = answers.contains(&true).then(|| self.first_answer.unwrap_or(now.millis));
        self.first_answer = first_answer;
        self.first_offer =
            (!self.offers.is_empty()).then(|| self.first_offer.unwrap_or(now.millis));
        if chain.bitcoin().feed != Feed::Synced {
            return false;
        }
        let has_checkpoints = !answers.contains(&false)
            || first_answer.is_some_and(|at| now.millis >= at + WAIT_MILLIS);
        // Anyone can connect to us, so inbound peers are waited for only if there are no others.
        let has_outbound = peers.iter().any(|peer| peer.outbound_or_manual);
        let mut awaited = peers.iter().filter(|peer| peer.outbound_or_manual || !has_outbound);
        let awaits_headers = awaited.any(|peer| {
            peer.by_headers
                .as_ref()
                .is_some_and(|fetch| is_catching_up(fetch, peer.sync.claimed, now))
        });
        let has_headers =
            !awaits_headers || self.first_offer.is_some_and(|at| now.millis >= at + WAIT_MILLIS);
        view.join.target.is_some() || (has_checkpoints && has_headers)
    }

    /// If the target's state or next block does not come, sets aside the offers of it.
    fn notice_stall(
        &mut self,
        view: &NodeView,
        peers: &[&Peer],
        now: Now,
    ) -> Result<bool, StorageError> {
        let since_stall = self.stalled_at.map_or(u64::MAX, |at| now.millis.saturating_sub(at));
        if self.meter.idle_millis(now) < since_stall || view.join.target.is_none() {
            self.stalled_at = None;
        }
        let Some(path) = view.join.target_path(&view.chain)?.filter(|_| !view.join.has_work) else {
            return Ok(false);
        };
        let is_for_load = |r: &Request| {
            matches!(r, Request::Manifest(_) | Request::Buckets { .. } | Request::Blocks(_))
        };
        let mut asked = peers.iter().filter(|peer| peer.by_headers.is_some());
        let is_waiting = asked.any(|peer| peer.channel.requests.iter().any(is_for_load));
        if self.meter.idle_millis(now).min(since_stall) < STALL_MILLIS[usize::from(is_waiting)] {
            return Ok(false);
        }
        let height = match (&view.join.need, view.join.target) {
            (Need::Blocks { next }, _) => *next,
            (_, target) => target.map_or(0, |target| target.committing.height),
        };
        self.offers.suspend(view, (&path.entry(height.min(path.tip.height))?).into(), now)?;
        self.stalled_at = Some(now.millis);
        Ok(true)
    }
}

/// How far a new node has checked headers. A peer's claim alone makes it a join only while the node
/// has no block, so that clients do not take genesis for the network's state.
fn header_reading(view: &NodeView, peers: &[&Peer]) -> Option<Reading> {
    let claimed = (view.chain.tip().height == 0).then_some(0);
    let checked = |peer: &Peer| peer.by_headers.as_ref()?.checked.map(|tip| tip.height).or(claimed);
    let readings = peers.iter().filter_map(|peer| Some((checked(peer)?, peer.height())));
    let (done, total) = readings.max().filter(|_| view.join.is_new)?;
    Some(Reading::of_headers(done, total.max(done)))
}
