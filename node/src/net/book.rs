//! Whom to dial, and when. Pure: time and randomness are passed in.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use libp2p::PeerId;
use rand::Rng;
use rand::seq::IteratorRandom;

use super::address::{Address, Scope, group_of};
use super::wire::MAX_SHORT_LIST;

/// Connections that the node makes by itself, beside those that the operator names.
const OUTBOUND: usize = 8;
const MAX_LEARNED: usize = 2_000;
const MAX_LEARNED_PER_SOURCE: usize = 100;
/// Failures in a row before a learned address is forgotten, if it has never worked and if it has.
const MAX_FAILURES: [u32; 2] = [3, 30];
const FIRST_RETRY_MILLIS: u64 = 100;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// `[node] peers`: always kept connected.
    Operator,
    /// The network file.
    Boot,
    /// The group of the peer that told us, if it has one.
    Peer(Option<Vec<u8>>),
}

struct Record {
    source: Source,
    /// Who answered there last.
    id: Option<PeerId>,
    /// Whether the last dial passed the handshake, however soon its connection ended. A peer that
    /// dials us at the same time may keep its own connection and close ours.
    answers: bool,
    /// From the start of a dial to the end of its connection.
    in_use: bool,
    failures: u32,
    last_failure: Option<String>,
    retry_at: u64,
}

pub(super) struct Book {
    records: BTreeMap<Address, Record>,
    discover: bool,
    /// Those of the peers that we have dialled. Discovery never leaves them.
    scopes: BTreeSet<Scope>,
}

impl Book {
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

    /// Takes addresses from the peer at `teller`.
    pub(super) fn learn(&mut self, teller: SocketAddr, addresses: &[SocketAddr]) {
        let scope =
            Scope::of(teller.ip()).filter(|scope| self.discover && self.scopes.contains(scope));
        let Some(scope) = scope else { return };
        let source = Source::Peer(group_of(teller.ip()));
        let told = self.records.values().filter(|record| record.source == source).count();
        let room = MAX_LEARNED_PER_SOURCE
            .saturating_sub(told)
            .min(MAX_LEARNED.saturating_sub(self.records.len()));
        // The low ports belong to other services.
        let usable =
            |socket: &&SocketAddr| Scope::of(socket.ip()) == Some(scope) && socket.port() >= 1_024;
        for socket in addresses.iter().filter(usable).take(room) {
            self.add((*socket).into(), source.clone());
        }
    }

    /// The addresses to dial now. Each must come back through [`Self::unanswered`] or
    /// [`Self::release`].
    pub(super) fn due(
        &mut self,
        is_taken: impl Fn(&PeerId) -> bool,
        now: u64,
        rng: &mut impl Rng,
    ) -> Vec<Address> {
        let is_due =
            |r: &Record| !r.in_use && now >= r.retry_at && !r.id.as_ref().is_some_and(&is_taken);
        let is_named = |record: &Record| record.source == Source::Operator;
        let group = |address: &Address| group_of(address.socket()?.ip());

        let chosen = self.records.iter().filter(|(_, record)| record.in_use && !is_named(record));
        let groups: Vec<_> = chosen.map(|(address, _)| group(address)).collect();
        let is_apart =
            |address: &Address| group(address).is_none_or(|g| !groups.contains(&Some(g)));
        let (named, others): (Vec<_>, Vec<_>) = self
            .records
            .iter()
            .filter(|(_, record)| is_due(record))
            .partition(|(_, r)| is_named(r));
        let others = others.into_iter().filter(|(a, _)| groups.len() < OUTBOUND && is_apart(a));
        let due: Vec<_> =
            named.into_iter().chain(others.choose(rng)).map(|(a, _)| a.clone()).collect();
        for address in &due {
            self.records.entry(address.clone()).and_modify(|record| record.in_use = true);
        }
        due
    }

    /// A dial has passed the handshake.
    pub(super) fn answered(&mut self, address: &Address, socket: SocketAddr, id: PeerId) {
        self.scopes.extend(Scope::of(socket.ip()));
        if let Some(record) = self.records.get_mut(address) {
            (record.id, record.answers) = (Some(id), true);
        }
    }

    /// A dial has not passed the handshake.
    pub(super) fn unanswered(&mut self, address: &Address, now: u64) {
        self.records.entry(address.clone()).and_modify(|record| record.answers = false);
        self.release(address, false, now);
    }

    /// Whether this peer has answered at an address that the operator or the network file names.
    pub(super) fn is_named(&self, id: PeerId) -> bool {
        let named = self.records.values().filter(|r| !matches!(r.source, Source::Peer(_)));
        named.filter_map(|record| record.id).any(|named| named == id)
    }

    /// A connection has ended. Each failure doubles the wait.
    pub(super) fn release(&mut self, address: &Address, worked: bool, now: u64) {
        let Some(record) = self.records.get_mut(address) else { return };
        record.in_use = false;
        record.failures = if worked { 0 } else { record.failures.saturating_add(1) };
        let local = address.socket().is_some_and(|socket| socket.ip().is_loopback());
        let (first, longest) = match record.source {
            Source::Operator if local => (FIRST_RETRY_MILLIS, 500),
            Source::Operator => (FIRST_RETRY_MILLIS, 10_000),
            Source::Boot => (1_000, 60_000),
            Source::Peer(_) => (5_000, 3_600_000),
        };
        record.retry_at = now + (first << record.failures.min(16)).min(longest);
        let (failures, proven) = (record.failures, record.id.is_some());
        if matches!(record.source, Source::Peer(_)) && failures >= MAX_FAILURES[usize::from(proven)]
        {
            self.records.remove(address);
        }
    }

    /// Whether the operator should hear why a dial failed: once, and only for a named address.
    pub(super) fn is_news(&mut self, address: &Address, failure: String) -> bool {
        self.records.get_mut(address).is_some_and(|record| {
            !matches!(record.source, Source::Peer(_))
                && record.last_failure.replace(failure) != record.last_failure
        })
    }

    /// Addresses at which a node of this network answered our last dial.
    pub(super) fn proven(&self) -> impl Iterator<Item = SocketAddr> {
        let proven = self.records.iter().filter(|(_, record)| record.answers);
        proven.filter_map(|(address, _)| address.socket())
    }

    /// What to tell the peer at `listener`, out of the proven addresses and these others.
    pub(super) fn sample(
        &self,
        listener: SocketAddr,
        others: impl Iterator<Item = SocketAddr>,
        rng: &mut impl Rng,
    ) -> Vec<SocketAddr> {
        let known: BTreeSet<_> = self.proven().chain(others).collect();
        let scope = Scope::of(listener.ip());
        let near = known.into_iter().filter(|socket| Scope::of(socket.ip()) == scope);
        near.choose_multiple(rng, MAX_SHORT_LIST)
    }
}
