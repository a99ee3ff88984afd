//! Everything that exists in one schedule, and how each honest side comes out of it.

use super::dice::Dice;
use super::ledger::{Ledger, Output, Payer};
use super::party::Party;
use super::setup::{Setup, Weather};
use crate::model::ending::Ending;
use crate::model::{Kind, ROLES};
use crate::terms::{Chain, Role};

/// When the hostile side does what, by Bitcoin height.
#[derive(Debug)]
pub struct Plan {
    pub locks_at: u32,
    /// `None` waits until it has its own lock back.
    pub claims_at: Option<u32>,
    /// It claims sooner if an honest refund is about to be mined.
    pub races: bool,
    /// When it hands over a release, or uses one that it has kept.
    pub releases_at: u32,
}

pub struct World {
    pub setup: Setup,
    pub plan: Plan,
    pub dice: Dice,
    /// By role. `None` is the hostile side.
    pub parties: [Option<Party>; 2],
    /// By chain.
    pub ledgers: [Ledger; 2],
    /// An honest side has sent a claim.
    pub is_secret_out: bool,
    /// An honest side has just paid or revealed, which is the worst moment for trouble.
    pub has_committed: bool,
    /// Set for the last blocks, in which everything settles.
    pub is_calm: bool,
    /// The first thing that an honest side did and must not do.
    pub misstep: Option<&'static str>,
}

impl World {
    pub fn new(setup: Setup, mut dice: Dice) -> Self {
        let offer = setup.terms.offer;
        let end = offer.refund_height(offer.first_chain()) + 2;
        // A pin is of use only to a side that waits.
        let odds = if setup.weather == Weather::Pinned { 8 } else { 2 };
        let plan = Plan {
            locks_at: dice.below(4) * dice.below(4),
            claims_at: dice.one_in(odds).then(|| dice.below(end)),
            races: dice.one_in(odds),
            releases_at: dice.below(2 * end),
        };
        let party = |role| (setup.hostile != Some(role)).then(|| Party::new(setup.record(role)));
        let ledger = |_| Ledger { going_rate: dice.between(3, 20).into(), ..Ledger::default() };
        Self {
            parties: ROLES.map(party),
            ledgers: Chain::BOTH.map(ledger),
            setup,
            plan,
            dice,
            is_secret_out: false,
            has_committed: false,
            is_calm: false,
            misstep: None,
        }
    }

    pub fn ledger(&self, chain: Chain) -> &Ledger {
        &self.ledgers[chain as usize]
    }

    pub fn outputs(&mut self, chain: Chain) -> &mut Vec<Output> {
        &mut self.ledgers[chain as usize].outputs
    }

    pub fn party(&mut self, role: Role) -> &mut Party {
        self.parties[role as usize].as_mut().unwrap()
    }

    /// The Bitcoin height.
    pub fn tip(&self) -> u32 {
        self.ledger(Chain::Bitcoin).height()
    }

    pub fn is_lucky(&mut self) -> bool {
        self.dice.below(16) < self.setup.luck
    }

    pub fn can_save(&self) -> bool {
        self.is_calm || !self.setup.full_disk.contains(&self.tip())
    }

    pub fn is_pulsar_steady(&self) -> bool {
        self.is_calm || self.setup.pulsar_resumes.is_some_and(|from| self.tip() >= from)
    }

    pub fn is_stalled(&self) -> bool {
        !self.is_pulsar_steady() && self.setup.stall.contains(&self.tip())
    }

    /// Whether the block after the one at `height` could hold a refund by the time-out.
    pub fn has_timed_out(&self, chain: Chain, height: u32) -> bool {
        let offer = &self.setup.terms.offer;
        let reference = match (chain, height.checked_sub(offer.grace)) {
            (Chain::Bitcoin, _) => height,
            (Chain::Pulsar, None) => return false,
            (Chain::Pulsar, Some(index)) => {
                self.ledger(chain).blocks.get(index as usize).map_or(self.tip(), |b| b.reference)
            }
        };
        reference >= offer.refund_height(chain)
    }

    /// The height up to which blocks count towards depth for `role`, with Bitcoin at `tip`.
    pub fn settled(&self, role: Role, chain: Chain, tip: u32) -> u32 {
        let newest = (tip + 1).saturating_sub(self.setup.safety[role as usize].bitcoin_depth);
        if chain == Chain::Bitcoin { tip } else { self.ledger(chain).height_referencing(newest) }
    }

    pub fn forbid(&mut self, has_happened: bool, what: &'static str) {
        self.misstep = self.misstep.or(has_happened.then_some(what));
    }

    /// Whether every honest side has ended, and every output is spent for good.
    pub fn has_ended(&self) -> bool {
        let is_spent = |ledger: &Ledger| {
            let is_deep =
                |output: &Output, kind| output.tx(kind).block.is_some_and(|at| at <= ledger.floor);
            ledger
                .outputs
                .iter()
                .all(|output| Kind::ALL[1..].iter().any(|&kind| is_deep(output, kind)))
        };
        self.parties.iter().flatten().all(|party| party.record.swap.state.is_final())
            && self.ledgers.iter().all(is_spent)
    }

    /// What has gone wrong for `role`, if it is honest.
    pub fn fault(&self, role: Role) -> Option<&'static str> {
        self.ending(role)?.fault(self.setup.hostile.is_none())
    }

    pub fn ending(&self, role: Role) -> Option<Ending> {
        let party = self.parties[role as usize].as_ref()?;
        let (chain, offer) = (role.pays_on(), &self.setup.terms.offer);
        let is_received = |lock: &&Output| {
            lock.is_mined(Kind::Claim) && lock.amount >= offer.amount(chain.other())
        };
        let received = self.ledger(chain.other()).outputs.iter().filter(is_received).count() as u64;
        let ours = || self.ledger(chain).outputs.iter().filter(|lock| lock.is_mined(Kind::Lock));
        let kept = || ours().filter(|lock| !lock.is_mined(Kind::Refund));
        let is_forfeit =
            |lock: &Output| lock.payer == Payer::Outside && self.is_secret_out && !lock.was_seen;
        let counts = |lock: &&Output| lock.payer != Payer::Hostile && !is_forfeit(lock);
        let is_decoy = |lock: &Output| lock.payer == Payer::Hostile && lock.is_mined(Kind::Claim);
        let mut theirs = self.ledger(chain.other()).outputs.iter();
        let took_larger =
            theirs.any(|lock| is_decoy(lock) && lock.amount > offer.amount(chain.other()));
        Some(Ending {
            state: party.record.swap.state,
            is_misled: party.is_recovered && (took_larger || ours().any(is_decoy)),
            has_forfeited: ours().any(|lock| is_forfeit(lock) && lock.is_mined(Kind::Claim)),
            price: offer.amount(chain),
            paid: kept().filter(counts).map(|lock| lock.amount).sum(),
            received,
            refunded: ours().filter(|lock| lock.is_mined(Kind::Refund)).count() as u64,
            open: kept().filter(|lock| !lock.is_mined(Kind::Claim)).count() as u64,
        })
    }
}
