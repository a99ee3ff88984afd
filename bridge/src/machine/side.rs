//! One leg as a swap judges it.

use super::observation::{Depth, Funding, Leg, LockOutput, Observation};
use super::swap::Swap;
use crate::terms::Chain;

/// A leg together with the amount and depth that we ask of it.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub leg: &'a Leg,
    pub principal: Option<(usize, &'a LockOutput)>,
    pub depth: u32,
}

impl<'a> Side<'a> {
    pub fn new(swap: &Swap, seen: &'a Observation, chain: Chain) -> Option<Self> {
        let leg = seen.leg(chain)?;
        Some(Self { leg, principal: swap.principal(leg, chain), depth: swap.safety.depth(chain) })
    }

    /// Every lock but the principal, with its index.
    pub fn strays(self) -> impl Iterator<Item = (usize, &'a LockOutput)> {
        let principal = self.principal.map(|(index, _)| index);
        self.leg.locks.iter().enumerate().filter(move |(index, _)| Some(*index) != principal)
    }

    /// Whether a lock is spent for good.
    pub fn is_settled(self, lock: &LockOutput) -> bool {
        self.buried(lock.spend.map(|(_, depth)| depth))
    }

    pub fn claim(self) -> Option<Depth> {
        self.principal.and_then(|(_, lock)| lock.claim())
    }

    pub fn refund(self) -> Option<Depth> {
        self.principal.and_then(|(_, lock)| lock.refund())
    }

    pub fn buried(self, depth: Option<Depth>) -> bool {
        depth.is_some_and(|depth| depth.reaches(self.depth))
    }

    pub fn is_deep(self) -> bool {
        self.buried(self.principal.map(|(_, lock)| lock.depth))
    }

    /// Whether the agreed lock can be relied on: deep, unspent, not released, and seen by a node
    /// that is current.
    pub fn is_sound(self) -> bool {
        let unspent =
            self.principal.is_some_and(|(_, lock)| lock.spend.is_none() && !lock.released);
        self.leg.current && self.is_deep() && unspent
    }

    /// Whether the payer has funds on this leg, or on their way to it, that are not yet spent for good.
    pub fn is_at_stake(self) -> bool {
        let in_flight = match self.leg.funding {
            None => false,
            Some(Funding::Unsent | Funding::Pending) => true,
            Some(Funding::Mined) => self.leg.locks.is_empty(),
            Some(Funding::Displaced(depth)) => depth < self.depth,
        };
        in_flight || !self.leg.locks.iter().all(|lock| self.is_settled(lock))
    }
}
