//! One round of an honest side's worker: read its nodes, step and save, and only then act.

use bitcoin::FeeRate;

use super::bids::LIMITS;
use super::ledger::{Output, Payer};
use super::party::Party;
use super::world::World;
use crate::machine::{Action, Depth, Funding, Leg, LockOutput, Observation, Path};
use crate::model::guard::Guard;
use crate::model::{CLAIM, Kind, lock_id};
use crate::terms::{Chain, Role};

/// What a worker knows of the chain that is not its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OtherChain {
    Read,
    Missing,
    Late,
    /// It has the reading of the step before, however long ago that was.
    OutOfDate,
}

impl World {
    pub fn work(&mut self, role: Role, chain: Chain, other: OtherChain, dies_after_saving: bool) {
        let Some(party) = &self.parties[role as usize] else { return };
        let mut legs = [None, None];
        legs[chain as usize] = Some(self.read(party, chain));
        legs[chain.other() as usize] = match other {
            OtherChain::Read => Some(self.read(party, chain.other())),
            OtherChain::Missing | OtherChain::Late => None,
            OtherChain::OutOfDate => party.last_read[chain.other() as usize].clone(),
        };
        let [pulsar, bitcoin] = legs;
        let mut seen = Observation {
            height: self.height_seen(party, Chain::Bitcoin),
            bitcoin: bitcoin.map(|leg| party.record.marked(leg, Chain::Bitcoin)),
            pulsar: pulsar.map(|leg| party.record.marked(leg, Chain::Pulsar)),
            is_late: other == OtherChain::Late,
        };
        let (can_save, without) = (self.can_save(), self.setup.without);
        let party = self.party(role);
        let held_secret = party.record.swap.holds_secret();
        let mut actions = party.step(&mut seen, can_save, without);
        let swap = &party.record.swap;
        actions.retain(|&action| swap.chain_of(action) == chain);
        if held_secret && swap.revealed && !self.is_secret_out {
            let locks = seen.leg(role.pays_on()).map_or(&[][..], |leg| &leg.locks);
            for (index, output) in self.outputs(role.pays_on()).iter_mut().enumerate() {
                output.was_seen = locks.iter().any(|lock| lock.id == lock_id(index));
            }
        }

        // The wallet saves a payment as it signs it, and a further round sends it.
        let signs = actions.contains(&Action::SignFunding) && can_save;
        if signs {
            self.sign_funding(role);
        }
        if dies_after_saving {
            return self.party(role).restart();
        }
        for action in actions {
            self.perform(role, &seen, action);
        }
        self.party(role).last_read = [seen.pulsar, seen.bitcoin];
        if signs {
            self.work(role, chain, other, false);
        }
    }

    /// The tip of a side's node. The Pulsar node takes no block whose reference Core lacks.
    pub fn height_seen(&self, party: &Party, chain: Chain) -> u32 {
        let ledger = self.ledger(chain);
        let reach = match party.stuck_at[Chain::Bitcoin as usize] {
            Some(core) if chain == Chain::Pulsar => ledger.height_referencing(core),
            _ => ledger.height(),
        };
        party.stuck_at[chain as usize].map_or(reach, |stuck| stuck.min(reach))
    }

    fn read(&self, party: &Party, chain: Chain) -> Leg {
        let (swap, ledger) = (&party.record.swap, self.ledger(chain));
        let (role, height) = (swap.role, self.height_seen(party, chain));
        let tip = self.height_seen(party, Chain::Bitcoin);
        let counts_all = self.setup.without == Some(Guard::References);
        let settled = if counts_all { height } else { self.settled(role, chain, tip).min(height) };
        let depth = |output: &Output, kind| match output.tx(kind).block {
            Some(at) if at <= height => Some(Depth::Blocks((settled + 1).saturating_sub(at))),
            _ => output.tx(kind).pools[role as usize].map(|_| Depth::Mempool),
        };
        let paid_at = |at: u32| match chain {
            Chain::Bitcoin => at,
            Chain::Pulsar => ledger.blocks[at as usize - 1].reference,
        };

        let (mut locks, mut funding) = (Vec::new(), None);
        for (index, output) in ledger.outputs.iter().enumerate() {
            let created = depth(output, Kind::Lock);
            let is_own = chain == role.pays_on() && party.payment == Some(index);
            if is_own {
                funding = Some(match (created, depth(output, Kind::Revoke)) {
                    (Some(Depth::Blocks(_)), _) => Funding::Mined,
                    (_, Some(Depth::Blocks(depth))) => Funding::Displaced(depth),
                    (None, _) if chain == Chain::Pulsar => Funding::Unsent,
                    _ => Funding::Pending,
                });
            }
            let spend = match (depth(output, Kind::Claim), depth(output, Kind::Refund)) {
                (claimed, Some(refunded)) if claimed < Some(refunded) => {
                    Some((Path::Refund, refunded))
                }
                (claimed, _) => claimed.map(|depth| (CLAIM, depth)),
            };
            // Core's mempool is asked only for spends.
            let shows_unmined = chain == Chain::Pulsar || (is_own && spend.is_some());
            if let Some(created) = created.filter(|depth| depth.is_mined() || shows_unmined) {
                let paid_at =
                    output.tx(Kind::Lock).block.filter(|_| created.is_mined()).map(paid_at);
                let lock = LockOutput::new(lock_id(index), output.amount, created);
                locks.push(LockOutput { spend, paid_at, ..lock });
            }
        }
        // The chain lists its locks oldest first.
        locks.sort_by_key(|lock| {
            ledger.outputs[lock.id.index as usize].tx(Kind::Lock).block.unwrap_or(u32::MAX)
        });

        let is_in_step = height == ledger.height() && tip == self.tip();
        let estimate = FeeRate::from_sat_per_kwu(250 * self.estimate(chain));
        Leg {
            locks,
            funding,
            refundable: self.has_timed_out(chain, height),
            takes_releases: self.setup.takes_releases(chain),
            next_at: if chain == Chain::Bitcoin {
                height + 1
            } else if height > 0 {
                paid_at(height)
            } else {
                0
            },
            current: is_in_step && !(chain == Chain::Pulsar && self.is_stall_noticed()),
            fees_too_high: chain == Chain::Bitcoin
                && swap.holds_secret()
                && !LIMITS.can_afford_spend(estimate, swap.terms.offer.sats),
            ..Leg::default()
        }
    }

    fn is_stall_noticed(&self) -> bool {
        self.is_stalled() && self.tip() > self.setup.stall.start + 2
    }

    fn sign_funding(&mut self, role: Role) {
        let chain = role.pays_on();
        let output = Output::new(Payer::Bridge, self.setup.terms.offer.amount(chain));
        let outputs = self.outputs(chain);
        let (index, has_paid) = (outputs.len(), outputs.iter().any(|o| o.payer == Payer::Bridge));
        outputs.push(output);
        self.forbid(has_paid, "funds twice");
        let party = self.party(role);
        party.payment = Some(index);
        party.paid_against = party.record.swap.traded.map(|lock| lock.index as usize);
        self.has_committed = true;
        self.check_traded_lock(role);
    }

    fn perform(&mut self, role: Role, seen: &Observation, action: Action) {
        let (ours, theirs) = (role.pays_on(), role.pays_on().other());
        let output = |chain, lock: usize| seen.leg(chain).unwrap().locks[lock].id.index as usize;
        let (can_save, payment) = (self.can_save(), self.party(role).payment);
        match action {
            // The schedule ends before a swap may be forgotten.
            Action::SignFunding | Action::Archive => {}
            Action::DropFunding => self.party(role).payment = payment.filter(|_| !can_save),
            Action::SendFunding => self.send(role, ours, payment.unwrap(), Kind::Lock),
            Action::Revoke => self.send(role, ours, payment.unwrap(), Kind::Revoke),
            Action::Refund(lock) => self.send(role, ours, output(ours, lock), Kind::Refund),
            Action::Claim(lock) => {
                self.has_committed |= !std::mem::replace(&mut self.is_secret_out, true);
                self.send(role, theirs, output(theirs, lock), Kind::Claim);
            }
            Action::Release(lock) => {
                let index = output(theirs, lock);
                let output = &mut self.outputs(theirs)[index];
                output.is_released = true;
                let (amount, party) = (output.amount, self.party(role));
                party.add_release(index, amount);
                party.save(can_save);
                let (has_secret, is_recovered) =
                    (party.record.swap.is_initiator(), party.is_recovered);
                self.forbid(has_secret, "releases though it holds the secret");
                self.forbid(is_recovered, "releases after a rescue");
                self.check_traded_lock(role);
            }
        }
    }

    fn check_traded_lock(&mut self, role: Role) {
        let traded = self.party(role).paid_against;
        let theirs = &self.ledger(role.pays_on().other()).outputs;
        let is_released = traded.is_some_and(|index| theirs[index].is_released);
        self.forbid(is_released, "both releases a lock and pays against it");
    }
}
