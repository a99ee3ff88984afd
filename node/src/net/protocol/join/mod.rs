//! The peer side of a [join](crate::join): which peers are followed by their headers alone, when
//! the writer is to choose among their chains, and fetching what the chosen one needs. Its blocks
//! come through the ordinary block download.

mod decision;
pub(super) mod headers;
mod offers;
mod progress;
mod state;

use pulsar_consensus::{Bucket, BucketError, Checkpoint, Manifest, StorageError};
use pulsar_proto::v1::JoinProgress;

use self::decision::Grounds;
use self::headers::HeaderFetch;
use self::offers::Offers;
use self::progress::Meter;
use self::state::StateFetch;
use super::action::{Fault, Now, PeerError, PeerKey};
use super::header_sync::{Gap, HEADER_COST};
use super::job::Job;
use super::peer::Peer;
use crate::SyncMode;
use crate::chain::{Feed, Record};
use crate::join::{HeaderPage, Need, PageOutcome, can_check_from_genesis, pinned_commitment};
use crate::net::wire::MAX_ITEMS;
use crate::state::NodeView;

/// One peer at a time sends long runs of headers, since most have the same. A turn lasts this long.
const TURN_MILLIS: u64 = 10_000;
#[derive(Default)]
pub(super) struct JoinSync {
    offers: Offers,
    state: StateFetch,
    meter: Meter,
    /// The peer whose turn it is to send headers, and when the turn began.
    turn: Option<(PeerKey, u64)>,
    /// The grounds of the last choice, and when it was asked for.
    decided: Option<(Grounds, u64)>,
    is_deciding: bool,
    /// When the load last stalled, unless it has gone on since.
    stalled_at: Option<u64>,
    /// Since when some peer has answered for all the checkpoints that we lack.
    first_answer: Option<u64>,
    /// Since when some peer has offered a whole chain.
    first_offer: Option<u64>,
    replacements: u64,
}

/// Whether a new node has yet to load the chain that it is known to lack, and so fetches no blocks.
pub(super) fn awaits_snapshot(view: &NodeView) -> bool {
    let checkpoints = &view.chain.network().file().checkpoints;
    let known_height = checkpoints.last().map_or(0, |last| last.height);
    view.join.is_new && (view.join.target.is_some() || saves_blocks(view, known_height))
}

/// Whether a chain of this height has a pinned state that is ahead of our tip.
pub(super) fn saves_blocks(view: &NodeView, height: u64) -> bool {
    let network = view.chain.network();
    can_check_from_genesis(network)
        && pinned_commitment(network, height).is_some_and(|h| h > view.chain.tip().next_height())
}

impl JoinSync {
    /// Decides for each peer whether it is followed by headers alone, and whose turn it is.
    pub(super) fn prepare(
        &mut self,
        view: &NodeView,
        peers: &mut [&mut Peer],
        now: Now,
    ) -> Result<(), StorageError> {
        let (chain, join) = (&view.chain, &view.join);
        if std::mem::replace(&mut self.replacements, join.replacements) != join.replacements {
            (self.offers, self.decided) = Default::default();
            for peer in peers.iter_mut() {
                peer.by_headers = None;
                peer.sync.restart();
            }
        }
        let is_served = peers.iter().any(|peer| peer.blocks_ahead().is_some());
        // Only its headers can show whether such a peer's chain also forks below our own blocks.
        let may_leap = join.mode == SyncMode::Snapshot || chain.history_from() > 1;
        for peer in peers.iter_mut().filter(|peer| peer.can_join_from()) {
            let claimed = peer.sync.claimed;
            let is_wanted = match peer.sync.gap {
                _ if join.is_new && saves_blocks(view, claimed.height) => true,
                Some(Gap::Ours) => true,
                Some(Gap::Theirs) => may_leap && !is_served,
                None => false,
            };
            if is_wanted && !chain.holds(claimed.block)? {
                peer.by_headers.get_or_insert_default().follow_tree(view, claimed)?;
            } else if peer.by_headers.take().is_some() {
                peer.sync.restart();
            }
            let offer =
                peer.by_headers.as_ref().filter(|fetch| !is_catching_up(fetch, claimed, now));
            self.offers.set(peer.channel.key, offer.and_then(|fetch| fetch.checked));
        }
        self.offers.expire(|key| peers.iter().any(|peer| peer.channel.key == key), now);

        let waiting = peers.iter().filter(|peer| {
            let fetch = peer.by_headers.as_ref();
            fetch.is_some_and(|fetch| {
                fetch.is_far_from(peer.sync.claimed)
                    && fetch.is_available(now)
                    && !peer.channel.allowance.is_overdrawn()
            })
        });
        let waiting = Vec::from_iter(waiting.map(|peer| peer.channel.key));
        let holder = self.turn.and_then(|(key, _)| waiting.iter().position(|other| *other == key));
        if holder.is_none() || self.turn.is_some_and(|(_, began)| now.millis >= began + TURN_MILLIS)
        {
            let next = waiting.get(holder.map_or(0, |index| index + 1)).or(waiting.first());
            self.turn = next.map(|key| (*key, now.millis));
        }
        Ok(())
    }

    /// Asks a peer that is followed by headers for whatever it can give.
    pub(super) fn request(
        &mut self,
        view: &NodeView,
        peer: &mut Peer,
        now: Now,
    ) -> Result<(), StorageError> {
        let Peer { by_headers: Some(fetch), channel, sync, history_from, .. } = peer else {
            return Ok(());
        };
        // Whether a header can be selected depends on Bitcoin, which is therefore read first.
        let has_turn = self.turn.is_some_and(|(key, _)| key == channel.key);
        if view.chain.bitcoin().feed == Feed::Synced
            && (has_turn || !fetch.is_far_from(sync.claimed))
        {
            fetch.request(channel, view, sync.claimed, now)?;
        }

        let its_chain =
            fetch.checked.map(|tip| view.join.tree.path(&view.chain, tip)).transpose()?;
        let (Some(target), Some(path), Some(Some(its_chain))) =
            (view.join.target, view.join.target_path(&view.chain)?, its_chain)
        else {
            sync.pending.clear();
            return Ok(());
        };
        let shared = path.fork_from(&its_chain)?;
        let has = |height| (*history_from..=shared).contains(&height);
        match &view.join.need {
            Need::Blocks { next } if has(*next) && !sync.is_paused(now) => {
                sync.pending.retain(|entry| (*next..=shared).contains(&entry.height));
                let is_stale = match sync.pending.front().zip(sync.pending.back()) {
                    Some((first, last)) => first.height != *next || !path.contains(last.into())?,
                    None => false,
                };
                if is_stale {
                    sync.pending.clear();
                }
                for height in (*next..=shared).take(2 * MAX_ITEMS).skip(sync.pending.len()) {
                    sync.pending.push_back(path.entry(height)?);
                }
                return Ok(());
            }
            Need::Manifest if has(target.committing.height) => {
                self.state.request_manifest(channel, target, now);
            }
            Need::Buckets(remaining) if has(target.committing.height) => {
                self.state.request_buckets(channel, target.committing, remaining, now);
            }
            _ => {}
        }
        sync.pending.clear();
        Ok(())
    }

    pub(super) fn on_headers(
        view: &NodeView,
        peer: &mut Peer,
        page: HeaderPage,
        protected: Vec<Checkpoint>,
        now: Now,
    ) -> Result<Option<Job>, Fault> {
        // A node with a chain of its own has other work to do than to check rivals.
        if !view.join.is_new {
            peer.channel.allowance.charge(page.headers.len() * HEADER_COST);
        }
        let mut ended = HeaderFetch::default();
        let fetch = peer.by_headers.as_mut().unwrap_or(&mut ended);
        let page = fetch.on_page(&mut peer.channel, page, now)?;
        Ok(page.map(|page| Job::CheckHeaders { peer: peer.channel.key, page, protected }))
    }

    pub(super) fn on_headers_checked(
        view: &NodeView,
        peer: &mut Peer,
        outcome: PageOutcome,
        now: Now,
    ) -> Result<(), Fault> {
        let mut ended = HeaderFetch::default();
        let fork = peer.by_headers.as_mut().unwrap_or(&mut ended).on_checked(outcome, now)?;
        if fork.is_some_and(|fork| fork + 1 >= view.chain.history_from().max(peer.history_from)) {
            peer.sync.gap = None;
        }
        Ok(())
    }

    pub(super) fn on_manifest(
        &mut self,
        peer: &mut Peer,
        manifest: Option<Manifest>,
        now: Now,
    ) -> Result<Option<Job>, Fault> {
        let found = self.state.on_manifest(&mut peer.channel, manifest, now)?;
        Ok(found.map(|(committing, manifest)| Job::LoadManifest {
            peer: peer.channel.key,
            committing,
            manifest,
        }))
    }

    pub(super) fn on_buckets(
        &mut self,
        peer: &mut Peer,
        lists: Vec<Vec<Record>>,
        now: Now,
    ) -> Result<Option<Job>, Fault> {
        let found = self.state.on_buckets(&mut peer.channel, lists, now)?;
        Ok(found.map(|(committing, pages)| Job::LoadBuckets {
            peer: peer.channel.key,
            committing,
            pages,
        }))
    }

    /// Takes in what the writer made of a manifest, or of pages of these buckets.
    pub(super) fn on_loaded(
        &mut self,
        peer: PeerKey,
        buckets: &[Bucket],
        lie: Option<(Bucket, BucketError)>,
        now: Now,
    ) -> Result<(), PeerError> {
        self.state.on_stored(peer, buckets, now);
        lie.map_or(Ok(()), |(bucket, error)| Err(Fault::FalseBucket(bucket.index(), error).into()))
    }

    pub(super) fn on_decided(&mut self) {
        self.is_deciding = false;
    }

    /// A peer that is banned takes its offer with it.
    pub(super) fn forget(&mut self, peer: PeerKey, is_banned: bool) {
        self.state.forget(peer);
        if is_banned {
            self.offers.set(peer, None);
        }
    }

    pub(super) fn progress(&self, now: Now) -> Option<JoinProgress> {
        self.meter.progress(now)
    }

    /// Whether no peer is delivering what the chosen chain needs.
    pub(super) fn has_stalled(&self) -> bool {
        self.stalled_at.is_some()
    }
}

/// Whether a peer is still sending a long chain, which it would be unfair to judge by a part.
fn is_catching_up(fetch: &HeaderFetch, claimed: Checkpoint, now: Now) -> bool {
    fetch.is_far_from(claimed) && fetch.is_delivering(now)
}
