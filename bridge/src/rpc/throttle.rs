//! Limits how often strangers are served.
//!
//! An allowance that is shared only slows those who have asked much. If it shut out everyone, a
//! few addresses could close the market by spending it.

use std::time::{Duration, Instant};

use super::origin::{Load, Origin, Tally};

const WINDOW: Duration = Duration::from_secs(60);
const PER_HOST: usize = 120;
const PER_SITE: usize = 240;
const IN_ALL: usize = 1_200;

/// What a host gets although its site's allowance or the total is spent: enough for a few swaps.
const ASSURED: usize = 20;
/// Ends that assurance, since an IPv6 site has 65,536 hosts to claim it with.
const MAX_PER_SITE: usize = 720;

/// A window ends early once it has counted this many groups. That bounds the memory without
/// refusing a newcomer, and the queue still shares the work fairly among so many.
const MAX_GROUPS: usize = 16_384;

pub struct Throttle {
    since: Instant,
    served: Tally,
    total: usize,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self { since: now, served: Tally::default(), total: 0 }
    }

    pub fn allows(&mut self, from: Origin, now: Instant) -> bool {
        // Behind a proxy, one stranger could spend the allowance of all takers.
        if from.is_localhost() {
            return true;
        }
        if now.duration_since(self.since) >= WINDOW || self.served.groups() >= MAX_GROUPS {
            *self = Self::new(now);
        }
        let Load { site, host, .. } = self.served.load(from);
        let has_allowance = host < PER_HOST && site < PER_SITE && self.total < IN_ALL;
        let allowed = has_allowance || (host < ASSURED && site < MAX_PER_SITE);
        if allowed {
            self.served.add(from);
            self.total += 1;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rpc::origin::tests::origin;

    /// How many of 2,000 requests are allowed, all at the start of the window.
    fn served(throttle: &mut Throttle, address: impl Fn(u16) -> String) -> usize {
        let now = throttle.since;
        (0..2_000).filter(|&request| throttle.allows(origin(&address(request)), now)).count()
    }

    #[test]
    fn a_newcomer_is_served_when_the_total_is_spent_and_all_start_afresh() {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        let share = |site| served(&mut throttle, |host| format!("2001:db8:{site}::{host:x}"));
        let shares = Vec::from_iter((0..12).map(share));
        assert_eq!(shares, [120, 120, 120, 120, 120, 120, 120, 120, 120, 120, 20, 20]);
        assert!(!throttle.allows(origin("2001:db8::"), start + WINDOW / 2));
        assert!(throttle.allows(origin("2001:db8::"), start + WINDOW));
    }

    #[test]
    fn a_few_hosts_do_not_shut_out_their_neighbours() {
        let mut throttle = Throttle::new(Instant::now());
        let share = |host| served(&mut throttle, |_| format!("192.0.2.{host}"));
        assert_eq!(Vec::from_iter((0..5).map(share)), [120, 120, 20, 20, 20]);
    }

    #[test]
    fn the_many_hosts_of_one_site_leave_others_their_whole_allowance() {
        let mut throttle = Throttle::new(Instant::now());
        assert_eq!(served(&mut throttle, |host| format!("2001:db8:1:{host:x}::")), MAX_PER_SITE);
        assert_eq!(served(&mut throttle, |_| "2001:db8:2::".into()), PER_HOST);
    }

    #[test]
    fn localhost_has_no_rate_and_spends_nobody_elses() {
        let mut throttle = Throttle::new(Instant::now());
        for localhost in ["127.0.0.1", "::ffff:127.0.0.1", "::1"] {
            assert_eq!(served(&mut throttle, |_| localhost.into()), 2_000);
        }
        assert_eq!(served(&mut throttle, |_| "127.0.0.2".into()), PER_HOST);
    }

    #[test]
    fn countless_sites_take_bounded_memory_and_shut_out_nobody() {
        let now = Instant::now();
        let mut throttle = Throttle::new(now);
        for site in 0..MAX_GROUPS {
            assert!(throttle.allows(origin(&format!("2001:db8:{site:x}::")), now));
            assert!(throttle.served.groups() < MAX_GROUPS + 3);
        }
    }
}
