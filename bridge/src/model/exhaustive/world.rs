//! One state of an exhaustive check, and what the chains allow in it.
//!
//! A transaction that was sent may be mined at any later time, or never, and the hostile side has
//! every transaction that it could sign. So mempools and fees need no state of their own.

use super::instance::{Instance, PAY_BY, Payment};
use crate::machine::Swap;
use crate::model::ending::Ending;
use crate::model::{Kind, ROLES};
use crate::terms::{Chain, Flow, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stage {
    Unsent,
    Sent,
    /// In a block that a reorg may undo.
    Shallow,
    Deep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Output {
    pub payment: Payment,
    /// By [`Kind`].
    pub stages: [Stage; 4],
    /// Its block is past the deadline of a pay-first swap.
    pub is_late: bool,
    /// A release of it has been signed.
    pub is_released: bool,
    /// By role: whether that side's record holds the release.
    pub release_is_held: [bool; 2],
    /// An outside wallet paid it, and the buyer had not seen it when it revealed the secret.
    pub is_forfeit: bool,
}

impl Output {
    pub fn new(payment: Payment, lock: Stage) -> Self {
        Self {
            payment,
            stages: [lock, Stage::Unsent, Stage::Unsent, Stage::Unsent],
            is_late: false,
            is_released: false,
            release_is_held: [false; 2],
            is_forfeit: false,
        }
    }

    pub fn stage(&self, kind: Kind) -> Stage {
        self.stages[kind as usize]
    }

    pub fn is_mined(&self, kind: Kind) -> bool {
        self.stage(kind) >= Stage::Shallow
    }

    /// Whether nothing more can happen to it.
    pub fn is_settled(&self) -> bool {
        self.stages[1..].contains(&Stage::Deep)
    }
}

/// One of the four transactions of one output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tx(pub Chain, pub usize, pub Kind);

/// An honest side's disk.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Party {
    pub swap: Swap,
    /// The output that its wallet's payment creates.
    pub payment: Option<u8>,
    pub is_recovered: bool,
}

/// How far Pulsar is with the time-out of its lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Phase {
    Open,
    /// The grace has passed, and the lock can be refunded.
    Expired,
    /// Since then a fair block has got its depth.
    Settled,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct World {
    /// The Bitcoin height, and the unfair blocks in a row while an honest side was exposed.
    pub height: u32,
    pub unfair: u32,
    /// The newest Bitcoin block is a fair one. One that a reorg undoes would not count as such.
    pub is_firm: bool,
    pub pulsar: Phase,
    /// By chain.
    pub outputs: [[Option<Output>; 2]; 2],
    /// By role. `None` is the hostile side.
    pub parties: [Option<Party>; 2],
    /// An honest side has sent a claim.
    pub is_secret_out: bool,
    /// An honest side has signed a release that it must not sign.
    pub has_wrong_release: bool,
    pub is_over: bool,
}

impl World {
    pub fn new(instance: &Instance) -> Self {
        let outputs = |role| {
            let (payments, stage) = match role {
                _ if instance.is_hostile(role) => (instance.payments, Stage::Unsent),
                Role::Buyer => (instance.outside, Stage::Sent),
                Role::Seller => (&[][..], Stage::Sent),
            };
            [0, 1].map(|index| payments.get(index).map(|&payment| Output::new(payment, stage)))
        };
        let party = |role| Party { swap: instance.swap(role), payment: None, is_recovered: false };
        Self {
            height: 0,
            unfair: 0,
            is_firm: false,
            pulsar: Phase::Open,
            outputs: ROLES.map(outputs),
            parties: ROLES.map(|role| (!instance.is_hostile(role)).then(|| party(role))),
            is_secret_out: false,
            has_wrong_release: false,
            is_over: false,
        }
    }

    pub fn on(&self, chain: Chain) -> impl Iterator<Item = &Output> {
        self.outputs[chain as usize].iter().flatten()
    }

    pub fn output(&mut self, chain: Chain, index: usize) -> &mut Output {
        self.outputs[chain as usize][index].as_mut().unwrap()
    }

    pub fn party(&mut self, role: Role) -> &mut Party {
        self.parties[role as usize].as_mut().unwrap()
    }

    /// Whether an honest side has revealed the secret or signed a second lock. Until then it may
    /// stay away for as long as it likes.
    pub fn is_exposed(&self) -> bool {
        self.parties.iter().flatten().any(|Party { swap, .. }| match swap.is_initiator() {
            true => swap.revealed || self.is_secret_out,
            false => self.on(swap.role.pays_on()).next().is_some(),
        })
    }

    /// Whether the hostile side can sign the transaction of this kind for an output on `chain`.
    pub fn is_hostile(&self, instance: &Instance, chain: Chain, kind: Kind) -> bool {
        let payer = ROLES[chain as usize];
        match kind {
            // To withhold its lock does all that to revoke it would.
            Kind::Revoke => false,
            Kind::Lock | Kind::Refund => instance.is_hostile(payer),
            Kind::Claim => {
                let has_secret = self.is_secret_out || chain == instance.terms.offer.second_chain();
                instance.is_hostile(payer.opposite()) && has_secret
            }
        }
    }

    /// Whether the newest block of its chain could hold this transaction.
    pub fn can_mine(&self, instance: &Instance, Tx(chain, index, kind): Tx) -> bool {
        let outputs = &self.outputs[chain as usize];
        let Some(output) = &outputs[index] else { return false };
        if output.is_mined(kind) || output.is_mined(kind.rival()) {
            return false;
        }
        let has_timed_out = match chain {
            Chain::Bitcoin => self.height > instance.terms.offer.bitcoin_refund_height,
            Chain::Pulsar => self.pulsar != Phase::Open,
        };
        let is_forged = output.payment == Payment::Forged;
        let is_valid = match kind {
            // Two payments are numbered in the order in which they are mined.
            Kind::Lock => index == 0 || outputs[0].is_some_and(|first| first.is_mined(Kind::Lock)),
            Kind::Revoke => true,
            Kind::Claim => output.is_mined(Kind::Lock),
            Kind::Refund => {
                output.is_mined(Kind::Lock) && (has_timed_out || output.is_released || is_forged)
            }
        };
        is_valid && (output.stage(kind) == Stage::Sent || self.is_hostile(instance, chain, kind))
    }

    pub fn mine(&mut self, instance: &Instance, Tx(chain, index, kind): Tx) {
        let has_deadline = instance.terms.offer.flow == Flow::PayFirst && chain == Chain::Bitcoin;
        let is_late = has_deadline && kind == Kind::Lock && self.height > PAY_BY;
        let output = self.output(chain, index);
        output.stages[kind as usize] = Stage::Shallow;
        output.is_late |= is_late;
    }

    pub fn has_shallow(&self, chain: Chain) -> bool {
        self.on(chain).any(|output| output.stages.contains(&Stage::Shallow))
    }

    /// Gives every block its depth.
    pub fn bury(&mut self, chain: Chain) {
        for output in self.outputs[chain as usize].iter_mut().flatten() {
            for kind in Kind::ALL {
                if output.is_mined(kind) {
                    output.stages[kind as usize] = Stage::Deep;
                    // It no longer matters whether the loser was sent.
                    output.stages[kind.rival() as usize] = Stage::Unsent;
                }
            }
        }
    }

    /// Undoes every shallow block.
    pub fn reorg(&mut self, instance: &Instance, chain: Chain) {
        for kind in Kind::ALL {
            let is_hostile = self.is_hostile(instance, chain, kind);
            for output in self.outputs[chain as usize].iter_mut().flatten() {
                if output.stage(kind) == Stage::Shallow {
                    output.stages[kind as usize] =
                        if is_hostile { Stage::Unsent } else { Stage::Sent };
                    output.is_late &= kind != Kind::Lock;
                }
            }
        }
    }

    /// Whether the other side has taken more for good than `role` has got or can still claim.
    pub fn has_lost(&self, instance: &Instance, role: Role) -> bool {
        let (ours, theirs) = (role.pays_on(), role.pays_on().other());
        let is_taken = |lock: &&Output| lock.stage(Kind::Claim) == Stage::Deep && !lock.is_forfeit;
        let taken = self.on(ours).filter(is_taken).map(|lock| instance.amount(ours, lock.payment));
        let is_covered = self.on(theirs).any(|lock| {
            let is_there = lock.is_mined(Kind::Lock) && lock.stage(Kind::Refund) != Stage::Deep;
            is_there && lock.payment != Payment::Short
        });
        taken.sum::<u64>() > u64::from(is_covered) * instance.terms.offer.amount(ours)
    }

    pub fn ending(&self, instance: &Instance, role: Role) -> Option<Ending> {
        let Party { swap, is_recovered, .. } = self.parties[role as usize].as_ref()?;
        let (chain, theirs) = (role.pays_on(), self.on(role.pays_on().other()));
        let ours = || self.on(chain).filter(|lock| lock.is_mined(Kind::Lock));
        let kept = || ours().filter(|lock| !lock.is_mined(Kind::Refund));
        let is_received =
            |lock: &&Output| lock.is_mined(Kind::Claim) && lock.payment != Payment::Short;
        let paid = kept().filter(|lock| !lock.is_forfeit);
        Some(Ending {
            state: swap.state,
            is_misled: *is_recovered && instance.payments.contains(&Payment::Larger),
            has_forfeited: ours().any(|lock| lock.is_forfeit && lock.is_mined(Kind::Claim)),
            price: instance.terms.offer.amount(chain),
            paid: paid.map(|lock| instance.amount(chain, lock.payment)).sum(),
            received: theirs.filter(is_received).count() as u64,
            refunded: ours().filter(|lock| lock.is_mined(Kind::Refund)).count() as u64,
            open: kept().filter(|lock| !lock.is_mined(Kind::Claim)).count() as u64,
        })
    }
}
