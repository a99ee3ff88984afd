//! The order of events in one schedule. Between the fair blocks, anything goes.

use super::ledger::{MINERS, Output, Payer};
use super::setup::Weather;
use super::worker::OtherChain;
use super::world::World;
use crate::machine::{Approval, Reason, Record, recovery};
use crate::model::Kind;
use crate::terms::{Chain, Role};

/// The Pulsar blocks for each of Bitcoin's while Pulsar makes steady progress.
const STEADY_BLOCKS: u32 = 4;
/// Enough for a grace, and then for a lock, a spend, the spend that it makes possible and a depth.
const CALM_ROUNDS: u32 = 12;

impl World {
    /// Runs hostile rounds until both time-outs are past, then calm ones until all has settled.
    pub fn run(&mut self) {
        let offer = self.setup.terms.offer;
        let end = offer.refund_height(offer.first_chain()) + self.dice.between(2, 6);
        while self.tip() < end && !self.is_done() {
            self.round();
        }
        self.is_calm = true;
        self.ledgers.iter_mut().for_each(|ledger| ledger.going_rate = 1);
        for _ in 0..CALM_ROUNDS {
            for chain in [Chain::Pulsar, Chain::Pulsar, Chain::Bitcoin] {
                self.block(chain);
            }
            if self.has_ended() {
                break;
            }
        }
    }

    /// Whether the swap has ended, and no payment is still to come.
    pub fn is_done(&self) -> bool {
        let payments = self.setup.outside.iter().flatten().map(|&(height, _)| height);
        let last = payments.chain(self.setup.hostile.map(|_| self.plan.locks_at)).max();
        last < Some(self.tip()) && self.has_ended()
    }

    /// All that happens from one Bitcoin block to the next.
    pub fn round(&mut self) {
        let (tip, weather) = (self.tip(), self.setup.weather);
        for (_, sats) in self.setup.outside.clone().into_iter().flatten().filter(|p| p.0 == tip) {
            self.pay(Chain::Bitcoin, Payer::Outside, sats);
        }
        self.deviate();
        if weather != Weather::Friendly {
            self.move_going_rates();
        }
        self.pulsar_blocks();
        for role in self.setup.honest() {
            self.decide(role);
            if self.is_lucky() {
                self.take_notice(role);
                self.run_workers(role);
            }
            if weather == Weather::Rough {
                self.befall(role);
            }
        }
        let odds = if std::mem::take(&mut self.has_committed) { 5 } else { 24 };
        match self.dice.below(odds) {
            _ if weather == Weather::Friendly => {}
            0 => self.reorg(Chain::Bitcoin),
            1 => self.reorg(Chain::Pulsar),
            2 => {
                let pool = self.dice.below(MINERS as u32 + 1) as usize;
                self.evict(pool);
            }
            _ => {}
        }
        self.pulsar_blocks();
        self.block(Chain::Bitcoin);
    }

    fn pulsar_blocks(&mut self) {
        let is_steady = self.is_pulsar_steady() || self.setup.weather == Weather::Friendly;
        for _ in 0..if is_steady { STEADY_BLOCKS / 2 } else { self.dice.pick(&[0, 1, 1, 2]) } {
            self.block(Chain::Pulsar);
        }
    }

    /// The rates drift, and now and then leap past any cap. They stay above that of a pin.
    fn move_going_rates(&mut self) {
        for ledger in &mut self.ledgers {
            ledger.going_rate = match self.dice.below(32) {
                0 => 1_500,
                1..=4 => ledger.going_rate * 2,
                5..=12 => ledger.going_rate / 2,
                _ => ledger.going_rate,
            }
            .clamp(3, 1_500);
        }
    }

    fn run_workers(&mut self, role: Role) {
        let first = self.dice.pick(&Chain::BOTH);
        for chain in [first, first.other()] {
            if self.is_lucky() {
                self.relay(chain, MINERS, role as usize);
            }
            let is_rough = self.setup.weather == Weather::Rough;
            let other = match self.dice.below(16) {
                0 if is_rough => continue,
                1 if is_rough => OtherChain::Missing,
                2 if is_rough => OtherChain::Late,
                3 | 4 if is_rough => OtherChain::OutOfDate,
                _ => OtherChain::Read,
            };
            let dies_after_saving = is_rough && self.dice.one_in(12);
            self.work(role, chain, other, dies_after_saving);
        }
    }

    /// The user cancels, and a maker fills or refuses. Each counts only if it can be saved.
    fn decide(&mut self, role: Role) {
        if !self.can_save() {
            return;
        }
        let (cancels, refuses) =
            (self.setup.cancel == Some((role, self.tip())), self.dice.one_in(8));
        let party = self.party(role);
        let swap = &mut party.record.swap;
        let is_due = matches!(swap.approval, Approval::Due { .. });
        if cancels || (is_due && refuses) {
            swap.cancel(if cancels { Reason::Cancelled } else { Reason::CannotFill }).ok();
        } else if is_due && !swap.abandoned {
            swap.approval = Approval::Given;
        }
        party.save(true);
    }

    /// Takes the releases and the call-off that an honest other side has for us.
    fn take_notice(&mut self, role: Role) {
        let Some(other) = &self.parties[role.opposite() as usize] else { return };
        let (releases, is_off) = (other.record.releases.clone(), other.record.swap.abandoned);
        let record = &mut self.party(role).record;
        if record.swap.is_initiator() {
            releases.into_iter().for_each(|release| record.add_release(release));
        }
        if is_off {
            record.accept_call_off();
        }
    }

    fn befall(&mut self, role: Role) {
        // A full disk tends to bring down the whole computer, and its mempools with it.
        if !self.can_save() && self.dice.one_in(2) {
            self.party(role).restart();
            self.evict(role as usize);
        }
        let chain = self.dice.pick(&Chain::BOTH);
        match self.dice.below(if self.has_committed { 8 } else { 24 }) {
            0 => {
                let height = self.ledger(chain).height();
                self.party(role).stuck_at[chain as usize].get_or_insert(height);
            }
            1 | 2 => self.party(role).back_up(),
            3 | 4 if self.setup.has_rescues && self.can_save() => self.rescue(role),
            5 | 6 => self.party(role).stuck_at[chain as usize] = None,
            _ => {}
        }
    }

    fn evict(&mut self, pool: usize) {
        self.ledgers.iter_mut().flat_map(|ledger| &mut ledger.outputs).for_each(|o| o.evict(pool));
    }

    /// Loses the database, and takes the swap up from a backup, an exported file or the words.
    fn rescue(&mut self, role: Role) {
        let (theirs, mut terms) = (role.pays_on().other(), self.setup.terms);
        let (ledger, is_initiator) = (self.ledger(theirs), role == terms.offer.flow.initiator());
        // A block or a mempool is assumed to show the secret still, if the lost record had it out.
        let shows_secret = |lock: &Output| {
            lock.is_mined(Kind::Claim) || lock.tx(Kind::Claim).pools[role as usize].is_some()
        };
        let is_shown = self.ledgers.iter().flat_map(|ledger| &ledger.outputs).any(shows_secret);
        let saw_secret = self.parties[role as usize].as_ref().is_some_and(|party| party.saw_secret);
        if (saw_secret || (is_initiator && self.is_secret_out)) && !is_shown {
            return;
        }
        // The search takes up the largest lock that is there to claim, and is repeated if a reorg
        // undoes that lock.
        let is_there = |lock: &&Output| {
            let is_deep = lock.tx(Kind::Lock).block.is_some_and(|at| at <= ledger.floor);
            is_deep && lock.is_undecided(Kind::Claim)
        };
        let is_completed = ledger.outputs.iter().any(|lock| lock.is_mined(Kind::Claim));
        let largest = ledger.outputs.iter().filter(is_there).map(|lock| lock.amount).max();
        let (safety, nonce) = (self.setup.safety[role as usize], self.setup.record(role).nonce);
        let recovered = |terms, nonce| {
            Record::new(recovery::recovered(terms, role, safety, nonce), nonce, 0, 0)
        };
        let record = match self.dice.below(3) {
            0 => self.party(role).restored(),
            1 => recovered(terms, nonce),
            _ => {
                let offer = &mut terms.offer;
                let amount =
                    if theirs == Chain::Bitcoin { &mut offer.sats } else { &mut offer.atoms };
                *amount = largest.filter(|_| !is_initiator && !is_completed).unwrap_or(*amount);
                Record { inferred: true, ..recovered(terms, None) }
            }
        };
        let keeps_payment = self.dice.one_in(2);
        self.party(role).take_up(record, keeps_payment);
        self.work(role, theirs, OtherChain::Read, false);
    }
}
