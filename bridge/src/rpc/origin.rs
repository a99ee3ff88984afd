//! Where strangers come from, and how much each network holds.
//!
//! Addresses within one network are cheap, so shares are compared between networks first.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// A stranger's address. An IPv4 one is held in its mapped form.
#[derive(Clone, Copy, Debug)]
pub struct Origin(Ipv6Addr);

/// A length in bits, and those bits of an address.
type Prefix = (u8, u128);

impl Origin {
    pub fn new(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(address.to_ipv6_mapped()),
            IpAddr::V6(address) => Self(address),
        }
    }

    /// Whether this is the address that all takers have behind a local proxy or Tor.
    pub fn is_localhost(self) -> bool {
        self.0 == Ipv6Addr::LOCALHOST || self.0 == Ipv4Addr::LOCALHOST.to_ipv6_mapped()
    }

    fn prefixes(self) -> [Prefix; 3] {
        let is_ipv4 = self.0.to_ipv4_mapped().is_some();
        let lengths = if is_ipv4 { [96 + 16, 96 + 24, 96 + 32] } else { [32, 48, 64] };
        lengths.map(|length| (length, self.0.to_bits() >> (128 - length)))
    }
}

/// What an origin and its neighbours hold. Loads are ordered by the widest group first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Load {
    /// An IPv4 /16 or an IPv6 /32.
    provider: usize,
    /// An IPv4 /24 or an IPv6 /48.
    pub site: usize,
    /// An IPv4 address or an IPv6 /64, which is the least that a subscriber has.
    pub host: usize,
}

/// A count for each group of addresses.
#[derive(Default)]
pub struct Tally(HashMap<Prefix, usize>);

impl Tally {
    pub fn add(&mut self, origin: Origin) {
        for prefix in origin.prefixes() {
            *self.0.entry(prefix).or_default() += 1;
        }
    }

    fn subtract(&mut self, origin: Origin) {
        for prefix in origin.prefixes() {
            match self.0.entry(prefix) {
                Entry::Occupied(mut count) if *count.get() > 1 => *count.get_mut() -= 1,
                Entry::Occupied(last) => _ = last.remove(),
                Entry::Vacant(_) => {}
            }
        }
    }

    pub fn load(&self, origin: Origin) -> Load {
        let [provider, site, host] =
            origin.prefixes().map(|prefix| self.0.get(&prefix).copied().unwrap_or(0));
        Load { provider, site, host }
    }

    /// How many groups have a count.
    pub fn groups(&self) -> usize {
        self.0.len()
    }
}

/// What strangers hold at present, each under a number that says when it came.
pub struct Roster<T> {
    entries: BTreeMap<u64, (Origin, T)>,
    tally: Tally,
}

impl<T> Roster<T> {
    pub fn new() -> Self {
        Self { entries: BTreeMap::new(), tally: Tally::default() }
    }

    /// No other entry may have this number.
    pub fn insert(&mut self, number: u64, origin: Origin, value: T) {
        self.tally.add(origin);
        self.entries.insert(number, (origin, value));
    }

    pub fn remove(&mut self, number: u64) -> Option<(Origin, T)> {
        self.entries.remove(&number).inspect(|&(origin, _)| self.tally.subtract(origin))
    }

    /// Removes the entry that ranks highest by its number, its origin and that origin's load.
    pub fn remove_max_by_key<K: Ord>(
        &mut self,
        rank: impl Fn(u64, Origin, Load) -> K,
    ) -> Option<(u64, Origin, T)> {
        let entries = self.entries.iter().map(|(&number, &(origin, _))| (number, origin));
        let (number, _) =
            entries.max_by_key(|&(number, origin)| rank(number, origin, self.load(origin)))?;
        self.remove(number).map(|(origin, value)| (number, origin, value))
    }

    pub fn load(&self, origin: Origin) -> Load {
        self.tally.load(origin)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    pub fn origin(address: &str) -> Origin {
        Origin::new(address.parse().unwrap())
    }

    fn roster(addresses: &[&str]) -> Roster<()> {
        let mut roster = Roster::new();
        for (number, address) in (0..).zip(addresses) {
            roster.insert(number, origin(address), ());
        }
        roster
    }

    #[test]
    fn addresses_count_for_their_host_their_site_and_their_provider() {
        let ipv4 = ["10.1.1.1", "::ffff:10.1.1.1", "10.1.1.2", "10.1.2.1", "10.2.1.1"];
        let ipv6 = ["fd00:1:1:1::1", "fd00:1:1:1::2", "fd00:1:1:2::", "fd00:1:2:1::", "fd00:2::"];
        for addresses in [ipv4, ipv6] {
            let load = roster(&addresses).load(origin(addresses[0]));
            assert_eq!(load, Load { provider: 4, site: 3, host: 2 });
        }
    }

    #[test]
    fn a_site_that_spreads_over_many_hosts_outweighs_a_busier_host() {
        let (busy, spread) = ("fd00:1:1::1", ["fd00:1:2:1::", "fd00:1:2:2::", "fd00:1:2:3::"]);
        let roster = roster(&[&[busy, busy][..], &spread].concat());
        assert!(roster.load(origin(spread[0])) > roster.load(origin(busy)));
    }

    #[test]
    fn nothing_is_remembered_of_those_who_have_left() {
        let mut roster = roster(&["10.1.1.1", "10.1.1.1", "fd00::1"]);
        assert!((0..3).all(|number| roster.remove(number).is_some()));
        assert_eq!((roster.len(), roster.tally.groups()), (0, 0));
    }
}
