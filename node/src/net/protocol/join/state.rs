//! Fetching a committed state from every peer that has it, some buckets from each.

use std::collections::BTreeMap;

use pulsar_consensus::{Bucket, BucketSummary, Checkpoint, Manifest};

use crate::chain::Record;
use crate::join::{BucketPage, PAGE_BYTES, RECORD_OVERHEAD, Remaining, Target};
use crate::net::protocol::action::{Fault, Now, PeerKey};
use crate::net::protocol::channel::{Channel, Request};
use crate::net::wire::{MAX_SHORT_LIST, Message};

/// The requests that one peer, and all peers together, may have open or waiting for the writer.
const MAX_PER_PEER: usize = 2;
const MAX_IN_ALL: usize = 8;
/// After this long another peer is asked for the same bucket. It doubles each time, so that slow
/// peers do not take a large bucket from one another for ever.
const STALL_MILLIS: u64 = 5_000;
/// A peer that cannot serve the state yet is asked again after this long.
const RETRY_MILLIS: u64 = 500;

/// The peer that is fetching a bucket.
#[derive(Clone, Copy)]
struct Assignment {
    peer: PeerKey,
    /// When another peer may take it over.
    until: u64,
    takeovers: u32,
    /// Whether a request for it is open, or its reply waits for the writer.
    is_busy: bool,
}

/// What one peer has been asked for.
#[derive(Default)]
struct Load {
    open: usize,
    queued: usize,
    retry_at: u64,
}

#[derive(Default)]
pub(super) struct StateFetch {
    /// The block whose state the assignments are for.
    committing: Option<Checkpoint>,
    assigned: BTreeMap<Bucket, Assignment>,
    loads: BTreeMap<PeerKey, Load>,
}

fn reply_bytes(summary: &BucketSummary) -> u64 {
    summary.bytes.saturating_add(summary.records.saturating_mul(RECORD_OVERHEAD))
}

impl StateFetch {
    /// Lets other peers fetch what this one was asked for.
    pub(super) fn forget(&mut self, peer: PeerKey) {
        self.assigned.retain(|_, assignment| assignment.peer != peer);
        self.loads.remove(&peer);
    }

    /// The manifest is small, so every peer is asked for it.
    pub(super) fn request_manifest(&mut self, channel: &mut Channel, target: Target, now: Now) {
        let load = self.loads.entry(channel.key).or_default();
        if load.open + load.queued == 0 && now.millis >= load.retry_at {
            load.open += 1;
            channel.request(
                Message::GetManifest(target.committing.block),
                Request::Manifest(target),
                now,
            );
        }
    }

    /// Returns the manifest and the block that commits to it, if the peer has sent the true one.
    pub(super) fn on_manifest(
        &mut self,
        channel: &mut Channel,
        manifest: Option<Manifest>,
        now: Now,
    ) -> Result<Option<(Checkpoint, Manifest)>, Fault> {
        let Some(Request::Manifest(target)) = channel.pop_request(now) else {
            return Err(Fault::Unasked);
        };
        if manifest.as_ref().is_some_and(|manifest| manifest.root() != target.state_root) {
            return Err(Fault::FalseManifest);
        }
        self.record_reply(channel.key, manifest.is_some(), now);
        Ok(manifest.map(|manifest| (target.committing, manifest)))
    }

    /// Asks for the next page of a bucket that the peer has begun, or for buckets that nobody is
    /// delivering.
    pub(super) fn request_buckets(
        &mut self,
        channel: &mut Channel,
        committing: Checkpoint,
        remaining: &Remaining,
        now: Now,
    ) {
        if self.committing.replace(committing) != Some(committing) {
            self.assigned.clear();
        }
        // A peer that sits on its requests takes no more, and uses up none of the room.
        let is_prompt = |key: PeerKey| {
            let mut its = self.assigned.values().filter(|a| a.peer == key && a.is_busy);
            its.any(|assignment| now.millis < assignment.until)
        };
        let prompt =
            self.loads.iter().filter(|(key, load)| load.open + load.queued > 0 && is_prompt(**key));
        let in_all: usize = prompt.map(|(_, load)| load.open + load.queued).sum();
        let is_stalling =
            !channel.requests.is_empty() && now.millis >= channel.waiting_since + STALL_MILLIS;
        let load = self.loads.entry(channel.key).or_default();
        let is_full = load.open + load.queued >= MAX_PER_PEER || in_all >= MAX_IN_ALL;
        if is_full || is_stalling || now.millis < load.retry_at {
            return;
        }
        let (buckets, after) = self.choose(channel.key, remaining, now);
        if buckets.is_empty() {
            return;
        }
        for &bucket in &buckets {
            let before = self.assigned.get(&bucket);
            let takeovers = before.map_or(0, |a| a.takeovers + u32::from(a.peer != channel.key));
            let until = now.millis + (STALL_MILLIS << takeovers.min(4));
            self.assigned
                .insert(bucket, Assignment { peer: channel.key, until, takeovers, is_busy: true });
        }
        self.loads.entry(channel.key).or_default().open += 1;
        let message = Message::GetBuckets {
            block: committing.block,
            buckets: buckets.clone(),
            after: after.clone(),
        };
        channel.request(message, Request::Buckets { committing, buckets, after }, now);
    }

    fn choose(&self, peer: PeerKey, remaining: &Remaining, now: Now) -> (Vec<Bucket>, Vec<u8>) {
        let is_its_turn = |bucket: &Bucket| {
            self.assigned.get(bucket).is_some_and(|a| a.peer == peer && !a.is_busy)
        };
        let mut begun = remaining.begun.iter().filter(|(_, (by, _))| *by == peer);
        if let Some((bucket, (_, last))) = begun.find(|(bucket, _)| is_its_turn(bucket)) {
            return (vec![*bucket], last.clone());
        }
        let is_free = |bucket: &Bucket| {
            let is_overdue = |a: &Assignment| a.peer != peer && now.millis >= a.until;
            is_its_turn(bucket) || self.assigned.get(bucket).is_none_or(is_overdue)
        };
        // As many as fit in one reply. One that needs several replies is asked for alone.
        let (mut buckets, mut bytes) = (Vec::new(), 0_u64);
        for (bucket, summary) in remaining.buckets.iter().filter(|(bucket, _)| is_free(bucket)) {
            bytes = bytes.saturating_add(reply_bytes(summary));
            if buckets.len() == MAX_SHORT_LIST || (bytes > PAGE_BYTES && !buckets.is_empty()) {
                break;
            }
            buckets.push(*bucket);
        }
        (buckets, Vec::new())
    }

    /// Returns the pages of a reply for the writer to check, with the block that commits to them.
    pub(super) fn on_buckets(
        &mut self,
        channel: &mut Channel,
        lists: Vec<Vec<Record>>,
        now: Now,
    ) -> Result<Option<(Checkpoint, Vec<BucketPage>)>, Fault> {
        let Some(Request::Buckets { committing, buckets, after }) = channel.pop_request(now) else {
            return Err(Fault::Unasked);
        };
        if !lists.is_empty() && lists.len() != buckets.len() {
            return Err(Fault::Unasked);
        }
        let (mut lists, mut pages) = (lists.into_iter(), Vec::new());
        for bucket in buckets.into_iter().filter(|_| self.committing == Some(committing)) {
            let (records, assignment) = (lists.next(), self.assigned.get_mut(&bucket));
            // A late page must not undo what the peer that took over has sent.
            let Some(assignment) = assignment.filter(|a| a.peer == channel.key) else { continue };
            match records {
                Some(records) => {
                    assignment.until = u64::MAX;
                    pages.push(BucketPage { bucket, after: after.clone(), records });
                }
                // What the peer could not serve is free at once, unless it has begun it.
                None if after.is_empty() => drop(self.assigned.remove(&bucket)),
                None => assignment.is_busy = false,
            }
        }
        self.record_reply(channel.key, !pages.is_empty(), now);
        Ok((!pages.is_empty()).then_some((committing, pages)))
    }

    /// Records that the writer has finished with a reply, which had pages of these buckets.
    pub(super) fn on_stored(&mut self, peer: PeerKey, buckets: &[Bucket], now: Now) {
        self.loads.entry(peer).and_modify(|load| load.queued = load.queued.saturating_sub(1));
        for bucket in buckets {
            if let Some(assignment) = self.assigned.get_mut(bucket).filter(|a| a.peer == peer) {
                (assignment.is_busy, assignment.until) = (false, now.millis + STALL_MILLIS);
            }
        }
    }

    fn record_reply(&mut self, peer: PeerKey, is_queued: bool, now: Now) {
        let load = self.loads.entry(peer).or_default();
        load.open = load.open.saturating_sub(1);
        if is_queued { load.queued += 1 } else { load.retry_at = now.millis + RETRY_MILLIS }
    }
}
