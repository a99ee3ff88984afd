//! The traffic with one peer: queued messages, open requests, and its download allowance.

use std::collections::VecDeque;

use pulsar_consensus::{BlockId, Bucket, Checkpoint};

use super::action::{Now, PeerKey};
use crate::join::Target;
use crate::net::wire::{Inventory, Message};

/// A peer is disconnected if its oldest open request stays unanswered for this long.
pub(super) const REPLY_TIMEOUT_MILLIS: u64 = 60_000;

/// A request that has not been answered.
pub(super) enum Request {
    Headers,
    Blocks(Vec<BlockId>),
    Locate,
    Items { position: u64, wanted: Inventory },
    ProvenHeaders,
    Manifest(Target),
    Buckets { committing: Checkpoint, buckets: Vec<Bucket>, after: Vec<u8> },
    Checkpoints,
}

/// How many more useless bytes a peer may make us download. Whatever joins the best chain or the
/// mempool costs nothing. While the allowance is overdrawn, nothing is requested from the peer.
pub(super) struct Allowance(i64);

impl Allowance {
    const FULL: i64 = 64_000_000;
    /// An inbound peer starts with less, because it could reconnect to get a new allowance.
    const INBOUND: i64 = 16_000_000;
    const PER_MILLISECOND: usize = 1_000;

    pub(super) fn charge(&mut self, bytes: usize) {
        self.0 = self.0.saturating_sub_unsigned(bytes as u64);
    }

    pub(super) fn refund(&mut self, bytes: usize) {
        self.0 = self.0.saturating_add_unsigned(bytes as u64).min(Self::FULL);
    }

    pub(super) fn refill(&mut self, elapsed_millis: u64) {
        self.refund((elapsed_millis as usize).saturating_mul(Self::PER_MILLISECOND));
    }

    pub(super) fn is_overdrawn(&self) -> bool {
        self.0 < 0
    }
}

/// What header sync, block download and relay share in order to talk to one peer.
pub(super) struct Channel {
    pub key: PeerKey,
    pub allowance: Allowance,
    pub outbox: Vec<Message>,
    /// The open requests, oldest first, which is the order in which replies must arrive.
    pub requests: VecDeque<Request>,
    /// When we began to wait for the reply to the oldest open request.
    pub waiting_since: u64,
}

impl Channel {
    pub(super) fn new(key: PeerKey, outbound_or_manual: bool, now: Now) -> Self {
        let allowance =
            Allowance(if outbound_or_manual { Allowance::FULL } else { Allowance::INBOUND });
        let (outbox, requests) = Default::default();
        Self { key, allowance, outbox, requests, waiting_since: now.millis }
    }

    pub(super) fn send(&mut self, message: Message) {
        self.outbox.push(message);
    }

    /// Sends a message that needs a reply.
    pub(super) fn request(&mut self, message: Message, request: Request, now: Now) {
        if self.requests.is_empty() {
            self.waiting_since = now.millis;
        }
        self.requests.push_back(request);
        self.send(message);
    }

    /// Removes the oldest open request. A reply that has just arrived must answer that one.
    pub(super) fn pop_request(&mut self, now: Now) -> Option<Request> {
        self.waiting_since = now.millis;
        self.requests.pop_front()
    }

    pub(super) fn awaits_headers(&self) -> bool {
        self.requests.iter().any(|request| matches!(request, Request::Headers))
    }
}
