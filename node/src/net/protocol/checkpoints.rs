//! Asking peers for the blocks that checkpoints name (protocol section 8).
//!
//! Each peer is asked about all such blocks, a page at a time, in one round for each Bitcoin block.
//! A bogus checkpoint therefore costs only 32 bytes a round, and cannot crowd out a real one.

use std::collections::BTreeSet;
use std::ops::Bound;

use pulsar_consensus::{BitcoinRef, BlockId, StorageError};

use super::action::{Fault, Now};
use super::channel::{Channel, Request};
use crate::chain::ChainView;
use crate::net::wire::{MAX_ITEMS, Message};

/// Our Bitcoin tip and the number of checkpoints, which peers can add to.
pub(super) type BitcoinState = (Option<BitcoinRef>, usize);

pub(super) fn bitcoin_state(chain: &ChainView) -> BitcoinState {
    (chain.bitcoin().tip(), chain.bitcoin().posted().len())
}

/// The blocks that checkpoints name and that we lacked when our view of Bitcoin last changed.
#[derive(Default)]
pub(super) struct UnresolvedCheckpoints {
    bitcoin: BitcoinState,
    ids: BTreeSet<BlockId>,
}

impl UnresolvedCheckpoints {
    fn page_after(&mut self, chain: &ChainView, last: Option<BlockId>) -> Vec<BlockId> {
        if std::mem::replace(&mut self.bitcoin, bitcoin_state(chain)) != self.bitcoin {
            self.ids = chain.unresolved_checkpoints().map(|named| named.block).collect();
        }
        let start = last.map_or(Bound::Unbounded, Bound::Excluded);
        self.ids.range((start, Bound::Unbounded)).take(MAX_ITEMS).copied().collect()
    }
}

/// How far one peer has been asked about the unresolved checkpoints.
#[derive(Default)]
pub(super) struct CheckpointSearch {
    /// Our view of Bitcoin at the start of the last round.
    bitcoin: BitcoinState,
    /// The last id that was asked about, while a round goes on.
    last: Option<BlockId>,
    /// The checkpointed blocks that the peer says it has.
    found: Vec<BlockId>,
}

impl CheckpointSearch {
    /// The next checkpointed block to fetch from the peer.
    pub(super) fn target(&mut self, chain: &ChainView) -> Result<Option<BlockId>, StorageError> {
        while let Some(&id) = self.found.last()
            && chain.holds(id)?
        {
            self.found.pop();
        }
        Ok(self.found.last().copied())
    }

    /// Skips the current target until the next round.
    pub(super) fn give_up_target(&mut self) {
        self.found.pop();
    }

    /// Asks about the next page of blocks, or starts a new round if Bitcoin has moved. It does
    /// nothing while any request is open or a block that was found is still to be fetched.
    pub(super) fn request_page(
        &mut self,
        channel: &mut Channel,
        chain: &ChainView,
        unresolved: &mut UnresolvedCheckpoints,
        now: Now,
    ) {
        let bitcoin = bitcoin_state(chain);
        let idle = channel.requests.is_empty() && self.found.is_empty();
        if !idle
            || (self.last.is_none() && std::mem::replace(&mut self.bitcoin, bitcoin) == bitcoin)
        {
            return;
        }
        let page = unresolved.page_after(chain, self.last);
        self.last = page.last().copied();
        if !page.is_empty() {
            channel.request(Message::Locate(page), Request::Locate, now);
        }
    }

    pub(super) fn on_located(
        &mut self,
        channel: &mut Channel,
        ids: Vec<BlockId>,
        now: Now,
    ) -> Result<(), Fault> {
        let Some(Request::Locate) = channel.pop_request(now) else { return Err(Fault::Unasked) };
        self.found = ids;
        Ok(())
    }
}
