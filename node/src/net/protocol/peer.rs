//! One peer: what it owes us, how much of our effort it may waste, and its score.

use std::collections::VecDeque;

use pulsar_consensus::{BlockId, BlockIndexEntry, StorageError, Violation};

use super::checkpoints::Search;
use super::relay::Relay;
use super::track::Track;
use super::{Action, Now, PeerKey};
use crate::chain::Chain;
use crate::net::wire::{Inventory, Malformed, Message};

const HEARTBEAT_MILLIS: u64 = 30_000;
const SILENCE_MILLIS: u64 = 120_000;
pub(super) const REPLY_MILLIS: u64 = 60_000;
/// Time passes for a peer several times a second, so in a longer step the node itself was busy.
const LONGEST_STEP_MILLIS: u64 = 1_000;
const BAN_SCORE: u64 = 100;
/// A point of penalty is forgiven in this time.
const POINT_MILLIS: u64 = 10_000;

/// What a peer did wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(in crate::net) enum Fault {
    #[error("it sent a bad message: {0}")]
    Malformed(Malformed),
    #[error("it sent something that was not asked for")]
    Unasked,
    #[error("its chain is invalid: {0}")]
    InvalidChain(Violation),
    #[error("it relayed something invalid: {0}")]
    InvalidItem(Violation),
    /// On its own tip, a payout that the item spends may have another value.
    #[error("it keeps relaying what is invalid: {0}")]
    DoubtfulItem(Violation),
    #[error("it keeps withholding blocks that it announced")]
    Withheld,
    #[error("it stopped answering")]
    Silent,
}

/// Lets `?` carry both a peer's fault and our own.
pub(super) enum Trouble {
    Peer(Fault),
    Storage(StorageError),
}

impl From<Fault> for Trouble {
    fn from(fault: Fault) -> Self {
        Self::Peer(fault)
    }
}

impl From<StorageError> for Trouble {
    fn from(error: StorageError) -> Self {
        Self::Storage(error)
    }
}

/// A request that has not been answered.
pub(super) enum Request {
    Headers,
    Blocks(Vec<BlockId>),
    Locate,
    Items { position: u64, wanted: Inventory },
}

/// The bytes that a peer may still make us fetch in vain. What joins the best chain or the mempool
/// is free. While the allowance is overdrawn, nothing is fetched from the peer.
pub(super) struct Allowance(i64);

impl Allowance {
    const FULL: i64 = 64_000_000;
    /// For a peer that connects to us, and could do so again for a new allowance.
    const STRANGER: i64 = 16_000_000;
    const PER_MILLISECOND: usize = 1_000;

    pub(super) fn charge(&mut self, bytes: usize) {
        self.0 = self.0.saturating_sub_unsigned(bytes as u64);
    }

    pub(super) fn refund(&mut self, bytes: usize) {
        self.0 = self.0.saturating_add_unsigned(bytes as u64).min(Self::FULL);
    }

    pub(super) fn is_overdrawn(&self) -> bool {
        self.0 < 0
    }
}

pub(in crate::net) struct Peer {
    pub(super) key: PeerKey,
    pub(super) chosen: bool,
    pub(super) track: Track,
    pub(super) search: Search,
    pub(super) relay: Relay,
    pub(super) allowance: Allowance,
    pub(super) outbox: Vec<Message>,
    /// Oldest first, which is the order of the replies.
    pub(super) requests: VecDeque<Request>,
    /// When the oldest request became the oldest.
    pub(super) waiting_since: u64,
    /// For how much longer its last valid blocks vouch for its claim to be ahead.
    pub(super) momentum_millis: u64,
    /// The tip that we last told it, and when.
    told: Option<(BlockId, u64)>,
    heard: u64,
    /// The time that it takes to forgive the penalty.
    penalty_millis: u64,
    updated: u64,
}

impl Peer {
    pub(super) fn new(key: PeerKey, chosen: bool, genesis: BlockIndexEntry, now: Now) -> Self {
        Self {
            key,
            chosen,
            track: Track::new(&genesis),
            search: Search::default(),
            relay: Relay::default(),
            allowance: Allowance(if chosen { Allowance::FULL } else { Allowance::STRANGER }),
            outbox: Vec::new(),
            requests: VecDeque::new(),
            waiting_since: now.millis,
            momentum_millis: 0,
            told: None,
            heard: now.millis,
            penalty_millis: 0,
            updated: now.millis,
        }
    }

    /// The height that it claims.
    pub(in crate::net) fn height(&self) -> u64 {
        self.track.claimed.height
    }

    pub(in crate::net) fn penalty(&self) -> u64 {
        self.penalty_millis.div_ceil(POINT_MILLIS)
    }

    pub(super) fn send(&mut self, message: Message) {
        self.outbox.push(message);
    }

    pub(super) fn ask(&mut self, message: Message, request: Request, now: Now) {
        if self.requests.is_empty() {
            self.waiting_since = now.millis;
        }
        self.requests.push_back(request);
        self.send(message);
    }

    /// The request that a reply must be answering.
    pub(super) fn answered(&mut self, now: Now) -> Option<Request> {
        self.waiting_since = now.millis;
        self.requests.pop_front()
    }

    pub(super) fn hear(&mut self, now: Now) {
        self.heard = now.millis;
    }

    pub(super) fn pass_time(&mut self, now: Now) -> Result<(), Fault> {
        let elapsed = now.millis.saturating_sub(std::mem::replace(&mut self.updated, now.millis));
        self.penalty_millis = self.penalty_millis.saturating_sub(elapsed);
        self.momentum_millis =
            self.momentum_millis.saturating_sub(elapsed.min(LONGEST_STEP_MILLIS));
        self.allowance.refund((elapsed as usize).saturating_mul(Allowance::PER_MILLISECOND));
        let overdue = !self.requests.is_empty() && now.millis > self.waiting_since + REPLY_MILLIS;
        if overdue || now.millis > self.heard + SILENCE_MILLIS {
            Err(Fault::Silent)
        } else {
            Ok(())
        }
    }

    pub(super) fn tell_tip(&mut self, chain: &Chain, now: Now) -> Result<(), StorageError> {
        let tip = chain.tip();
        if self.told.is_none_or(|(id, at)| id != tip.id || now.millis >= at + HEARTBEAT_MILLIS) {
            let header = (tip.height > 0).then(|| chain.store().header(&tip)).transpose()?;
            self.send(Message::Tip(header.map(Box::new)));
            self.told = Some((tip.id, now.millis));
        }
        Ok(())
    }

    /// Scores a fault, and says so if that is the end of the peer.
    pub(super) fn judge(&mut self, fault: Fault) -> Option<Action> {
        let points = match fault {
            // It may be the network's fault, or ours.
            Fault::Silent => return Some(Action::Drop(self.key, fault)),
            Fault::Withheld | Fault::DoubtfulItem(_) => 10,
            Fault::Malformed(_)
            | Fault::Unasked
            | Fault::InvalidChain(_)
            | Fault::InvalidItem(_) => BAN_SCORE,
        };
        self.penalty_millis += points * POINT_MILLIS;
        (self.penalty() >= BAN_SCORE).then_some(Action::Ban(self.key, fault))
    }
}
