//! Headers-first sync: fetching the headers that lead from a block that we have to a peer's tip.
//!
//! A peer's chain is followed however little trust it has and however deep it forks, because
//! checkpoints on Bitcoin may make it the best chain. The peer's allowance bounds what that costs.
//! Here a header is checked only against its parent. Its signatures are checked once, when its
//! block arrives.

use std::collections::VecDeque;

use pulsar_consensus::{
    BitcoinRef, BlockId, BlockIndexEntry, Checkpoint, Header, LedgerError, SealedBlock,
    StorageError, Violation, check_succession,
};

use super::action::{Fault, Now, PeerError};
use super::channel::{Channel, Request};
use super::checkpoints::CheckpointSearch;
use crate::chain::ChainView;
use crate::net::greeting::Agreement;
use crate::net::wire::{MAX_ITEMS, Message};

const FIRST_PAUSE_MILLIS: u64 = 500;
const LONGEST_PAUSE_MILLIS: u64 = 600_000;
/// What the allowance is charged for a header that leads to no block.
pub(super) const HEADER_COST: usize = 1_000;

/// A pause in requesting a peer's headers. It ends when any one of these conditions is met, or when
/// the peer announces a new tip.
struct Pause {
    until_millis: u64,
    /// The slot of a block that was ahead of our clock. The pause ends when it no longer is.
    slot: Option<u64>,
    /// Our Bitcoin tip. The pause ends when it moves, since the blocks may be waiting for that.
    bitcoin: Option<BitcoinRef>,
}

/// Why a peer's chain cannot be reached by fetching blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Gap {
    /// It forks below the blocks that we could undo.
    Ours,
    /// The peer has pruned the first block that we lack.
    Theirs,
}

/// How far we have followed one peer's chain.
pub(super) struct HeaderSync {
    /// The tip that the peer has announced.
    pub claimed: Checkpoint,
    /// Whether we have had that block at any time since it was announced.
    pub reached: bool,
    /// The last block of the peer's chain that we have.
    pub common: Checkpoint,
    /// The headers after `common` whose blocks we still need: at most two replies' worth.
    pub pending: VecDeque<BlockIndexEntry>,
    /// Supplies further blocks to sync towards, once the tip has been reached.
    pub search: CheckpointSearch,
    /// Its chain is followed only as far as it has our rules.
    pub agreement: Agreement,
    pub gap: Option<Gap>,
    pause: Option<Pause>,
    /// The length of the next pause.
    pause_millis: u64,
}

impl HeaderSync {
    pub(super) fn new(genesis: &BlockIndexEntry, agreement: Agreement) -> Self {
        Self {
            claimed: Checkpoint::from(genesis),
            reached: true,
            common: Checkpoint::from(genesis),
            pending: VecDeque::new(),
            search: CheckpointSearch::default(),
            agreement,
            gap: None,
            pause: None,
            pause_millis: FIRST_PAUSE_MILLIS,
        }
    }

    /// Starts over towards the same tip, as after our chain was replaced.
    pub(super) fn restart(&mut self) {
        self.pending.clear();
        (self.reached, self.gap) = (false, None);
        (self.pause, self.pause_millis) = (None, FIRST_PAUSE_MILLIS);
    }

    pub(super) fn is_paused(&self, now: Now) -> bool {
        self.pause.as_ref().is_some_and(|pause| now.millis < pause.until_millis)
    }

    /// The pending header at a height.
    fn at(&self, height: u64) -> Option<&BlockIndexEntry> {
        self.pending.get(usize::try_from(height.checked_sub(self.pending.front()?.height)?).ok()?)
    }

    /// Starts a pause. Each is twice as long as the last, until the peer's tip is reached.
    fn pause(&mut self, chain: &ChainView, slot: Option<u64>, now: Now) {
        let until_millis = now.millis + self.pause_millis;
        self.pause = Some(Pause { until_millis, slot, bitcoin: chain.bitcoin().tip() });
        self.pause_millis = (2 * self.pause_millis).min(LONGEST_PAUSE_MILLIS);
    }

    /// Removes the pending headers whose blocks the chain has by now.
    pub(super) fn prune(&mut self, chain: &ChainView) -> Result<(), StorageError> {
        while let Some(entry) = self.pending.front()
            && chain.holds(entry.id)?
        {
            self.common = Checkpoint::from(entry);
            self.pending.pop_front();
        }
        Ok(())
    }

    /// A block locator: the last pending header, the last common block, and then the active chain
    /// in ever longer steps.
    fn locator(&self, chain: &ChainView) -> Result<Vec<BlockId>, StorageError> {
        let mut ids: Vec<_> = self.pending.back().map(|entry| entry.id).into_iter().collect();
        ids.extend(chain.holds(self.common.block)?.then_some(self.common.block));
        let tip = chain.tip().height;
        for depth in (0..8).chain((3..u64::BITS).map(|power| 1 << power)) {
            let Some(height) = tip.checked_sub(depth) else { break };
            ids.extend(chain.active_at(height)?.map(|entry| entry.id));
        }
        Ok(ids)
    }

    /// Finds the parent of new headers, among the pending headers or in the chain.
    fn find(
        &self,
        chain: &ChainView,
        id: BlockId,
        height: u64,
    ) -> Result<Option<BlockIndexEntry>, StorageError> {
        self.at(height)
            .filter(|entry| entry.id == id)
            .map_or_else(|| chain.find(id), |entry| Ok(Some(*entry)))
    }

    /// Handles the announcement of a tip. It is only noted while the peer is followed `by_headers`.
    pub(super) fn on_tip(
        &mut self,
        chain: &ChainView,
        header: Option<&Header>,
        by_headers: bool,
        now: Now,
    ) -> Result<(), PeerError> {
        let claimed = match header {
            Some(header) => Checkpoint { height: header.height, block: header.id() },
            None => Checkpoint { height: 0, block: chain.network().genesis_id() },
        };
        if std::mem::replace(&mut self.claimed, claimed) == claimed {
            return Ok(());
        }
        self.reached = false;
        if by_headers {
            return Ok(());
        }
        self.pause = None;
        // If the new tip's parent is known, its header is enough and we need not request any.
        if let Some(header) = header {
            self.extend(chain, std::slice::from_ref(header), now)?;
        }
        Ok(())
    }

    /// Handles a reply with headers. Those that add nothing are charged to the allowance.
    pub(super) fn on_headers(
        &mut self,
        channel: &mut Channel,
        chain: &ChainView,
        headers: &[Header],
        peer_prunes: bool,
        now: Now,
    ) -> Result<(), PeerError> {
        let Some(Request::Headers) = channel.pop_request(now) else {
            return Err(Fault::Unasked.into());
        };
        if headers.is_empty() && peer_prunes && !self.reached {
            self.gap = Some(Gap::Theirs);
        }
        let (before, common) = (self.pending.len(), self.common);
        self.extend(chain, headers, now)?;
        let wasted = (before + headers.len()).saturating_sub(self.pending.len());
        channel.allowance.charge(wasted * HEADER_COST);
        if self.pending.len() == before && self.common == common && self.pause.is_none() {
            self.search.give_up_target();
            self.pause(chain, None, now);
        }
        Ok(())
    }

    /// Asks for the next headers, if any are needed and there is room for them.
    pub(super) fn request_headers(
        &mut self,
        channel: &mut Channel,
        chain: &ChainView,
        now: Now,
    ) -> Result<(), PeerError> {
        self.prune(chain)?;
        // A peer may offer only blocks that it has validated, so offering a known invalid one is a
        // fault.
        let next = self.pending.front().map(|entry| entry.id);
        let offered = [next, Some(self.claimed.block)].into_iter().flatten();
        if let Some(violation) = offered.filter_map(|id| chain.known_violation(id)).next() {
            return Err(Fault::InvalidChain(violation.clone()).into());
        }
        if !self.reached && chain.holds(self.claimed.block)? {
            (self.reached, self.common, self.gap) = (true, self.claimed, None);
            (self.pause, self.pause_millis) = (None, FIRST_PAUSE_MILLIS);
            self.pending.clear();
        }
        self.pause.take_if(|pause| {
            now.millis >= pause.until_millis
                || pause.slot.is_some_and(|slot| !chain.network().is_early(slot, now.slot))
                || pause.bitcoin != chain.bitcoin().tip()
        });

        let busy = self.pause.is_some() || self.pending.len() > MAX_ITEMS;
        if busy || channel.allowance.is_overdrawn() || channel.awaits_headers() {
            return Ok(());
        }
        let target =
            if self.reached { self.search.target(chain)? } else { Some(self.claimed.block) };
        if let Some(target) = target
            && self.pending.back().is_none_or(|end| end.id != target)
        {
            let locator = self.locator(chain)?;
            channel.request(Message::GetHeaders { locator, target }, Request::Headers, now);
        }
        Ok(())
    }

    /// Whether we are waiting for headers or blocks of the peer's chain.
    pub(super) fn is_fetching(&self, channel: &Channel) -> bool {
        !self.pending.is_empty() || channel.awaits_headers()
    }

    /// Whether this block is one of the pending headers.
    pub(super) fn wants(&self, block: &SealedBlock) -> bool {
        self.at(block.header.height).is_some_and(|entry| entry.id == block.id())
    }

    /// Drops the pending headers and pauses, because their blocks cannot be had or kept for now.
    pub(super) fn abandon(&mut self, chain: &ChainView, now: Now) {
        self.pending.clear();
        self.pause(chain, None, now);
        self.search.give_up_target();
    }

    /// Makes these headers the end of the pending ones, if their parent is pending or in the chain.
    fn extend(&mut self, chain: &ChainView, headers: &[Header], now: Now) -> Result<(), PeerError> {
        let network = chain.network();
        let Some(first) = headers.first() else { return Ok(()) };
        let Some(base) = self.find(chain, first.parent, first.height.saturating_sub(1))? else {
            return Ok(());
        };
        if self.at(base.height) == Some(&base) {
            self.pending.retain(|entry| entry.height <= base.height);
        } else {
            self.pending.clear();
            self.common = Checkpoint::from(&base);
        }

        let mut parent = base;
        for header in headers.iter().take((2 * MAX_ITEMS).saturating_sub(self.pending.len())) {
            let entry = match check_succession(network, &parent, header) {
                _ if header.height >= self.agreement.ends_at => None,
                Ok(entry) => Some(entry),
                // The first release names no upgrades, so this is how one of them shows.
                Err(LedgerError::Invalid(Violation::HeaderVersion))
                    if !self.agreement.is_stated =>
                {
                    let is_higher = header.version > network.rules_at(header.height).header_version;
                    self.agreement.unknown_upgrade = is_higher.then_some(header.height);
                    None
                }
                Err(LedgerError::Invalid(violation)) => Err(Fault::InvalidChain(violation))?,
                Err(LedgerError::Storage(error)) => Err(error)?,
                Err(LedgerError::UnknownRules(_)) => None,
            };
            let early = network.is_early(header.slot, now.slot);
            let fits = |entry: &BlockIndexEntry| {
                network.hard_checkpoint(entry.height).is_none_or(|id| id == entry.id)
            };
            let Some(entry) = entry.filter(|entry| !early && fits(entry)) else {
                self.pause(chain, early.then_some(header.slot), now);
                break;
            };
            self.pending.push_back(entry);
            parent = entry;
        }
        self.prune(chain)?;
        if let Some(first) = self.pending.front() {
            self.gap = (first.height < chain.history_from()).then_some(Gap::Ours);
            if self.gap.is_some() {
                self.abandon(chain, now);
            }
        }
        // If we already have two blocks of this pool for this slot, a third is fetched only once
        // another header builds on it (protocol section 5).
        if let Some(last) = headers.last()
            && self.pending.back().is_some_and(|end| end.height == last.height)
            && chain.in_same_slot(last)?.len() > 1
        {
            self.pending.pop_back();
            if headers.len() < MAX_ITEMS {
                self.pause(chain, None, now);
            }
        }
        Ok(())
    }
}
