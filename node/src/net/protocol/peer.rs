//! The state of one peer: its part in each exchange, its timeouts and its misbehaviour score.

use pulsar_consensus::{BlockId, BlockIndexEntry, StorageError};

use super::action::{Action, Fault, Now, PeerKey};
use super::channel::{Channel, REPLY_TIMEOUT_MILLIS};
use super::header_sync::HeaderSync;
use super::progress::{WELL_AHEAD, delivery_credit};
use super::relay::Relay;
use crate::chain::ChainView;
use crate::net::wire::Message;

const HEARTBEAT_MILLIS: u64 = 30_000;
/// A peer that sends nothing for this long is disconnected.
const IDLE_TIMEOUT_MILLIS: u64 = 120_000;
const BAN_SCORE: u64 = 100;
/// One point of penalty is forgiven in this time.
const POINT_MILLIS: u64 = 10_000;

pub(in crate::net) struct Peer {
    /// True if we dialled the peer, or if it is a manual peer or boot node that dialled us.
    pub(super) outbound_or_manual: bool,
    pub(super) channel: Channel,
    pub(super) sync: HeaderSync,
    pub(super) relay: Relay,
    pub(super) last_received: u64,
    /// For how much longer we believe its claim to be ahead, because it has delivered valid blocks.
    pub(super) delivery_credit_millis: u64,
    /// The tip that we last announced to it, and when.
    announced_tip: Option<(BlockId, u64)>,
    /// The penalty, expressed as the time that it takes to be forgiven.
    penalty_millis: u64,
    timers_updated: u64,
}

impl Peer {
    pub(super) fn new(
        key: PeerKey,
        outbound_or_manual: bool,
        genesis: BlockIndexEntry,
        now: Now,
    ) -> Self {
        Self {
            outbound_or_manual,
            channel: Channel::new(key, outbound_or_manual, now),
            sync: HeaderSync::new(&genesis),
            relay: Relay::default(),
            last_received: now.millis,
            delivery_credit_millis: 0,
            announced_tip: None,
            penalty_millis: 0,
            timers_updated: now.millis,
        }
    }

    /// The height that the peer claims to have.
    pub(in crate::net) fn height(&self) -> u64 {
        self.sync.claimed.height
    }

    pub(in crate::net) fn penalty(&self) -> u64 {
        self.penalty_millis.div_ceil(POINT_MILLIS)
    }

    /// Lets the penalty and the allowance follow the clock. Fails if the peer
    /// has timed out.
    pub(super) fn update_timers(&mut self, now: Now) -> Result<(), Fault> {
        let elapsed = now.millis.saturating_sub(self.timers_updated);
        self.timers_updated = now.millis;
        self.penalty_millis = self.penalty_millis.saturating_sub(elapsed);
        self.channel.allowance.refill(elapsed);
        let overdue = !self.channel.requests.is_empty()
            && now.millis > self.channel.waiting_since + REPLY_TIMEOUT_MILLIS;
        let idle = now.millis > self.last_received + IDLE_TIMEOUT_MILLIS;
        if overdue || idle { Err(Fault::Silent) } else { Ok(()) }
    }

    /// Sends our tip if it has changed, or if a heartbeat is due.
    pub(super) fn announce_tip(&mut self, chain: &ChainView, now: Now) -> Result<(), StorageError> {
        let tip = chain.tip();
        let is_due = |(id, at)| id != tip.id || now.millis >= at + HEARTBEAT_MILLIS;
        if self.announced_tip.is_none_or(is_due) {
            let header = (tip.height > 0).then(|| chain.store().header(&tip)).transpose()?;
            self.channel.send(Message::Tip(header.map(Box::new)));
            self.announced_tip = Some((tip.id, now.millis));
        }
        Ok(())
    }

    /// Records that `bytes` of valid blocks from the peer's chain have just moved our tip. If our
    /// tip is now recent, the credit ends, because the peer has proved nothing about any further
    /// blocks that it claims.
    pub(super) fn credit_delivery(&mut self, chain: &ChainView, bytes: usize, now: Now) {
        let credit = delivery_credit(bytes).max(self.delivery_credit_millis);
        self.delivery_credit_millis = if chain.has_old_tip(now.slot) { credit } else { 0 };
    }

    /// How many blocks are left to fetch, if the peer is well ahead and is delivering them.
    pub(super) fn blocks_ahead(&self) -> Option<u64> {
        let ahead = self.height().saturating_sub(self.sync.common.height);
        let delivering = self.delivery_credit_millis > 0 && self.sync.is_fetching(&self.channel);
        (delivering && ahead >= WELL_AHEAD).then_some(ahead)
    }

    /// Adds a fault to the peer's score. Returns an action if it is to be disconnected or banned.
    pub(super) fn penalise(&mut self, fault: Fault) -> Option<Action> {
        let points = match fault {
            // A timeout may be the network's fault or ours, so it never leads to a ban.
            Fault::Silent => return Some(Action::Drop(self.channel.key, fault)),
            Fault::Withheld | Fault::DoubtfulItem(_) => 10,
            Fault::Malformed(_)
            | Fault::Unasked
            | Fault::InvalidChain(_)
            | Fault::InvalidItem(_) => BAN_SCORE,
        };
        self.penalty_millis += points * POINT_MILLIS;
        (self.penalty() >= BAN_SCORE).then_some(Action::Ban(self.channel.key, fault))
    }
}
