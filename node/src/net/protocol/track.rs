//! Headers first: learning the way from a block that we hold to a peer's tip.
//!
//! A chain is followed whatever its trust and however deep its fork, since the pin may favour it.
//! The peer's allowance bounds what that costs. Headers are checked here only against their
//! parents; their signatures are checked once, with their bodies.

use std::collections::VecDeque;

use pulsar_consensus::{
    BitcoinRef, BlockId, BlockIndexEntry, Checkpoint, Header, LedgerError, StorageError,
    check_succession,
};

use super::Now;
use super::peer::{Fault, Peer, Request, Trouble};
use crate::chain::Chain;
use crate::net::wire::{MAX_ITEMS, Message};

const FIRST_PAUSE_MILLIS: u64 = 500;
const LONGEST_PAUSE_MILLIS: u64 = 600_000;
/// What the allowance is charged for a header that leads to no block.
const HEADER_COST: usize = 1_000;

/// Why a peer's chain is left alone for now. It ends with any of these, or with a new tip.
struct Pause {
    until_millis: u64,
    /// The slot of a block that is early.
    slot: Option<u64>,
    /// The tip of our view of Bitcoin, which blocks may be waiting to see move.
    bitcoin: Option<BitcoinRef>,
}

pub(super) struct Track {
    /// The peer's tip.
    pub claimed: Checkpoint,
    /// Whether we have held that block.
    pub reached: bool,
    /// The last block on the way there that we hold.
    pub common: Checkpoint,
    /// The headers after it, at most two replies' worth.
    pub path: VecDeque<BlockIndexEntry>,
    pause: Option<Pause>,
    pause_millis: u64,
}

impl Track {
    pub(super) fn new(genesis: &BlockIndexEntry) -> Self {
        Self {
            claimed: Checkpoint::from(genesis),
            reached: true,
            common: Checkpoint::from(genesis),
            path: VecDeque::new(),
            pause: None,
            pause_millis: FIRST_PAUSE_MILLIS,
        }
    }

    /// The header on the path at a height.
    pub(super) fn at(&self, height: u64) -> Option<&BlockIndexEntry> {
        self.path.get(usize::try_from(height.checked_sub(self.path.front()?.height)?).ok()?)
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    /// Each pause is twice as long as the last, until the tip is reached.
    pub(super) fn pause(&mut self, chain: &Chain, slot: Option<u64>, now: Now) {
        let until_millis = now.millis + self.pause_millis;
        self.pause = Some(Pause { until_millis, slot, bitcoin: chain.bitcoin().tip() });
        self.pause_millis = (2 * self.pause_millis).min(LONGEST_PAUSE_MILLIS);
    }

    /// Takes off the path what the chain holds by now.
    pub(super) fn prune(&mut self, chain: &Chain) -> Result<(), StorageError> {
        while let Some(link) = self.path.front()
            && chain.holds(link.id)?
        {
            self.common = Checkpoint::from(link);
            self.path.pop_front();
        }
        Ok(())
    }

    /// The path's end, the last common block, then the active chain in ever longer steps.
    fn locator(&self, chain: &Chain) -> Result<Vec<BlockId>, StorageError> {
        let mut ids: Vec<_> = self.path.back().map(|link| link.id).into_iter().collect();
        ids.extend(chain.holds(self.common.block)?.then_some(self.common.block));
        let tip = chain.tip().height;
        for depth in (0..8).chain((3..u64::BITS).map(|power| 1 << power)) {
            let Some(height) = tip.checked_sub(depth) else { break };
            ids.extend(chain.active_at(height)?.map(|link| link.id));
        }
        Ok(ids)
    }

    /// A block that headers can follow.
    fn find(
        &self,
        chain: &Chain,
        id: BlockId,
        height: u64,
    ) -> Result<Option<BlockIndexEntry>, StorageError> {
        self.at(height)
            .filter(|link| link.id == id)
            .map_or_else(|| chain.find(id), |l| Ok(Some(*l)))
    }
}

impl Peer {
    pub(super) fn take_tip(
        &mut self,
        chain: &Chain,
        header: Option<&Header>,
        now: Now,
    ) -> Result<(), Trouble> {
        let claimed = match header {
            Some(header) => Checkpoint { height: header.height, block: header.id() },
            None => Checkpoint { height: 0, block: chain.network().genesis_id() },
        };
        if std::mem::replace(&mut self.track.claimed, claimed) == claimed {
            return Ok(());
        }
        (self.track.reached, self.track.pause) = (false, None);
        // The next block of a chain that we follow needs no request for headers.
        if let Some(header) = header {
            self.extend(chain, std::slice::from_ref(header), now)?;
        }
        Ok(())
    }

    pub(super) fn take_headers(
        &mut self,
        chain: &Chain,
        headers: &[Header],
        now: Now,
    ) -> Result<(), Trouble> {
        let Some(Request::Headers) = self.answered(now) else { return Err(Fault::Unasked.into()) };
        let (before, common) = (self.track.path.len(), self.track.common);
        self.extend(chain, headers, now)?;
        let wasted = (before + headers.len()).saturating_sub(self.track.path.len());
        self.allowance.charge(wasted * HEADER_COST);
        if self.track.path.len() == before && self.track.common == common && !self.track.is_paused()
        {
            self.search.give_up_target();
            self.track.pause(chain, None, now);
        }
        Ok(())
    }

    /// Asks for the next headers, if any are needed and there is room for them.
    pub(super) fn follow(&mut self, chain: &Chain, now: Now) -> Result<(), Trouble> {
        let track = &mut self.track;
        track.prune(chain)?;
        // A peer offers only what it has validated.
        let next = track.path.front().map(|link| link.id);
        let offered = [next, Some(track.claimed.block)].into_iter().flatten();
        if let Some(violation) = offered.filter_map(|id| chain.condemnation(id)).next() {
            return Err(Fault::InvalidChain(violation.clone()).into());
        }
        if !track.reached && chain.holds(track.claimed.block)? {
            (track.reached, track.common) = (true, track.claimed);
            (track.pause, track.pause_millis) = (None, FIRST_PAUSE_MILLIS);
            track.path.clear();
        }
        track.pause.take_if(|pause| {
            now.millis >= pause.until_millis
                || pause.slot.is_some_and(|slot| !chain.network().is_early(slot, now.slot))
                || pause.bitcoin != chain.bitcoin().tip()
        });

        let busy = track.is_paused() || track.path.len() > MAX_ITEMS;
        if busy || self.allowance.is_overdrawn() || self.awaits_headers() {
            return Ok(());
        }
        let track = &self.track;
        let target =
            if track.reached { self.search.target(chain)? } else { Some(track.claimed.block) };
        if let Some(target) = target
            && track.path.back().is_none_or(|end| end.id != target)
        {
            let locator = track.locator(chain)?;
            self.ask(Message::GetHeaders { locator, target }, Request::Headers, now);
        }
        Ok(())
    }

    pub(super) fn awaits_headers(&self) -> bool {
        self.requests.iter().any(|request| matches!(request, Request::Headers))
    }

    /// Makes the path end in these headers, if they follow a block of it or of the chain.
    fn extend(&mut self, chain: &Chain, headers: &[Header], now: Now) -> Result<(), Trouble> {
        let (network, track) = (chain.network(), &mut self.track);
        let Some(first) = headers.first() else { return Ok(()) };
        let Some(base) = track.find(chain, first.parent, first.height.saturating_sub(1))? else {
            return Ok(());
        };
        if track.at(base.height) == Some(&base) {
            track.path.retain(|link| link.height <= base.height);
        } else {
            track.path.clear();
            track.common = Checkpoint::from(&base);
        }

        let mut parent = base;
        for header in headers.iter().take((2 * MAX_ITEMS).saturating_sub(track.path.len())) {
            let link = match check_succession(network, &parent, header) {
                Ok(link) => Some(link),
                Err(LedgerError::Invalid(violation)) => Err(Fault::InvalidChain(violation))?,
                Err(LedgerError::Storage(error)) => Err(error)?,
                Err(LedgerError::UnknownRules(_)) => None,
            };
            let early = network.is_early(header.slot, now.slot);
            let fits = |link: &BlockIndexEntry| {
                network.hard_checkpoint(link.height).is_none_or(|id| id == link.id)
            };
            let Some(link) = link.filter(|link| !early && fits(link)) else {
                track.pause(chain, early.then_some(header.slot), now);
                break;
            };
            track.path.push_back(link);
            parent = link;
        }
        track.prune(chain)?;

        // Section 5: a third block for a slot is fetched only once something builds on it.
        if let Some(last) = headers.last()
            && track.path.back().is_some_and(|end| end.height == last.height)
            && chain.in_same_slot(last)?.len() > 1
        {
            track.path.pop_back();
            if headers.len() < MAX_ITEMS {
                track.pause(chain, None, now);
            }
        }
        Ok(())
    }
}
