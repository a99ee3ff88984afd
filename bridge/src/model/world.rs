//! One schedule: the real state machine against hostile timing and a hostile counterparty.
//!
//! The schedule keeps only the promises that docs/swaps.md lists as assumptions:
//! - No reorg undoes a block that had the required depth.
//! - Among any `margin` Bitcoin blocks in a row one is *fair*: honest parties run just before it,
//!   and it holds what they send unless the other side gets a valid rival in first.
//! - So is one among any `grace` Pulsar blocks in a row that have reached the refund height.
//! - A party that has lost the secret, by a restart on a full disk, can read both chains then.
//!
//! Otherwise parties are down, disks full, readings missing or out of date, fees too high, blocks
//! empty and Pulsar stalled at will.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::chains::{Chain, Conditions, Output, Place, mined};
use super::party::{DisabledCheck, Party, SAFETY};
use crate::keys::Secret;
use crate::machine::{Action, Leg, Observation, Path, Swap};
use crate::terms::{Role, Terms};

const CLAIM: Path = Path::Claim(Secret([0; 32]));
pub const ROLES: [Role; 2] = [Role::Seller, Role::Buyer];

/// What one worker knows of the chain that is not its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OtherChain {
    Read,
    Missing,
    Late,
    /// It has the reading of the step before, however long ago that was.
    OutOfDate,
}

#[derive(Debug)]
pub struct World {
    rng: ChaCha8Rng,
    disabled: Option<DisabledCheck>,
    pub terms: Terms,
    /// By role. `None` is the adversary.
    pub parties: [Option<Party>; 2],
    /// By the role that pays: Pulsar, then Bitcoin.
    pub chains: [Chain; 2],
    /// Someone has sent a claim, so the adversary knows the secret.
    leaked: bool,
    /// An honest party has just funded or revealed for the first time.
    committed: bool,
    /// Out of 16: how often an honest party runs, and a block takes a transaction, unforced.
    luck: u32,
    /// Pulsar makes no block while Bitcoin is within this range.
    stall: (u32, u32),
    /// No honest party can save while Bitcoin is within this range.
    full_disk: (u32, u32),
    /// Set for the last blocks, in which everything settles.
    calm: bool,
    /// The Bitcoin heights at which the adversary locks, and from which it claims.
    timing: (u32, u32),
}

impl World {
    /// `None` if an honest party refuses the terms.
    pub fn new(seed: u64, mut terms: Terms, disabled: Option<DisabledCheck>) -> Option<Self> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let adversary = [None, Some(Role::Seller), Some(Role::Buyer)][rng.gen_range(0..3)];
        let offer = &mut terms.offer;
        match rng.gen_range(0..24) {
            0 if adversary.is_some() => offer.grace = rng.gen_range(0..=SAFETY.pulsar_depth),
            1 if adversary.is_some() => offer.bitcoin_refund_height = rng.gen_range(1..26),
            2 if adversary.is_some() => offer.pulsar_refund_height = rng.gen_range(1..26),
            _ => {}
        }
        if disabled != Some(DisabledCheck::Offer) {
            SAFETY.check(offer, 0).ok()?;
        }
        let end = offer.pulsar_refund_height + 4;
        let stall_start = rng.gen_range(0..2 * end);
        let mut full_from = rng.gen_range(0..3 * end);
        let mut locks_at = rng.gen_range(0..4) * rng.gen_range(0..5);
        // The worst time for a disk to fill up is when the secret is revealed at the last moment.
        if rng.gen_ratio(1, 12) {
            locks_at = SAFETY.bitcoin_timeout - SAFETY.margin - SAFETY.bitcoin_depth - 1;
            full_from = locks_at;
        }
        let party = |role| Party::new(Swap::new(terms, role, SAFETY));
        Some(Self {
            parties: ROLES.map(|role| (adversary != Some(role)).then(|| party(role))),
            luck: [0, 4, 12, 16][rng.gen_range(0..4)],
            stall: (stall_start, stall_start + rng.gen_range(0..end)),
            full_disk: (full_from, full_from + rng.gen_range(0..end)),
            calm: false,
            timing: (locks_at, rng.gen_range(0..end + 4)),
            chains: Default::default(),
            leaked: false,
            committed: false,
            rng,
            disabled,
            terms,
        })
    }

    /// Runs hostile rounds until both time-outs are past, then calm ones until all has settled.
    pub fn run(&mut self) {
        let offer = self.terms.offer;
        while self.tip() < offer.pulsar_refund_height.max(offer.bitcoin_refund_height) + 2 {
            self.round();
        }
        self.stall = (0, 0);
        for _ in 0..offer.grace + 2 {
            self.round();
        }
        (self.luck, self.full_disk, self.calm) = (16, (0, 0), true);
        for _ in 0..offer.grace + 2 * (SAFETY.pulsar_depth + SAFETY.bitcoin_depth) {
            self.block(Role::Buyer, true);
            self.block(Role::Seller, true);
        }
    }

    fn round(&mut self) {
        self.deviate();
        self.pulsar_blocks();
        for role in ROLES {
            if self.lucky() {
                let first = ROLES[self.rng.gen_range(0..2)];
                for payer in [first, first.opposite()] {
                    let other = match self.rng.gen_range(0..16) {
                        0 => continue,
                        1 => OtherChain::Missing,
                        2 => OtherChain::Late,
                        3 | 4 => OtherChain::OutOfDate,
                        _ => OtherChain::Read,
                    };
                    let killed_after_saving = self.rng.gen_ratio(1, 8);
                    self.work(role, payer, other, killed_after_saving);
                }
            }
            // A full disk tends to bring down the whole computer, and its mempools with it.
            if !self.can_save() && self.rng.gen_ratio(1, 2) {
                self.kill(role);
                self.evict();
            }
        }
        // The worst moment for a reorg is just after a party has committed itself.
        let odds = if std::mem::take(&mut self.committed) { 12 } else { 64 };
        match self.rng.gen_range(0..odds) {
            0..=3 => self.reorg(Role::Buyer),
            4..=7 => self.reorg(Role::Seller),
            8..=9 => self.evict(),
            20 => self.cancel(),
            _ => {}
        }
        self.pulsar_blocks();
        self.block(Role::Buyer, false);
    }

    fn pulsar_blocks(&mut self) {
        for _ in 0..[0, 0, 1, 2][self.rng.gen_range(0..4)] {
            self.block(Role::Seller, false);
        }
    }

    fn lucky(&mut self) -> bool {
        self.rng.gen_ratio(self.luck, 16)
    }

    fn tip(&self) -> u32 {
        self.chains[Role::Buyer as usize].height()
    }

    pub fn amount(&self, payer: Role) -> u64 {
        if payer == Role::Seller { self.terms.offer.atoms } else { self.terms.offer.sats }
    }

    /// The height up to which blocks count towards depth.
    fn settled(&self, payer: Role) -> u32 {
        let blocks = &self.chains[payer as usize].blocks;
        let newest = (self.tip() + 1).saturating_sub(SAFETY.bitcoin_depth);
        match payer {
            Role::Seller => blocks.partition_point(|block| block.0 <= newest) as u32,
            Role::Buyer => self.tip(),
        }
    }

    fn can_save(&self) -> bool {
        !(self.full_disk.0..self.full_disk.1).contains(&self.tip())
    }

    fn kill(&mut self, role: Role) {
        if let Some(party) = &mut self.parties[role as usize] {
            party.restart();
        }
    }

    /// The leg that `payer` locks as `role` reads it, and the index in `outputs` of each lock.
    fn read(&self, role: Role, party: &Party, payer: Role) -> (Leg, Vec<usize>) {
        let is_disabled = |check| self.disabled == Some(check);
        let (chain, agreed) = (&self.chains[payer as usize], self.agreed(payer));
        let settled = if is_disabled(DisabledCheck::References) {
            chain.height()
        } else {
            self.settled(payer)
        };
        let funding = party.funding.filter(|_| payer == role && !party.released);
        let accept = |conditions| conditions == agreed || is_disabled(DisabledCheck::Conditions);
        let (leg, indices) = chain.observe(settled, funding, CLAIM, accept);
        (Leg { refundable: chain.refundable(agreed, self.tip()), ..leg }, indices)
    }

    /// One round of the worker of `role` on the chain that `payer` locks: observe, decide, save, send.
    fn work(&mut self, role: Role, payer: Role, other: OtherChain, killed_after_saving: bool) {
        let (ours, chain, other_chain) = (role as usize, payer as usize, payer.opposite() as usize);
        let Some(party) = &self.parties[ours] else { return };
        let (mut leg, indices) = self.read(role, party, payer);
        let mut legs = [None, None];
        legs[other_chain] = match other {
            OtherChain::Read => Some(self.read(role, party, payer.opposite()).0),
            OtherChain::Missing | OtherChain::Late => None,
            OtherChain::OutOfDate => party.last_read[other_chain].clone(),
        };
        leg.fees_too_high = payer == Role::Buyer && !self.calm && self.rng.gen_ratio(1, 16);
        legs[chain] = Some(leg);
        let (height, can_save) = (self.tip(), self.can_save());
        let Some(party) = &mut self.parties[ours] else { return };
        let [pulsar, bitcoin] = legs;
        let seen = Observation { height, bitcoin, pulsar, is_late: other == OtherChain::Late };
        let mut actions = party.step(seen, can_save, self.disabled);
        actions.retain(|&action| party.swap.chain_of(action) == payer.pays_on());

        let funding = party.funding;
        if actions.contains(&Action::SignFunding) && can_save {
            self.sign_funding(role);
            if !killed_after_saving {
                return self.work(role, payer, other, false);
            }
        }
        if killed_after_saving {
            return self.kill(role);
        }
        for action in actions {
            let outputs = &mut self.chains[chain].outputs;
            let place = match action {
                // The schedule ends before a swap may be forgotten.
                Action::SignFunding | Action::Archive => continue,
                Action::ReleaseFunding => {
                    self.parties[ours].as_mut().unwrap().released |= can_save;
                    continue;
                }
                Action::SendFunding => &mut outputs[funding.unwrap()].place,
                Action::Revoke => outputs[funding.unwrap()].rival.insert(Place::Hidden),
                Action::Refund(lock) => outputs[indices[lock]].refund.insert(Place::Hidden),
                Action::Claim(lock) => {
                    self.committed |= !std::mem::replace(&mut self.leaked, true);
                    outputs[indices[lock]].claim.insert(Place::Hidden)
                }
            };
            *place = Place::Mempool;
        }
    }

    fn agreed(&self, payer: Role) -> Conditions {
        Conditions::agreed(&self.terms, payer)
    }

    fn sign_funding(&mut self, role: Role) {
        let output = Output::new(self.agreed(role), self.amount(role));
        let outputs = &mut self.chains[role as usize].outputs;
        let party = self.parties[role as usize].as_mut().unwrap();
        assert_eq!(party.funding.replace(outputs.len()), None, "the {role:?} funds twice");
        outputs.push(output);
        self.committed = true;
    }

    /// The adversary locks rightly or wrongly, once, twice or never, and grabs what it can.
    fn deviate(&mut self) {
        let Some(role) = ROLES.into_iter().find(|&role| self.parties[role as usize].is_none())
        else {
            return;
        };
        if self.tip() == self.timing.0 || self.rng.gen_ratio(1, 48) {
            // Now and then it pays into the honest party's script too.
            let payer = if self.rng.gen_ratio(1, 12) { role.opposite() } else { role };
            let mut output = Output::new(self.agreed(payer), self.amount(payer));
            match self.rng.gen_range(0..14) {
                0 => output.amount -= 1,
                1 => output.amount += 1,
                2 if payer == role => output.conditions.lineage = 1,
                3 if payer == role => output.conditions.refund_height = self.rng.gen_range(0..12),
                4 if payer == role => output.conditions.grace = 0,
                _ => {}
            }
            output.place = Place::Mempool;
            output.rival = self.rng.gen_ratio(1, 2).then_some(Place::Hidden);
            self.chains[payer as usize].outputs.push(output);
        }
        // Its spends stay hidden until a block takes them, and only then must they be valid.
        for output in &mut self.chains[role as usize].outputs {
            output.refund.get_or_insert(Place::Hidden);
        }
        if (role == Role::Seller || self.leaked) && self.tip() >= self.timing.1 {
            for output in &mut self.chains[role.opposite() as usize].outputs {
                output.claim.get_or_insert(Place::Hidden);
            }
        }
    }

    fn block(&mut self, payer: Role, calm: bool) {
        let (tip, chain) = (self.tip(), &self.chains[payer as usize]);
        let offer = &self.terms.offer;
        let fair = match payer {
            Role::Seller if (self.stall.0..self.stall.1).contains(&tip) => return,
            Role::Seller => {
                let window = offer.grace.max(SAFETY.pulsar_depth) as usize;
                let late = chain.blocks.iter().rev().take(window - 1);
                let unfair =
                    late.take_while(|(at, fair)| !fair && *at >= offer.pulsar_refund_height);
                tip >= offer.pulsar_refund_height && unfair.count() == window - 1
            }
            Role::Buyer => chain.owes_fair_block(SAFETY.margin),
        } || calm;
        if fair {
            for role in ROLES {
                let forgot = self.parties[role as usize].as_ref().is_some_and(Party::forgot_secret);
                let is_reachable = calm || forgot || self.lucky();
                let other = if is_reachable { OtherChain::Read } else { OtherChain::Missing };
                self.work(role, payer, other, false);
            }
        }
        for index in 0..self.chains[payer as usize].outputs.len() {
            self.include(payer, index, fair);
        }
        let late = fair && (payer == Role::Buyer || tip >= self.terms.offer.pulsar_refund_height);
        self.chains[payer as usize].blocks.push((tip, late));
        for (payer, depth) in ROLES.into_iter().zip([SAFETY.pulsar_depth, SAFETY.bitcoin_depth]) {
            let buried = (self.settled(payer) + 1).saturating_sub(depth);
            let floor = &mut self.chains[payer as usize].floor;
            *floor = buried.max(*floor);
        }
    }

    /// Lets the next block take an output, or its rival, and one of its spends.
    fn include(&mut self, payer: Role, index: usize, fair: bool) {
        let chain = &self.chains[payer as usize];
        let block = Place::Block(chain.height() + 1);
        let mut output = chain.outputs[index].clone();
        let refundable = chain.refundable(output.conditions, self.tip());
        // The adversary may keep a payment that fell out of the mempool until it suits.
        let withheld = output.place == Place::Hidden && self.tip() < self.timing.1;
        // It must come out in time for the schedule to show its refund.
        if self.calm && output.place == Place::Hidden {
            output.place = Place::Mempool;
        }
        let mut takes = |place| match place {
            Some(Place::Mempool) => fair || self.lucky(),
            Some(Place::Hidden) => self.rng.gen_ratio(1, 3),
            _ => false,
        };
        if !output.is_mined() && !mined(output.rival) {
            match (!withheld && takes(Some(output.place)), takes(output.rival)) {
                (_, true) => output.rival = Some(block),
                (true, _) => output.place = block,
                _ => {}
            }
        }
        if output.is_mined() && output.is_open() {
            let claim = output.conditions.lineage == 0 && takes(output.claim);
            let refund = refundable && takes(output.refund);
            // In a race the dishonest side wins.
            if claim && (!refund || self.parties[payer.opposite() as usize].is_none()) {
                output.claim = Some(block);
            } else if refund {
                output.refund = Some(block);
            }
        }
        self.chains[payer as usize].outputs[index] = output;
    }

    /// Replaces blocks above the floor. Pulsar loses every block that references a replaced one.
    fn reorg(&mut self, payer: Role) {
        let chain = &self.chains[payer as usize];
        let (height, rng) = (chain.height(), &mut self.rng);
        let fork = rng.gen_range(chain.floor..=height);
        let mut fate = || if rng.gen_ratio(1, 2) { Place::Mempool } else { Place::Hidden };
        self.chains[payer as usize].truncate(fork, &mut fate);
        if payer == Role::Buyer {
            let pulsar = &mut self.chains[Role::Seller as usize];
            pulsar.truncate(pulsar.blocks.partition_point(|block| block.0 <= fork) as u32, fate);
        }
        for _ in fork..height {
            self.block(payer, false);
        }
    }

    fn evict(&mut self) {
        for Output { place, rival, claim, refund, .. } in
            self.chains.iter_mut().flat_map(|chain| &mut chain.outputs)
        {
            let places = [Some(place), rival.as_mut(), claim.as_mut(), refund.as_mut()];
            for place in places.into_iter().flatten().filter(|place| **place == Place::Mempool) {
                *place = Place::Hidden;
            }
        }
    }

    /// An honest user types `swap cancel`.
    fn cancel(&mut self) {
        let (index, can_save) = (self.rng.gen_range(0..2), self.can_save());
        if let Some(party) = self.parties[index].as_mut().filter(|_| can_save) {
            party.cancel();
        }
    }
}
