//! Following one peer's chain by its headers alone.

use pulsar_consensus::{BlockId, Checkpoint, StorageError};

use crate::join::{HeaderPage, PageOutcome};
use crate::net::protocol::action::{Fault, Now};
use crate::net::protocol::channel::{Channel, Request};
use crate::net::wire::{MAX_ITEMS, Message};
use crate::state::NodeView;

/// One page may wait for the writer while the next is fetched.
const MAX_QUEUED: usize = 2;
/// A peer that takes longer for a page is no longer waited for.
const STALL_MILLIS: u64 = 5_000;
const FIRST_PAUSE_MILLIS: u64 = 500;
const LONGEST_PAUSE_MILLIS: u64 = 600_000;

#[derive(Default)]
pub(in crate::net::protocol) struct HeaderFetch {
    /// The last block of the peer's chain that the header tree has.
    pub checked: Option<Checkpoint>,
    /// Whether its chain forks where headers cannot be checked.
    pub is_uncheckable: bool,
    /// The last header that it has sent.
    received: Option<Checkpoint>,
    /// The tip that an open request asks for, and when that request was sent.
    asked: Option<(BlockId, u64)>,
    queued: usize,
    paused_until: u64,
    /// How many pauses there have been since its tip was last reached.
    pauses: u32,
}

impl HeaderFetch {
    /// Whether more than a page of its headers is still to come.
    pub(super) fn is_far_from(&self, claimed: Checkpoint) -> bool {
        self.checked.is_none_or(|checked| claimed.height > checked.height + MAX_ITEMS as u64)
    }

    /// Whether it has done nothing but deliver so far.
    pub(super) fn is_delivering(&self, now: Now) -> bool {
        self.pauses == 0 && self.asked.is_none_or(|(_, sent)| now.millis < sent + STALL_MILLIS)
    }

    /// Whether it could be asked for a page now, or soon.
    pub(super) fn is_available(&self, now: Now) -> bool {
        now.millis >= self.paused_until
            && self.asked.is_none_or(|(_, sent)| now.millis < sent + STALL_MILLIS)
    }

    /// Notices headers that the tree has got from other peers, or has dropped.
    pub(super) fn follow_tree(
        &mut self,
        view: &NodeView,
        claimed: Checkpoint,
    ) -> Result<(), StorageError> {
        let has = |block| Ok::<_, StorageError>(view.join.tree.path(&view.chain, block)?.is_some());
        if has(claimed)? {
            (self.checked, self.pauses) = (Some(claimed), 0);
        } else if let Some(checked) = self.checked
            && !has(checked)?
        {
            (self.checked, self.received) = (None, None);
        }
        Ok(())
    }

    /// Asks for the next page, if one is needed.
    pub(super) fn request(
        &mut self,
        channel: &mut Channel,
        view: &NodeView,
        claimed: Checkpoint,
        now: Now,
    ) -> Result<(), StorageError> {
        let is_on_its_way = self.queued > 0 && self.received == Some(claimed);
        let is_busy =
            self.asked.is_some() || self.queued >= MAX_QUEUED || now.millis < self.paused_until;
        if self.checked == Some(claimed)
            || is_on_its_way
            || is_busy
            || channel.allowance.is_overdrawn()
        {
            return Ok(());
        }
        let (locator, target) = (self.locator(view)?, claimed.block);
        self.asked = Some((target, now.millis));
        channel.request(Message::GetProvenHeaders { locator, target }, Request::ProvenHeaders, now);
        Ok(())
    }

    /// Its own last headers, the ends of every known header chain, and then the latest of those and
    /// the active chain in ever longer steps.
    fn locator(&self, view: &NodeView) -> Result<Vec<BlockId>, StorageError> {
        let (tree, chain) = (&view.join.tree, &view.chain);
        let own = self.received.into_iter().chain(self.checked);
        let mut ids = Vec::from_iter(own.chain(tree.tips()).map(|tip| tip.block));
        let latest = self.checked.or(tree.tips().next());
        for tip in latest.into_iter().chain([(&chain.tip()).into()]) {
            let Some(path) = tree.path(chain, tip)? else { continue };
            let depths = [0].into_iter().chain((0..u32::BITS).map(|power| 1 << power));
            for height in depths.map_while(|depth| tip.height.checked_sub(depth)) {
                ids.push(path.entry(height)?.id);
            }
        }
        Ok(ids)
    }

    /// Handles a reply. Returns the page if it is worth checking.
    pub(super) fn on_page(
        &mut self,
        channel: &mut Channel,
        page: HeaderPage,
        now: Now,
    ) -> Result<Option<HeaderPage>, Fault> {
        let Some(Request::ProvenHeaders) = channel.pop_request(now) else {
            return Err(Fault::Unasked);
        };
        // The request was made for a chain that has been replaced since.
        let Some((target, _)) = self.asked.take() else { return Ok(None) };
        let Some(last) = page.headers.last() else {
            self.pause(now);
            return Ok(None);
        };
        let last = Checkpoint { height: last.height, block: last.id() };
        // A page ends early only at the tip, or when commitments have filled it.
        let is_short = page.headers.len() < MAX_ITEMS && page.proofs.is_empty();
        let goes_back = self.received.is_some_and(|before| last.height <= before.height);
        self.received = Some(last);
        if last.block != target && (is_short || goes_back) {
            self.pause(now);
        }
        self.queued += 1;
        Ok(Some(page))
    }

    /// Takes in what the writer made of a page. Returns the height after which the peer's chain
    /// leaves the active one, if that is known now.
    pub(super) fn on_checked(
        &mut self,
        outcome: PageOutcome,
        now: Now,
    ) -> Result<Option<u64>, Fault> {
        self.queued = self.queued.saturating_sub(1);
        self.is_uncheckable = matches!(outcome, PageOutcome::Uncheckable);
        let (fork, is_whole) = match outcome {
            PageOutcome::Invalid(error) => return Err(Fault::InvalidHeaders(error)),
            PageOutcome::Added { last, fork, is_whole } => {
                self.checked = Some(last);
                // A page that is all on the active chain says nothing yet of where the two part.
                (Some(fork).filter(|&fork| fork < last.height), is_whole)
            }
            PageOutcome::NotNow | PageOutcome::Uncheckable => (None, false),
        };
        if !is_whole {
            self.received = None;
            self.pause(now);
        }
        Ok(fork)
    }

    /// Each pause is twice as long as the last, until the peer's tip is reached.
    fn pause(&mut self, now: Now) {
        let length = FIRST_PAUSE_MILLIS.saturating_mul(1 << self.pauses.min(20));
        self.paused_until = now.millis + length.min(LONGEST_PAUSE_MILLIS);
        self.pauses += 1;
    }
}
