//! The state of one peer: its part in each exchange, its timeouts and its misbehaviour score.

use pulsar_consensus::{BlockId, BlockIndexEntry, StorageError};

use super::action::{Action, Fault, Now, PeerKey};
use super::channel::{Channel, REPLY_TIMEOUT_MILLIS};
use super::checkpoint_proofs::ProofSync;
use super::header_sync::HeaderSync;
use super::join::headers::HeaderFetch;
use super::progress::{WELL_AHEAD, delivery_credit};
use super::relay::Relay;
use crate::chain::ChainView;
use crate::net::greeting::Agreement;
use crate::net::wire::{Features, Message};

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
    pub(super) proofs: ProofSync,
    /// Set while its chain is followed by headers alone, for a join.
    pub(super) by_headers: Option<HeaderFetch>,
    pub(super) features: Features,
    /// The lowest height whose block it says that it has.
    pub(super) history_from: u64,
    /// What we last told it of ours.
    announced_history: u64,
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
        chain: &ChainView,
        features: Features,
        now: Now,
    ) -> Self {
        let genesis = BlockIndexEntry::genesis(chain.network());
        Self {
            outbound_or_manual,
            channel: Channel::new(key, outbound_or_manual, now),
            sync: HeaderSync::new(&genesis, Agreement::with(chain.network(), &features)),
            proofs: ProofSync::default(),
            by_headers: None,
            features,
            history_from: 1,
            announced_history: 1,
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

    pub(in crate::net) fn history_from(&self) -> u64 {
        self.history_from
    }

    /// The height below which it is shown our blocks.
    pub(super) fn served_below(&self, chain: &ChainView) -> u64 {
        self.sync.agreement.ends_at.min(chain.sound_below())
    }

    /// Whether it can serve a join of the chain that it claims.
    pub(super) fn can_join_from(&self) -> bool {
        self.features.knows_snapshots() && self.height() < self.sync.agreement.ends_at
    }

    /// Whether transactions can pass between us. Past the end of our common rules, each side would
    /// punish the other for what is valid on its own chain.
    pub(super) fn shares_mempool(&self, chain: &ChainView) -> bool {
        chain.tip().next_height().max(self.height()) < self.served_below(chain)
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

    /// Sends our tip if it has changed, or if a heartbeat is due. A peer is shown no block past the
    /// end of our common rules, for which the first release would ban us, nor one that is pruned.
    pub(super) fn announce_tip(&mut self, chain: &ChainView, now: Now) -> Result<(), StorageError> {
        let history = chain.history_from();
        if std::mem::replace(&mut self.announced_history, history) != history {
            self.channel.send(Message::History(history));
        }
        let mut tip = chain.tip();
        if tip.height >= self.served_below(chain) {
            let height = Some(self.served_below(chain) - 1).filter(|&height| height >= history);
            tip = chain.store().active(height.unwrap_or(0))?.entry;
        }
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
            | Fault::InvalidHeaders(_)
            | Fault::FalseManifest
            | Fault::FalseBucket(..)
            | Fault::FalseCheckpoint(_)
            | Fault::InvalidItem(_) => BAN_SCORE,
        };
        self.penalty_millis += points * POINT_MILLIS;
        (self.penalty() >= BAN_SCORE).then_some(Action::Ban(self.channel.key, fault))
    }
}
