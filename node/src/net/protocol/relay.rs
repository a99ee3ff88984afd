//! Passing on transactions and evidence: announce what the mempool took, fetch what it lacks.
//!
//! A peer gets its next announcement only when it has answered the last. So there is no queue to
//! fill: all that is kept for a peer is its position in the mempool's order of arrival.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{Evidence, PoolId, StorageError, Transaction, TxId, encoded_len};

use super::Now;
use super::peer::{Fault, Peer, Request, Trouble};
use crate::core::Core;
use crate::mempool::{Mempool, Refusal};
use crate::net::wire::{Inventory, MAX_ITEMS, MAX_SHORT_LIST, Message};

/// The size of the transactions in one announcement, unless there is only one.
const MAX_ANNOUNCED_BYTES: usize = 1_000_000;
/// How long an announcement waits for another peer to deliver the same transactions.
const PATIENCE_MILLIS: u64 = 2_000;
/// What the allowance is charged for each byte that is refused, since signatures are dear.
const REFUSED_COST: usize = 16;

/// The transactions that some peer has been asked for lately, and when our patience ends.
#[derive(Default)]
pub(super) struct Fetches(BTreeMap<TxId, u64>);

impl Fetches {
    pub(super) fn expire(&mut self, now: Now) {
        self.0.retain(|_, until| now.millis < *until);
    }
}

struct Offer {
    position: u64,
    inventory: Inventory,
    /// When it first had to wait for another peer.
    held_since: Option<u64>,
}

#[derive(Default)]
pub(super) struct Relay {
    /// Where our next announcement starts.
    position: u64,
    told_evidence: BTreeSet<PoolId>,
    /// Our announcement that the peer has yet to answer.
    announced: Option<Inventory>,
    /// Its announcement that we have yet to answer.
    offer: Option<Offer>,
    /// The position of its first announcement that failed only because our tips differed.
    missed: Option<u64>,
}

impl Relay {
    pub(super) fn rewind_to(&mut self, position: u64) {
        self.position = self.position.min(position);
        self.told_evidence.clear();
    }
}

impl Peer {
    pub(super) fn announce(&mut self, mempool: &Mempool) {
        let relay = &mut self.relay;
        if relay.announced.is_some() {
            return;
        }
        let (position, mut inventory, mut bytes) = (relay.position, Inventory::default(), 0);
        for entry in mempool.arrivals_from(position).take(MAX_ITEMS) {
            bytes += entry.size;
            if bytes > MAX_ANNOUNCED_BYTES && !inventory.is_empty() {
                break;
            }
            inventory.transactions.push(entry.txid);
            relay.position = entry.sequence + 1;
        }
        relay.told_evidence.retain(|pool| mempool.evidence().contains_key(pool));
        let untold = mempool.evidence().keys().filter(|pool| relay.told_evidence.insert(**pool));
        inventory.evidence = untold.take(MAX_SHORT_LIST).copied().collect();
        if !inventory.is_empty() {
            relay.announced = Some(inventory.clone());
            self.send(Message::Announce { position, inventory });
        }
    }

    pub(super) fn give_items(
        &mut self,
        mempool: &Mempool,
        wanted: &Inventory,
    ) -> Result<(), Fault> {
        let announced = self.relay.announced.take().ok_or(Fault::Unasked)?;
        if !is_part(&wanted.transactions, &announced.transactions)
            || !is_part(&wanted.evidence, &announced.evidence)
        {
            return Err(Fault::Unasked);
        }
        if !wanted.is_empty() {
            let transactions = wanted.transactions.iter().filter_map(|txid| mempool.get(*txid));
            let evidence = wanted.evidence.iter().filter_map(|pool| mempool.evidence().get(pool));
            self.send(Message::Items {
                transactions: transactions.map(|entry| entry.tx.clone()).collect(),
                evidence: evidence.cloned().collect(),
            });
        }
        Ok(())
    }

    pub(super) fn take_offer(&mut self, position: u64, inventory: Inventory) -> Result<(), Fault> {
        let unanswered = self.relay.offer.replace(Offer { position, inventory, held_since: None });
        if unanswered.is_some() || self.awaits_items() { Err(Fault::Unasked) } else { Ok(()) }
    }

    /// Answers the peer's announcement, once we have the blocks that its items may depend on.
    pub(super) fn request_items(
        &mut self,
        core: &Core,
        fetches: &mut Fetches,
        now: Now,
    ) -> Result<(), StorageError> {
        if self.track.claimed.block == core.chain.tip().id
            && let Some(position) = self.relay.missed.take()
        {
            self.send(Message::Repeat(position));
        }
        if self.allowance.is_overdrawn() || !self.track.path.is_empty() || self.awaits_headers() {
            return Ok(());
        }
        let is_free = |offer: &mut Offer| {
            !offer.inventory.transactions.iter().any(|txid| fetches.0.contains_key(txid))
                || now.millis >= *offer.held_since.get_or_insert(now.millis) + PATIENCE_MILLIS
        };
        let Some(Offer { position, inventory, .. }) = self.relay.offer.take_if(is_free) else {
            return Ok(());
        };
        let mut wanted = Inventory { transactions: Vec::new(), ..inventory };
        wanted.evidence.retain(|pool| !core.mempool.evidence().contains_key(pool));
        for txid in inventory.transactions {
            if core.mempool.get(txid).is_none() && !core.is_confirmed(txid)? {
                fetches.0.insert(txid, now.millis + PATIENCE_MILLIS);
                wanted.transactions.push(txid);
            }
        }
        if wanted.is_empty() {
            self.send(Message::GetItems(wanted));
        } else {
            self.ask(Message::GetItems(wanted.clone()), Request::Items { position, wanted }, now);
        }
        Ok(())
    }

    pub(super) fn take_items(
        &mut self,
        core: &mut Core,
        fetches: &mut Fetches,
        transactions: Vec<Transaction>,
        evidence: Vec<Evidence>,
        now: Now,
    ) -> Result<(), Trouble> {
        let Some(Request::Items { position, wanted }) = self.answered(now) else {
            return Err(Fault::Unasked.into());
        };
        let txids: Vec<_> = transactions.iter().map(Transaction::id).collect();
        let pools: Vec<_> = evidence.iter().map(Evidence::pool).collect();
        if !is_part(&txids, &wanted.transactions) || !is_part(&pools, &wanted.evidence) {
            return Err(Fault::Unasked.into());
        }
        for txid in &wanted.transactions {
            fetches.0.remove(txid);
        }

        let sizes = transactions.iter().map(encoded_len).chain(evidence.iter().map(encoded_len));
        let sizes: Vec<usize> = sizes.collect();
        let mut refusals: Vec<_> =
            core.submit(transactions)?.into_iter().map(Result::err).collect();
        refusals.extend(evidence.into_iter().map(|evidence| core.add_evidence(evidence).err()));
        let same_tip = self.track.claimed.block == core.chain.tip().id;
        let mut verdict = Ok(());
        for (size, refusal) in sizes.into_iter().zip(refusals) {
            let Some(refusal) = refusal else { continue };
            self.allowance.charge(size * REFUSED_COST);
            match refusal {
                Refusal::Invalid(violation) if same_tip => {
                    verdict = Err(Fault::InvalidItem(violation))
                }
                Refusal::Invalid(violation) => verdict = Err(Fault::DoubtfulItem(violation)),
                Refusal::NotNow(_) if !same_tip => {
                    self.relay.missed = self.relay.missed.or(Some(position))
                }
                Refusal::NotNow(_) | Refusal::Policy(_) => {}
                Refusal::Storage(error) => return Err(error.into()),
            }
        }
        Ok(verdict?)
    }

    fn awaits_items(&self) -> bool {
        self.requests.iter().any(|request| matches!(request, Request::Items { .. }))
    }
}

/// Whether `part` is `whole` with some items left out.
fn is_part<T: PartialEq>(part: &[T], whole: &[T]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|item| whole.any(|other| other == item))
}
