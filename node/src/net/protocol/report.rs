//! What the peer protocol tells the operator: how a sync is going, and what peers lack or claim.

use pulsar_consensus::BlockId;
use pulsar_proto::v1::{JoinProgress, Notice, SyncProgress};

use super::Protocol;
use super::action::Now;
use super::header_sync::Gap;
use super::join::awaits_snapshot;
use crate::join::can_check_from_genesis;
use crate::notices::notice;
use crate::state::NodeView;

impl Protocol {
    /// Returns `None` unless the node is behind. A peer's claim is not enough for that: checked
    /// headers must be better than our chain, or our tip must be old while valid blocks from the
    /// peer's chain are still moving it.
    pub(in crate::net) fn sync_progress(&self, view: &NodeView, now: Now) -> Option<SyncProgress> {
        let join = self.join_progress(now);
        if let Some(target) = view.join.target {
            let seconds_left = join.and_then(|join| join.seconds_left);
            return Some(SyncProgress { target_height: target.tip.height, seconds_left });
        }
        let is_far = |join: &JoinProgress| super::join::saves_blocks(view, join.done);
        if let Some(join) = join.filter(|join| awaits_snapshot(view) || is_far(join)) {
            return Some(SyncProgress {
                target_height: join.total,
                seconds_left: join.seconds_left,
            });
        }
        let ahead =
            self.peers.values().filter_map(|peer| Some((peer.blocks_ahead()?, peer.height())));
        let (left, target_height) = ahead.max().filter(|_| view.chain.has_old_tip(now.slot))?;
        Some(SyncProgress { target_height, seconds_left: self.progress.seconds_for(left, now) })
    }

    pub(in crate::net) fn join_progress(&self, now: Now) -> Option<JoinProgress> {
        self.join.progress(now)
    }

    pub(in crate::net) fn claimed_tips(&self) -> Vec<BlockId> {
        self.peers.values().map(|peer| peer.sync.claimed.block).collect()
    }

    /// Warnings only: a stranger's word never raises an alarm, since alarms stop swaps.
    pub(in crate::net) fn warnings(&mut self, view: &NodeView, now: Now) -> Vec<Notice> {
        let (chain, peers, mut warnings) = (&view.chain, || self.peers.values(), Vec::new());
        if let Some(height) = peers().filter_map(|peer| peer.sync.agreement.unknown_upgrade).min() {
            let message = format!(
                "a peer claims an upgrade at block {height} that network.toml lacks; if the \
                 network's operators have announced it, add it before that block"
            );
            warnings.push(notice("peer_upgrade", message));
        }
        let unread = chain.bitcoin().unread().len();
        if unread > 0 {
            let incomplete = match self.complete_answers.lacking(chain) {
                0 => String::new(),
                count => format!(", and for {count} no peer's own Core has answered"),
            };
            let message = format!(
                "Bitcoin Core has pruned {unread} blocks of this network's time, so their \
                 checkpoints come from peers, who can leave some out{incomplete}; a Core with those \
                 blocks ends this"
            );
            warnings.push(notice("checkpoints_from_peers", message));
        }
        if view.join.is_new && !can_check_from_genesis(chain.network()) {
            let remedy = match chain.network().first_commitment() {
                Some(first) => {
                    format!("a hard checkpoint at block {first} or above, in node.checkpoints")
                }
                None => "edition 2, which network.toml does not schedule".into(),
            };
            let message =
                format!("the node syncs in full, since joining from a snapshot needs {remedy}");
            warnings.push(notice("snapshot_unavailable", message));
        }
        if self.join.has_stalled() {
            let message = "no peer is delivering the state or the blocks of the best chain; the \
                node keeps asking, and more peers may help";
            warnings.push(notice("snapshot_unavailable", message));
        }
        let is_stuck = chain.has_old_tip(now.slot) && self.sync_progress(view, now).is_none();
        let cannot_judge = |peer: &super::Peer| {
            peer.sync.gap == Some(Gap::Ours)
                && peer.by_headers.as_ref().is_none_or(|fetch| fetch.is_uncheckable)
        };
        if is_stuck && peers().any(|peer| peer.sync.gap == Some(Gap::Theirs)) {
            let message = "peers have pruned the blocks that this node needs next; add a peer that \
                has them, or set node.sync = \"snapshot\"";
            warnings.push(notice("history_unavailable", message));
        } else if peers().any(cannot_judge) {
            let message = format!(
                "a peer's history forks below block {}, where this node has pruned, and cannot be \
                 judged by its headers; if the network follows it, set a hard checkpoint on it",
                chain.history_from()
            );
            warnings.push(notice("history_unavailable", message));
        }
        warnings
    }
}
