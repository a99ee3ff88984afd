//! The hostile side. It locks rightly or wrongly, once, twice or never, and grabs what it can.

use super::bids::size;
use super::ledger::{Fee, MINERS, Output, Payer};
use super::setup::Weather;
use super::world::World;
use crate::model::{Kind, ROLES};
use crate::terms::{Chain, Role};

/// A rival that no block is in a hurry to take, and that costs 200,000 sats to replace.
const BITCOIN_PIN: Fee = Fee { paid: 200_000, size: 100_000 };
/// On Pulsar a fee climbs only to 100 times the estimate, which is just above this.
const PULSAR_PIN: Fee = Fee { paid: 70_000, size: 35_000 };

impl World {
    pub fn deviate(&mut self) {
        let Some(role) = self.setup.hostile else { return };
        let (ours, theirs, tip) = (role.pays_on(), role.pays_on().other(), self.tip());
        if tip == self.plan.locks_at || self.dice.one_in(24) {
            // Now and then it pays into the honest side's lock too.
            let chain = if self.dice.one_in(12) { theirs } else { ours };
            let agreed = self.setup.terms.offer.amount(chain);
            let is_wrong = self.dice.one_in(if tip == self.plan.locks_at { 8 } else { 2 });
            let amount = if is_wrong { self.dice.pick(&[agreed - 1, agreed + 1]) } else { agreed };
            self.pay(chain, Payer::Hostile, amount);
        }
        // It shows a claim to the honest side's node alone.
        if self.has_secret(role) && self.dice.one_in(24) {
            let fee = Fee::at(self.dice.between(1, 30).into(), size(theirs, Kind::Claim));
            for output in self.outputs(theirs) {
                output.submit(role.opposite() as usize, Kind::Claim, fee);
            }
        }
        if self.dice.one_in(64) {
            self.party(role.opposite()).record.accept_call_off();
        }
        let is_worst_time = self.is_secret_out && self.dice.one_in(4);
        if ours == self.setup.terms.offer.second_chain()
            && (tip == self.plan.releases_at || is_worst_time)
        {
            let outputs = self.ledger(theirs).outputs.len();
            let index = self.dice.below(outputs as u32) as usize;
            if let Some(output) = self.outputs(theirs).get_mut(index) {
                output.is_released = true;
                let amount = output.amount;
                self.party(role.opposite()).add_release(index, amount);
            }
        }
    }

    /// Sends a payment that no bridge has signed to every mempool.
    pub fn pay(&mut self, chain: Chain, payer: Payer, amount: u64) {
        let fee = Fee::at(2 * self.estimate(chain), size(chain, Kind::Lock));
        let mut output = Output::new(payer, amount);
        for pool in 0..=MINERS {
            output.submit(pool, Kind::Lock, fee);
        }
        self.outputs(chain).push(output);
    }

    /// Gives the miners alone a large and cheap claim of each honest lock that they know of.
    pub fn pin(&mut self, chain: Chain) {
        if self.setup.weather == Weather::Pinned && chain == self.setup.terms.offer.second_chain() {
            let pin = if chain == Chain::Bitcoin { BITCOIN_PIN } else { PULSAR_PIN };
            for output in self.outputs(chain) {
                output.submit(MINERS, Kind::Claim, pin);
            }
        }
    }

    /// Whether the hostile side pays a miner to take this transaction, whatever the mempools hold.
    /// `is_last_chance` says that the block would take its rival.
    pub fn pushes(&mut self, chain: Chain, index: usize, kind: Kind, is_last_chance: bool) -> bool {
        let Some(role) = self.setup.hostile else { return false };
        let output = &self.ledger(chain).outputs[index];
        let (is_own_payment, was_sent) =
            (output.payer == Payer::Hostile, output.tx(kind).sent.is_some());
        let (is_own_leg, tip) = (ROLES[chain as usize] == role, self.tip());
        let own_locks = &self.ledger(role.pays_on()).outputs;
        let has_own_back = own_locks.iter().any(|lock| lock.is_mined(Kind::Refund));
        let is_time = self.plan.claims_at.map_or(has_own_back, |at| tip >= at)
            || (self.plan.races && is_last_chance);
        match kind {
            Kind::Claim if !is_own_leg => self.has_secret(role) && is_time && !self.dice.one_in(4),
            Kind::Refund if is_own_leg => {
                let is_paid = !self.ledger(chain.other()).outputs.is_empty();
                let has_timed_out = self.has_timed_out(chain, self.ledger(chain).height());
                (has_timed_out || is_paid || tip >= self.plan.releases_at) && !self.dice.one_in(4)
            }
            // It spends its lock's inputs again once the other side has relied on that lock.
            Kind::Revoke if is_own_payment => {
                let theirs = &self.ledger(chain.other()).outputs;
                let has_answered =
                    self.is_secret_out || chain == self.setup.terms.offer.first_chain();
                has_answered && !theirs.is_empty() && self.dice.one_in(2)
            }
            Kind::Lock if !is_own_payment => was_sent && is_time && self.dice.one_in(2),
            _ => was_sent && self.dice.one_in(16),
        }
    }

    fn has_secret(&self, role: Role) -> bool {
        self.is_secret_out || role == self.setup.terms.offer.flow.initiator()
    }
}
