//! Blocks and reorgs. They keep only the promises that docs/swaps.md lists as assumptions:
//!
//! - No reorg undoes a block that had the depth that an honest side asks for.
//! - Among any `margin` Bitcoin blocks one is *fair* to a side. Its node has caught up, the going
//!   rate is within its cap, it runs just before the block, and its mempool reaches the miners. The
//!   block takes what pays in theirs, unless the other side gets a valid rival in first.
//! - So is one among any `grace` Pulsar blocks that have reached the refund height.
//! - A side that has lost the secret, by a restart on a full disk, can read both chains then.

use super::bids::size;
use super::ledger::{Block, Fee, MINERS};
use super::setup::Weather;
use super::worker::OtherChain;
use super::world::World;
use crate::model::{Kind, ROLES};
use crate::terms::{Chain, Role};

/// No fair block asks for more than this for each byte.
const MAX_FAIR_RATE: u64 = 200;

impl World {
    pub fn block(&mut self, chain: Chain) {
        if chain == Chain::Pulsar && self.is_stalled() {
            return;
        }
        let is_fair = ROLES.map(|role| self.owes_fair_block(role, chain));
        let ledger = &mut self.ledgers[chain as usize];
        if is_fair.contains(&true) {
            ledger.going_rate = ledger.going_rate.min(MAX_FAIR_RATE);
        }
        self.pin(chain);
        for role in self.setup.honest() {
            let is_fair = is_fair[role as usize];
            if (is_fair && !self.stays_away(role)) || self.setup.weather == Weather::Pinned {
                self.attend(role, chain);
            }
            if is_fair || self.is_lucky() {
                self.relay(chain, role as usize, MINERS);
            }
        }
        for index in 0..self.ledger(chain).outputs.len() {
            self.include(chain, index, Kind::Lock, is_fair.contains(&true));
            if self.ledger(chain).outputs[index].is_mined(Kind::Lock) {
                self.include(chain, index, Kind::Claim, is_fair.contains(&true));
            }
        }
        let reference = self.tip();
        self.ledgers[chain as usize].blocks.push(Block { reference, is_fair });
        for role in self.setup.honest() {
            for chain in Chain::BOTH {
                let depth = self.setup.safety[role as usize].depth(chain);
                let buried = (self.settled(role, chain, self.tip()) + 1).saturating_sub(depth);
                let floor = &mut self.ledgers[chain as usize].floor;
                *floor = buried.max(*floor);
            }
        }
    }

    /// Replaces blocks above the floor. Pulsar loses every block that references a replaced one.
    pub fn reorg(&mut self, chain: Chain) {
        let heights = Chain::BOTH.map(|chain| self.ledger(chain).height());
        let mut forks = heights;
        forks[chain as usize] =
            self.dice.between(self.ledger(chain).floor, heights[chain as usize]);
        if chain == Chain::Bitcoin {
            forks[Chain::Pulsar as usize] =
                self.ledger(Chain::Pulsar).height_referencing(forks[chain as usize]);
        }
        for (index, fork) in forks.into_iter().enumerate() {
            self.ledgers[index].truncate(fork, &mut self.dice);
            for party in self.parties.iter_mut().flatten() {
                party.stuck_at[index] = party.stuck_at[index].map(|at| at.min(fork));
            }
        }
        for chain in [Chain::Bitcoin, Chain::Pulsar] {
            for _ in forks[chain as usize]..heights[chain as usize] {
                self.block(chain);
            }
        }
    }

    pub fn relay(&mut self, chain: Chain, from: usize, to: usize) {
        self.outputs(chain).iter_mut().for_each(|output| output.relay(from, to));
    }

    fn owes_fair_block(&self, role: Role, chain: Chain) -> bool {
        if self.setup.hostile == Some(role) {
            return false;
        }
        if self.is_calm || self.setup.weather == Weather::Friendly {
            return true;
        }
        let offer = &self.setup.terms.offer;
        let (window, from) = match chain {
            Chain::Bitcoin => (self.setup.safety[role as usize].margin, 0),
            Chain::Pulsar => (offer.grace, offer.pulsar_refund_height),
        };
        let is_unfair = |block: &&Block| block.reference >= from && !block.is_fair[role as usize];
        let unfair = self.ledger(chain).blocks.iter().rev().take_while(is_unfair).count() as u32;
        self.tip() >= from && unfair + 1 >= window
    }

    fn stays_away(&self, role: Role) -> bool {
        let is_exposed = self.parties[role as usize].as_ref().is_some_and(|party| {
            let swap = &party.record.swap;
            let has_revealed = swap.revealed || self.is_secret_out;
            if swap.is_initiator() { has_revealed } else { party.paid_against.is_some() }
        });
        self.setup.stays_away && !is_exposed && !self.is_calm
    }

    /// The round that a side is promised just before a block.
    fn attend(&mut self, role: Role, chain: Chain) {
        let party = self.party(role);
        party.stuck_at = [None; 2];
        let is_promised =
            party.forgot_secret() || self.is_calm || self.setup.weather != Weather::Rough;
        let reads_both = is_promised || self.is_lucky();
        self.work(
            role,
            chain,
            if reads_both { OtherChain::Read } else { OtherChain::Missing },
            false,
        );

        // The user voids a second lock that was lost with the wallet's file, and outbids it.
        let is_due = chain == role.pays_on() && chain == self.setup.terms.offer.second_chain();
        if let Some(index) = self.party(role).lost_payment.filter(|_| is_due) {
            let (size, rate) = (size(chain, Kind::Revoke), self.estimate(chain));
            let output = &mut self.outputs(chain)[index];
            let paid = output.required(MINERS, Kind::Revoke, size).max(rate * size);
            output.submit(MINERS, Kind::Revoke, Fee { paid, size });
        }
    }

    /// Lets the next block take a transaction of this kind, or its rival.
    fn include(&mut self, chain: Chain, index: usize, kind: Kind, is_fair: bool) {
        let ledger = self.ledger(chain);
        let (output, height) = (&ledger.outputs[index], ledger.height());
        if !output.is_undecided(kind) {
            return;
        }
        let is_released = output.is_released && self.setup.takes_releases(chain);
        let may_refund = is_released || self.has_timed_out(chain, height);
        let valid =
            [kind, kind.rival()].into_iter().filter(|&kind| kind != Kind::Refund || may_refund);
        let pays = |kind: &Kind| {
            output.tx(*kind).pools[MINERS]
                .is_some_and(|fee| fee.paid >= ledger.going_rate * fee.size)
        };
        let paying = valid.clone().find(pays).filter(|_| is_fair || self.is_lucky());
        // In the end the hostile side only races, so that the schedule shows how its moves turn out.
        let mut rivals = valid.filter(|&kind| Some(kind) != paying);
        let may_push = !self.is_calm || paying.is_some();
        let pushed =
            rivals.find(|&kind| may_push && self.pushes(chain, index, kind, paying.is_some()));
        if let Some(kind) = pushed.or(paying) {
            self.outputs(chain)[index].mine(kind, height + 1);
        }
    }
}
