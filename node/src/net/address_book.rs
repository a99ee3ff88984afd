//! The address book: which addresses to dial, and when. Time and randomness are passed in.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use libp2p::PeerId;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::address::{Address, Scope, group_of};
use super::wire::MAX_SHORT_LIST;

/// The outbound connections that the node picks by itself. Manual peers come on top of these.
const MAX_OUTBOUND: usize = 8;
const MAX_LEARNED: usize = 2_000;
const MAX_LEARNED_PER_SOURCE: usize = 100;
/// How many failures in a row remove a learned address: first for one that has never worked, then
/// for one that has.
const MAX_FAILURES: [u32; 2] = [3, 30];
const FIRST_RETRY_MILLIS: u64 = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// Listed under `[node] peers`. The node always keeps it connected.
    Manual,
    /// A boot node from the network file.
    Boot,
    /// Learned from a peer in this network group. Local peers and the saved file have no group.
    Peer(Option<Vec<u8>>),
}

struct Record {
    source: Source,
    /// The identity that last completed a handshake at this address.
    id: Option<PeerId>,
    /// Whether the last dial passed the handshake, however soon its connection ended. A peer that
    /// dials us at the same time may keep its own connection and close ours.
    answers: bool,
    /// True from the start of a dial until its connection ends.
    in_use: bool,
    failures: u32,
    last_failure: Option<String>,
    retry_at: u64,
}

pub(super) struct AddressBook {
    records: BTreeMap<Address, Record>,
    discover: bool,
    /// The scopes of the peers that we have dialled. Addresses are learned only within them.
    scopes: BTreeSet<Scope>,
}

impl AddressBook {
    pub(super) fn new(discover: bool) -> Self {
        Self { records: BTreeMap::new(), discover, scopes: BTreeSet::new() }
    }

    pub(super) fn discovers(&self) -> bool {
        self.discover
    }

    pub(super) fn add(&mut self, address: Address, source: Source) {
        let record = Record {
            source,
            id: None,
            answers: false,
            in_use: false,
            failures: 0,
            last_failure: None,
            retry_at: 0,
        };
        self.records.entry(address).or_insert(record);
    }

    /// Adds the addresses that the peer at `sender` has sent, within the limits for its group.
    pub(super) fn learn(&mut self, sender: SocketAddr, addresses: &[SocketAddr]) {
        let scope =
            Scope::of(sender.ip()).filter(|scope| self.discover && self.scopes.contains(scope));
        let Some(scope) = scope else { return };
        let source = Source::Peer(group_of(sender.ip()));
        let from_source = self.records.values().filter(|record| record.source == source).count();
        let room = MAX_LEARNED_PER_SOURCE
            .saturating_sub(from_source)
            .min(MAX_LEARNED.saturating_sub(self.records.len()));
        // Ports below 1024 belong to other services, which a peer must not make us connect to.
        let usable =
            |socket: &&SocketAddr| Scope::of(socket.ip()) == Some(scope) && socket.port() >= 1_024;
        for socket in addresses.iter().filter(usable).take(room) {
            self.add((*socket).into(), source.clone());
        }
    }

    /// Returns the addresses to dial now and finality them as in use. The caller must hand each one
    /// back through [`Self::unanswered`] or [`Self::release`].
    pub(super) fn due(
        &mut self,
        is_taken: impl Fn(&PeerId) -> bool,
        now: u64,
        rng: &mut impl Rng,
    ) -> Vec<Address> {
        let is_due =
            |r: &Record| !r.in_use && now >= r.retry_at && !r.id.as_ref().is_some_and(&is_taken);
        let is_manual = |record: &Record| record.source == Source::Manual;
        let group = |address: &Address| group_of(address.socket()?.ip());

        let automatic =
            self.records.iter().filter(|(_, record)| record.in_use && !is_manual(record));
        let groups: Vec<_> = automatic.map(|(address, _)| group(address)).collect();
        let is_new_group =
            |address: &Address| group(address).is_none_or(|g| !groups.contains(&Some(g)));
        let (manual, others): (Vec<_>, Vec<_>) = self
            .records
            .iter()
            .filter(|(_, record)| is_due(record))
            .partition(|(_, r)| is_manual(r));
        let others =
            others.into_iter().filter(|(a, _)| groups.len() < MAX_OUTBOUND && is_new_group(a));
        let due: Vec<_> =
            manual.into_iter().chain(others.choose(rng)).map(|(a, _)| a.clone()).collect();
        for address in &due {
            self.records.entry(address.clone()).and_modify(|record| record.in_use = true);
        }
        due
    }

    /// Records that a dial has completed the handshake.
    pub(super) fn answered(&mut self, address: &Address, socket: SocketAddr, id: PeerId) {
        self.scopes.extend(Scope::of(socket.ip()));
        if let Some(record) = self.records.get_mut(address) {
            (record.id, record.answers) = (Some(id), true);
        }
    }

    /// Records that a dial has failed before the end of the handshake.
    pub(super) fn unanswered(&mut self, address: &Address, now: u64) {
        self.records.entry(address.clone()).and_modify(|record| record.answers = false);
        self.release(address, false, now);
    }

    /// Whether this identity has answered at the address of a manual peer or a boot node.
    pub(super) fn is_configured(&self, id: PeerId) -> bool {
        let mut configured = self.records.values().filter(|r| !matches!(r.source, Source::Peer(_)));
        configured.any(|record| record.id == Some(id))
    }

    /// Records that a connection has ended. Each failure doubles the wait before the next dial.
    pub(super) fn release(&mut self, address: &Address, worked: bool, now: u64) {
        let Some(record) = self.records.get_mut(address) else { return };
        record.in_use = false;
        record.failures = if worked { 0 } else { record.failures.saturating_add(1) };
        let local = address.socket().is_some_and(|socket| socket.ip().is_loopback());
        let (first, longest) = match record.source {
            Source::Manual if local => (FIRST_RETRY_MILLIS, 500),
            Source::Manual => (FIRST_RETRY_MILLIS, 10_000),
            Source::Boot => (1_000, 60_000),
            Source::Peer(_) => (5_000, 3_600_000),
        };
        record.retry_at = now + (first << record.failures.min(16)).min(longest);
        let (failures, has_worked) = (record.failures, record.id.is_some());
        if matches!(record.source, Source::Peer(_))
            && failures >= MAX_FAILURES[usize::from(has_worked)]
        {
            self.records.remove(address);
        }
    }

    /// Whether to log why a dial failed. That is done only for a manual peer or a boot node, and
    /// only when the reason has changed.
    pub(super) fn should_log_failure(&mut self, address: &Address, failure: String) -> bool {
        self.records.get_mut(address).is_some_and(|record| {
            !matches!(record.source, Source::Peer(_))
                && record.last_failure.replace(failure) != record.last_failure
        })
    }

    /// Addresses at which a node of this network answered our last dial.
    pub(super) fn reachable(&self) -> impl Iterator<Item = SocketAddr> {
        let reachable = self.records.iter().filter(|(_, record)| record.answers);
        reachable.filter_map(|(address, _)| address.socket())
    }

    /// A random sample of the reachable addresses and `others`, for the peer at `recipient`. It
    /// holds only addresses of that peer's scope.
    pub(super) fn sample(
        &self,
        recipient: SocketAddr,
        others: impl Iterator<Item = SocketAddr>,
        rng: &mut impl Rng,
    ) -> Vec<SocketAddr> {
        let known: BTreeSet<_> = self.reachable().chain(others).collect();
        let scope = Scope::of(recipient.ip());
        let in_scope = known.into_iter().filter(|socket| Scope::of(socket.ip()) == scope);
        in_scope.choose_multiple(rng, MAX_SHORT_LIST)
    }
}
