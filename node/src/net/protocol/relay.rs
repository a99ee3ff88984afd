//! Relay of transactions and evidence: announce what the mempool accepted, and fetch what it lacks.
//!
//! A peer gets its next announcement only after it has answered the last one. There is therefore no
//! queue for a slow peer to fill: we only keep its position in the mempool's order of arrival.

use std::collections::{BTreeMap, BTreeSet};

use pulsar_consensus::{Evidence, PoolId, StorageError, Transaction, TxId};

use super::action::{Fault, Now};
use super::channel::{Channel, Request};
use super::header_sync::HeaderSync;
use super::job::{ItemSource, Job, Submitted};
use crate::mempool::{Mempool, Refusal};
use crate::net::wire::{Inventory, MAX_ITEMS, MAX_SHORT_LIST, Message};
use crate::state::NodeView;

/// The most bytes of transactions in one announcement. A single transaction may exceed it.
const MAX_ANNOUNCED_BYTES: usize = 1_000_000;
/// How long we wait for one peer to deliver a transaction before we also ask another.
const FETCH_TIMEOUT_MILLIS: u64 = 2_000;
/// What the allowance is charged for each refused byte, since checking signatures is expensive.
const REFUSED_COST: usize = 16;

/// The transactions that were recently requested from any peer, and when each request times out.
#[derive(Default)]
pub(super) struct RequestedTransactions(BTreeMap<TxId, u64>);

impl RequestedTransactions {
    pub(super) fn expire(&mut self, now: Now) {
        self.0.retain(|_, until| now.millis < *until);
    }

    pub(super) fn remove(&mut self, txids: &[TxId]) {
        for txid in txids {
            self.0.remove(txid);
        }
    }
}

/// An announcement from the peer.
struct Announcement {
    position: u64,
    inventory: Inventory,
    /// When we first put off answering it, because another peer was asked for one of its
    /// transactions.
    waiting_since: Option<u64>,
}

/// The state of relay with one peer, in both directions.
#[derive(Default)]
pub(super) struct Relay {
    /// Where our next announcement starts.
    position: u64,
    announced_evidence: BTreeSet<PoolId>,
    /// Our announcement that the peer has yet to answer.
    announced: Option<Inventory>,
    /// The peer's announcement that we have yet to answer.
    received: Option<Announcement>,
    /// The position of the peer's first announcement with an item that did not apply while our tips
    /// differed. We ask for a repeat from there once the tips agree.
    missed: Option<u64>,
}

impl Relay {
    pub(super) fn rewind_to(&mut self, position: u64) {
        self.position = self.position.min(position);
        self.announced_evidence.clear();
    }

    /// Announces what is new in the mempool, unless the last announcement is still unanswered.
    pub(super) fn announce(&mut self, channel: &mut Channel, mempool: &Mempool) {
        if self.announced.is_some() {
            return;
        }
        let (position, mut inventory, mut bytes) = (self.position, Inventory::default(), 0);
        for entry in mempool.arrivals_from(position).take(MAX_ITEMS) {
            bytes += entry.size;
            if bytes > MAX_ANNOUNCED_BYTES && !inventory.is_empty() {
                break;
            }
            inventory.transactions.push(entry.txid);
            self.position = entry.sequence + 1;
        }
        self.announced_evidence.retain(|pool| mempool.evidence().contains_key(pool));
        let new = mempool.evidence().keys().filter(|pool| self.announced_evidence.insert(**pool));
        inventory.evidence = new.take(MAX_SHORT_LIST).copied().collect();
        if !inventory.is_empty() {
            self.announced = Some(inventory.clone());
            channel.send(Message::Announce { position, inventory });
        }
    }

    pub(super) fn on_get_items(
        &mut self,
        channel: &mut Channel,
        mempool: &Mempool,
        wanted: &Inventory,
    ) -> Result<(), Fault> {
        let announced = self.announced.take().ok_or(Fault::Unasked)?;
        if !is_subsequence(&wanted.transactions, &announced.transactions)
            || !is_subsequence(&wanted.evidence, &announced.evidence)
        {
            return Err(Fault::Unasked);
        }
        if !wanted.is_empty() {
            let transactions = wanted.transactions.iter().filter_map(|txid| mempool.get(*txid));
            let evidence = wanted.evidence.iter().filter_map(|pool| mempool.evidence().get(pool));
            channel.send(Message::Items {
                transactions: transactions.map(|entry| entry.tx.clone()).collect(),
                evidence: evidence.cloned().collect(),
            });
        }
        Ok(())
    }

    pub(super) fn on_announce(
        &mut self,
        channel: &Channel,
        position: u64,
        inventory: Inventory,
    ) -> Result<(), Fault> {
        let unanswered =
            self.received.replace(Announcement { position, inventory, waiting_since: None });
        let awaits_items = channel.requests.iter().any(|r| matches!(r, Request::Items { .. }));
        if unanswered.is_some() || awaits_items { Err(Fault::Unasked) } else { Ok(()) }
    }

    /// Answers the peer's announcement, once we have the blocks that its items may depend on.
    pub(super) fn request_items(
        &mut self,
        channel: &mut Channel,
        sync: &HeaderSync,
        view: &NodeView,
        requested: &mut RequestedTransactions,
        now: Now,
    ) -> Result<(), StorageError> {
        if sync.claimed.block == view.chain.tip().id
            && let Some(position) = self.missed.take()
        {
            channel.send(Message::Repeat(position));
        }
        if channel.allowance.is_overdrawn() || sync.is_fetching(channel) {
            return Ok(());
        }
        let is_due = |Announcement { inventory, waiting_since, .. }: &mut _| {
            !inventory.transactions.iter().any(|txid| requested.0.contains_key(txid))
                || now.millis >= *waiting_since.get_or_insert(now.millis) + FETCH_TIMEOUT_MILLIS
        };
        let Some(Announcement { position, inventory, .. }) = self.received.take_if(is_due) else {
            return Ok(());
        };
        let mut wanted = Inventory { transactions: Vec::new(), ..inventory };
        wanted.evidence.retain(|pool| !view.mempool.evidence().contains_key(pool));
        for txid in inventory.transactions {
            if view.mempool.get(txid).is_none() && !view.chain.is_confirmed(txid)? {
                requested.0.insert(txid, now.millis + FETCH_TIMEOUT_MILLIS);
                wanted.transactions.push(txid);
            }
        }
        if wanted.is_empty() {
            channel.send(Message::GetItems(wanted));
        } else {
            let message = Message::GetItems(wanted.clone());
            channel.request(message, Request::Items { position, wanted }, now);
        }
        Ok(())
    }

    /// Checks a reply against our request, and returns the job that gives its items to the mempool.
    pub(super) fn on_items(
        channel: &mut Channel,
        sync: &HeaderSync,
        transactions: Vec<Transaction>,
        evidence: Vec<Evidence>,
        now: Now,
    ) -> Result<Job, Fault> {
        let Some(Request::Items { position, wanted }) = channel.pop_request(now) else {
            return Err(Fault::Unasked);
        };
        let txids: Vec<_> = transactions.iter().map(Transaction::id).collect();
        let pools: Vec<_> = evidence.iter().map(Evidence::pool).collect();
        if !is_subsequence(&txids, &wanted.transactions)
            || !is_subsequence(&pools, &wanted.evidence)
        {
            return Err(Fault::Unasked);
        }
        let (peer, tip) = (channel.key, sync.claimed.block);
        let source = ItemSource { peer, tip, position, requested: wanted.transactions };
        Ok(Job::Submit(source, transactions, evidence))
    }

    /// Charges the peer for the items that the mempool refused, and remembers to ask again for
    /// those that may apply once our tips agree.
    pub(super) fn on_submitted(&mut self, channel: &mut Channel, submitted: &Submitted) {
        for (size, refusal) in &submitted.refused {
            channel.allowance.charge(size * REFUSED_COST);
            if matches!(refusal, Refusal::NotNow(_)) && !submitted.same_tip {
                self.missed = self.missed.or(Some(submitted.source.position));
            }
        }
    }
}

/// The peer's fault, if an item that it sent is invalid.
pub(super) fn fault_in(submitted: Submitted) -> Option<Fault> {
    let fault = if submitted.same_tip { Fault::InvalidItem } else { Fault::DoubtfulItem };
    submitted.refused.into_iter().rev().find_map(|(_, refusal)| match refusal {
        Refusal::Invalid(violation) => Some(fault(violation)),
        _ => None,
    })
}

/// Whether `part` is `whole` with some items left out.
fn is_subsequence<T: PartialEq>(part: &[T], whole: &[T]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|item| whole.any(|other| other == item))
}
