//! Which header chains take part in fork choice.
//!
//! Headers prove nothing about their blocks. So a chain takes part only while some peer offers it,
//! and a peer's offer is set aside for a time when the state or the blocks do not come.

use std::collections::BTreeMap;

use pulsar_consensus::{Checkpoint, StorageError};

use crate::net::protocol::action::{Now, PeerKey};
use crate::state::NodeView;

/// The offer of a peer that has gone stands for this long, in case it is only reconnecting.
const GRACE_MILLIS: u64 = 60_000;
/// How many such offers are kept.
const MAX_DEPARTED: usize = 64;
const FIRST_SUSPENSION_MILLIS: u64 = 30_000;

#[derive(Clone, Copy)]
struct Offer {
    tip: Checkpoint,
    /// When its peer disconnected.
    departed: Option<u64>,
    suspended_until: u64,
    suspensions: u32,
}

#[derive(Default)]
pub(super) struct Offers(BTreeMap<PeerKey, Offer>);

impl Offers {
    /// Records how far a connected peer's chain is checked, or that it offers none.
    pub(super) fn set(&mut self, peer: PeerKey, tip: Option<Checkpoint>) {
        let Some(tip) = tip else {
            self.0.remove(&peer);
            return;
        };
        let new = Offer { tip, departed: None, suspended_until: 0, suspensions: 0 };
        self.0.entry(peer).or_insert(new).tip = tip;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Starts or ends the grace of the peers that are gone.
    pub(super) fn expire(&mut self, is_connected: impl Fn(PeerKey) -> bool, now: Now) {
        let mut departed = 0;
        self.0.retain(|&peer, offer| {
            is_connected(peer) || {
                departed += 1;
                let since = *offer.departed.get_or_insert(now.millis);
                departed <= MAX_DEPARTED && now.millis < since + GRACE_MILLIS
            }
        });
    }

    /// The tips that stand. A new node has no chain to fall back on, so if none does, it keeps
    /// trying those that are set aside.
    pub(super) fn tips(&self, is_new: bool, now: Now) -> Vec<Checkpoint> {
        let stands = |offer: &Offer| now.millis >= offer.suspended_until;
        let takes_all = is_new && !self.0.values().any(stands);
        self.0.values().filter(|offer| takes_all || stands(offer)).map(|offer| offer.tip).collect()
    }

    /// Sets aside every offer of a chain with this block, each time for twice as long.
    pub(super) fn suspend(
        &mut self,
        view: &NodeView,
        block: Checkpoint,
        now: Now,
    ) -> Result<(), StorageError> {
        for offer in self.0.values_mut().filter(|offer| now.millis >= offer.suspended_until) {
            if let Some(path) = view.join.tree.path(&view.chain, offer.tip)?
                && path.contains(block)?
            {
                offer.suspended_until =
                    now.millis + (FIRST_SUSPENSION_MILLIS << offer.suspensions.min(10));
                offer.suspensions += 1;
            }
        }
        Ok(())
    }
}
