//! Limits how often strangers are served, each and all together.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
const PER_ADDRESS: u32 = 120;
/// Also bounds the addresses that are remembered.
const IN_ALL: u32 = 1_200;

pub struct Throttle {
    since: Instant,
    served: HashMap<IpAddr, u32>,
    total: u32,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self { since: now, served: HashMap::new(), total: 0 }
    }

    pub fn allows(&mut self, from: IpAddr, now: Instant) -> bool {
        if now.duration_since(self.since) >= WINDOW {
            *self = Self::new(now);
        }
        // One IPv6 subscriber has a whole /64.
        let from = match from.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        };
        let allowed = self.total < IN_ALL && self.served.get(&from) < Some(&PER_ADDRESS);
        if allowed {
            *self.served.entry(from).or_default() += 1;
            self.total += 1;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_network_cannot_use_up_the_others_share_and_all_start_afresh() {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        let address = |network, host| IpAddr::from([0x2001, 0xdb8, 0, network, 0, 0, 0, host]);
        let mut served = |network| {
            (0..2_000).filter(|&host| throttle.allows(address(network, host), start)).count()
        };
        let shares = Vec::from_iter((0..11).map(&mut served));
        assert_eq!(shares, [120, 120, 120, 120, 120, 120, 120, 120, 120, 120, 0]);
        assert!(throttle.allows(address(0, 0), start + WINDOW));
    }
}
