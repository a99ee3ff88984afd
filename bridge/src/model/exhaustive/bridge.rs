//! An honest side in an exhaustive check: it reads, steps the real machine, saves and sends.

use super::instance::{Instance, PAY_BY, Payment, SAFETY};
use super::world::{Output, Party, Phase, Stage, Tx, World};
use crate::machine::{
    Action, Approval, Depth, Funding, Leg, LockOutput, Observation, Path, Reason, recovery,
};
use crate::model::guard::{self, Guard};
use crate::model::{CLAIM, Kind, lock_id};
use crate::terms::tests::NONCE;
use crate::terms::{Chain, Role, Terms};

/// What a worker's readings show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    /// Both chains, with empty mempools.
    Blocks,
    /// Both chains, with every lock and claim that could be in a mempool.
    Mempools,
    /// Only the blocks of its own chain.
    OneChain,
    /// Only the deep blocks of both, and a height that is a margin too low.
    Lagging,
}

/// Whether a step is saved. If not, the bridge is restarted after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    Works,
    Full,
    /// It is full, and a call-off has just come in.
    FullAtCallOff,
}

impl World {
    /// One round of the worker of `role` on `chain`. Returns what it has sent.
    pub fn work(
        &mut self,
        instance: &Instance,
        (role, chain): (Role, Chain),
        sight: Sight,
        disk: Disk,
    ) -> Vec<Tx> {
        let Some(party) = &self.parties[role as usize] else { return Vec::new() };
        let read = |leg| {
            (sight != Sight::OneChain || leg == chain)
                .then(|| self.read(instance, party, leg, sight))
        };
        let (bitcoin, pulsar) = (read(Chain::Bitcoin), read(Chain::Pulsar));
        let mut seen =
            Observation { height: self.height_in(sight), bitcoin, pulsar, is_late: false };
        let mut swap = party.swap.clone();
        if disk == Disk::FullAtCallOff && swap.owes_answer() {
            swap.cancel(Reason::OtherSide).unwrap();
        }

        instance.without.inspect(|guard| guard.before_step(&mut swap, &mut seen));
        let mut actions = swap.step(&seen);
        instance.without.inspect(|guard| guard.after_step(&swap, &seen, &mut actions));
        let is_saved = disk == Disk::Works || swap == party.swap;
        if !is_saved {
            guard::after_failed_save(instance.without, &mut swap, &party.swap, &mut actions);
        }
        actions.retain(|&action| swap.chain_of(action) == chain);
        if swap.revealed && !party.swap.revealed && !self.is_secret_out && swap.is_initiator() {
            self.forfeit_unseen_payments(instance, &seen);
        }
        if is_saved {
            // To refuse is to cancel, which is an event of its own.
            if matches!(swap.approval, Approval::Due { .. }) {
                swap.approval = Approval::Given;
            }
            // No rule reads the reason, so it need not tell states apart.
            swap.reason = None;
            self.party(role).swap = swap;
        }
        let perform = |action| self.perform(instance, role, &seen, action, disk);
        actions.into_iter().filter_map(perform).collect()
    }

    /// Loses the record of `role`, and takes the swap up again with these terms. `None` if the
    /// secret was out and no block or mempool shows it any more, which is assumed not to happen.
    pub fn rescue(
        &mut self,
        instance: &Instance,
        role: Role,
        terms: Terms,
        keeps_payment: bool,
    ) -> Option<()> {
        let is_secret_out = self.is_secret_out;
        let party = self.party(role);
        let was_out = party.swap.learned.is_some() || (party.swap.is_initiator() && is_secret_out);
        party.swap = recovery::recovered(terms, role, SAFETY, Some(NONCE));
        (party.payment, party.is_recovered) = (party.payment.filter(|_| keeps_payment), true);
        for output in self.outputs.iter_mut().flatten().flatten() {
            output.release_is_held[role as usize] = false;
        }
        let sight = if was_out { Sight::Mempools } else { Sight::Blocks };
        self.work(instance, (role, role.pays_on().other()), sight, Disk::Works);
        (!was_out || self.party(role).swap.learned.is_some()).then_some(())
    }

    /// The terms that a participant's search of the chains finds, if they are not the agreed ones.
    /// It takes up the largest first lock that is there to claim.
    pub fn inferred_terms(&self, instance: &Instance) -> Option<Terms> {
        let (mut terms, first) = (instance.terms, instance.terms.offer.first_chain());
        let is_there = |lock: &&Output| {
            let is_open = !lock.is_mined(Kind::Claim) && !lock.is_mined(Kind::Refund);
            lock.payment == Payment::Larger && lock.stage(Kind::Lock) == Stage::Deep && is_open
        };
        let amount = instance.amount(first, self.on(first).find(is_there)?.payment);
        *if first == Chain::Bitcoin { &mut terms.offer.sats } else { &mut terms.offer.atoms } =
            amount;
        Some(terms)
    }

    fn height_in(&self, sight: Sight) -> u32 {
        self.height.saturating_sub(if sight == Sight::Lagging { SAFETY.margin } else { 0 })
    }

    fn read(&self, instance: &Instance, party: &Party, chain: Chain, sight: Sight) -> Leg {
        let (role, height) = (party.swap.role, self.height_in(sight));
        let depth = |stage, index: usize| match stage {
            // The first payment is the older.
            Stage::Deep => Some(Depth::Blocks(SAFETY.depth(chain) + 1 - index as u32)),
            Stage::Shallow if sight != Sight::Lagging => Some(Depth::Blocks(1)),
            Stage::Sent if sight == Sight::Mempools => Some(Depth::Mempool),
            _ => None,
        };
        let (mut locks, mut funding) = (Vec::new(), None);
        for (index, output) in self.outputs[chain as usize].iter().enumerate() {
            let Some(output) = output else { break };
            let (created, revoked) =
                (depth(output.stage(Kind::Lock), index), depth(output.stage(Kind::Revoke), index));
            if chain == role.pays_on() && party.payment == Some(index as u8) {
                funding = Some(match (created, revoked) {
                    (Some(Depth::Blocks(_)), _) => Funding::Mined,
                    (_, Some(Depth::Blocks(depth))) => Funding::Displaced(depth),
                    (None, _) if chain == Chain::Pulsar => Funding::Unsent,
                    _ => Funding::Pending,
                });
            }
            let is_refused =
                output.payment == Payment::Forged && instance.without != Some(Guard::Conditions);
            // On Bitcoin, locks are looked for only in blocks.
            let created = created.filter(|depth| depth.is_mined() || chain == Chain::Pulsar);
            let Some(created) = created.filter(|_| !is_refused && !output.is_mined(Kind::Revoke))
            else {
                continue;
            };
            let is_hostile = self.is_hostile(instance, chain, Kind::Claim);
            let claim =
                output.stage(Kind::Claim).max(if is_hostile { Stage::Sent } else { Stage::Unsent });
            let spend = match (depth(claim, index), depth(output.stage(Kind::Refund), index)) {
                (claimed, Some(refunded)) if claimed < Some(refunded) => {
                    Some((Path::Refund, refunded))
                }
                (claimed, _) => claimed.map(|depth| (CLAIM, depth)),
            };
            locks.push(LockOutput {
                spend,
                paid_at: created.is_mined().then_some(PAY_BY + u32::from(output.is_late)),
                released: output.release_is_held[role as usize],
                ..LockOutput::new(lock_id(index), instance.amount(chain, output.payment), created)
            });
        }
        let refundable = match chain {
            Chain::Bitcoin => height >= instance.terms.offer.bitcoin_refund_height,
            Chain::Pulsar => self.pulsar != Phase::Open && sight != Sight::Lagging,
        };
        Leg {
            locks,
            funding,
            refundable,
            takes_releases: true,
            next_at: height + 1,
            current: sight != Sight::Lagging,
            ..Leg::default()
        }
    }

    /// Nothing can save a payment that reaches a block only after the secret is out.
    fn forfeit_unseen_payments(&mut self, instance: &Instance, seen: &Observation) {
        for index in 0..instance.outside.len() {
            let mut locks = seen.bitcoin.iter().flat_map(|leg| &leg.locks);
            self.output(Chain::Bitcoin, index).is_forfeit = locks.all(|l| l.id != lock_id(index));
        }
    }

    fn perform(
        &mut self,
        instance: &Instance,
        role: Role,
        seen: &Observation,
        action: Action,
        disk: Disk,
    ) -> Option<Tx> {
        let (ours, theirs) = (role.pays_on(), role.pays_on().other());
        let output = |chain, lock: usize| seen.leg(chain).unwrap().locks[lock].id.index as usize;
        let payment = self.party(role).payment.map(usize::from);
        let tx = match action {
            Action::SignFunding => {
                let free = self.outputs[ours as usize].iter().position(Option::is_none)?;
                self.outputs[ours as usize][free] =
                    Some(Output::new(Payment::Exact, Stage::Unsent));
                self.party(role).payment = Some(free as u8);
                self.check_releases(instance, role);
                return None;
            }
            Action::Release(lock) => {
                let output = self.output(theirs, output(theirs, lock));
                output.is_released = true;
                output.release_is_held[role as usize] |= disk == Disk::Works;
                let party = self.party(role);
                let is_barred = party.is_recovered || party.swap.is_initiator();
                self.has_wrong_release |= is_barred;
                self.check_releases(instance, role);
                return None;
            }
            Action::DropFunding => {
                self.party(role).payment = None;
                return None;
            }
            // The horizon comes before a swap may be forgotten.
            Action::Archive => return None,
            Action::SendFunding => Tx(ours, payment?, Kind::Lock),
            Action::Revoke => Tx(ours, payment?, Kind::Revoke),
            Action::Refund(lock) => Tx(ours, output(ours, lock), Kind::Refund),
            Action::Claim(lock) => {
                self.is_secret_out = true;
                Tx(theirs, output(theirs, lock), Kind::Claim)
            }
        };
        self.send(tx);
        Some(tx)
    }

    pub fn send(&mut self, Tx(chain, index, kind): Tx) {
        let output = self.output(chain, index);
        if output.stage(kind.rival()) != Stage::Deep {
            output.stages[kind as usize] = output.stage(kind).max(Stage::Sent);
        }
    }

    /// A participant that has signed a payment must have a lock left that it has not released.
    fn check_releases(&mut self, instance: &Instance, role: Role) {
        let first = instance.terms.offer.first_chain();
        let has_paid = role.pays_on() != first && self.on(first.other()).next().is_some();
        let is_kept = |lock: &Output| lock.is_mined(Kind::Lock) && !lock.is_released;
        self.has_wrong_release |= has_paid && !self.on(first).any(is_kept);
    }
}
