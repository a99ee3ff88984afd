//! Asking peers for the blocks that checkpoints name (protocol section 8).
//!
//! Each peer is asked about all of them, a page at a time and once for each Bitcoin block. So junk
//! costs 32 bytes a round, and cannot hide a real one.

use std::collections::BTreeSet;
use std::ops::Bound;

use pulsar_consensus::{BitcoinRef, BlockId, StorageError};

use super::Now;
use super::peer::{Fault, Peer, Request};
use crate::chain::Chain;
use crate::net::wire::{MAX_ITEMS, Message};

/// The named blocks that we lacked when Bitcoin's tip was last seen to move.
#[derive(Default)]
pub(super) struct Unresolved {
    bitcoin: Option<BitcoinRef>,
    ids: BTreeSet<BlockId>,
}

impl Unresolved {
    fn page_after(&mut self, chain: &Chain, last: Option<BlockId>) -> Vec<BlockId> {
        if std::mem::replace(&mut self.bitcoin, chain.bitcoin().tip()) != self.bitcoin {
            self.ids = chain.unresolved_checkpoints().map(|named| named.block).collect();
        }
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.ids.range((start, Bound::Unbounded)).take(MAX_ITEMS).copied().collect()
    }
}

/// How far one peer has been asked.
#[derive(Default)]
pub(super) struct Search {
    /// Bitcoin's tip at the start of the last round.
    bitcoin: Option<BitcoinRef>,
    /// The last id that was asked about, while a round goes on.
    last: Option<BlockId>,
    /// The named blocks that the peer says it has.
    found: Vec<BlockId>,
}

impl Search {
    /// The next named block to fetch.
    pub(super) fn target(&mut self, chain: &Chain) -> Result<Option<BlockId>, StorageError> {
        while let Some(&id) = self.found.last()
            && chain.holds(id)?
        {
            self.found.pop();
        }
        Ok(self.found.last().copied())
    }

    /// Leaves the target until the next round.
    pub(super) fn give_up_target(&mut self) {
        self.found.pop();
    }
}

impl Peer {
    /// Waits until the peer's best chain is here, which resolves most checkpoints anyway.
    pub(super) fn ask_for_checkpoints(
        &mut self,
        chain: &Chain,
        unresolved: &mut Unresolved,
        now: Now,
    ) {
        let (search, bitcoin) = (&mut self.search, chain.bitcoin().tip());
        let idle = self.track.reached && self.requests.is_empty() && search.found.is_empty();
        if !idle
            || (search.last.is_none() && std::mem::replace(&mut search.bitcoin, bitcoin) == bitcoin)
        {
            return;
        }
        let page = unresolved.page_after(chain, search.last);
        search.last = page.last().copied();
        if !page.is_empty() {
            self.ask(Message::Locate(page), Request::Locate, now);
        }
    }

    pub(super) fn take_located(&mut self, ids: Vec<BlockId>, now: Now) -> Result<(), Fault> {
        let Some(Request::Locate) = self.answered(now) else { return Err(Fault::Unasked) };
        self.search.found = ids;
        Ok(())
    }
}
