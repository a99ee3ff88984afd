//! The events of an exhaustive check, and its properties.
//!
//! The assumptions are the only limits on the order of events, and they apply only once an honest
//! side is [exposed](World::is_exposed):
//! - Among any `margin` Bitcoin blocks one is *fair*: the honest sides run just before it, and it
//!   holds what they send, or else a valid rival. A block that is undone does not count.
//! - So is one Pulsar block of the grace, which may begin at any time after the refund height.
//! - For a pay-first maker, so is one more, by a margin after that height.

use stateright::{Model, Property};

use super::bridge::{Disk, Sight};
use super::instance::{Assumption, Fault, Instance, SAFETY};
use super::world::{Output, Phase, Stage, Tx, World};
use crate::machine::{Reason, State};
use crate::model::ending::LOSS;
use crate::model::{Kind, ROLES};
use crate::terms::{Chain, Role};

pub const KEEPS_FUNDS: &str = "an honest side keeps its principal";
pub const ENDINGS: [&str; 3] = ["a swap completes", "one is refunded", "one is cancelled"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// One round of a side's worker on one chain.
    Work(Role, Chain, Sight, Disk),
    CallOff(Role),
    /// The initiator gets the release of the first leg's output with this index.
    Release(usize),
    /// The side loses its database, and takes the swap up from its exported file.
    Rescue {
        role: Role,
        keeps_payment: bool,
    },
    /// The same by the words alone, where that finds another lock than the agreed one.
    Search(Role),
    /// The newest block holds this too.
    Mine(Tx),
    Reorg(Chain),
    BuryPulsar,
    /// A Bitcoin block that owes the honest sides nothing.
    UnfairBlock,
    /// The grace passes with no fair block.
    UnfairGrace,
    FairBlock {
        chain: Chain,
        sight: Sight,
        rivals_win: bool,
    },
    /// Fair blocks follow until nothing is left to do.
    Settle,
}

impl Instance {
    fn sights(&self) -> impl Iterator<Item = Sight> {
        [Sight::Blocks].into_iter().chain(self.allows(Fault::Outage).then_some(Sight::OneChain))
    }

    fn events_of(&self, role: Role, world: &World, events: &mut Vec<Event>) {
        let Some(party) = &world.parties[role as usize] else { return };
        for chain in Chain::BOTH {
            let lagging = self.allows(Fault::Lag).then_some(Sight::Lagging);
            for sight in self.sights().chain([Sight::Mempools]).chain(lagging) {
                events.push(Event::Work(role, chain, sight, Disk::Works));
            }
            if self.allows(Fault::FullDisk) {
                events.push(Event::Work(role, chain, Sight::Blocks, Disk::Full));
                if party.swap.owes_answer() {
                    events.push(Event::Work(role, chain, Sight::Blocks, Disk::FullAtCallOff));
                }
            }
        }
        if self.allows(Fault::CallOff) && !party.swap.abandoned && !party.swap.revealed {
            events.push(Event::CallOff(role));
        }
        if self.allows(Fault::Rescue) {
            let may_be_misled = !party.swap.is_initiator() && world.inferred_terms(self).is_some();
            events.extend(may_be_misled.then_some(Event::Search(role)));
            events.push(Event::Rescue { role, keeps_payment: false });
            events.extend(party.payment.map(|_| Event::Rescue { role, keeps_payment: true }));
        }
        if party.swap.is_initiator() {
            for (index, output) in world.outputs[role as usize].iter().enumerate() {
                let is_news = |lock: &Output| {
                    let exists = lock.is_released || self.hostile.is_some();
                    let is_useful = lock.stage(Kind::Lock) != Stage::Unsent && !lock.is_settled();
                    exists && is_useful && !lock.release_is_held[role as usize]
                };
                events.extend(output.filter(is_news).map(|_| Event::Release(index)));
            }
        }
    }

    fn fair_block(&self, world: &mut World, chain: Chain, sight: Sight, rivals_win: bool) {
        let mut sent = Vec::new();
        for role in ROLES {
            sent.extend(world.work(self, (role, chain), sight, Disk::Works));
        }
        sent.extend(self.voiding(world, chain).inspect(|&tx| world.send(tx)));
        if chain == Chain::Bitcoin {
            world.bury(chain);
            (world.height, world.unfair, world.is_firm) = (world.height + 1, 0, true);
        }
        for tx @ Tx(_, index, kind) in sent {
            let rival = Tx(chain, index, kind.rival());
            let winner = if rivals_win && world.can_mine(self, rival) { rival } else { tx };
            if world.can_mine(self, winner) {
                world.mine(self, winner);
            }
        }
        if chain == Chain::Pulsar {
            world.bury(chain);
        }
    }

    /// What a user sends by hand to void a second lock that the wallet has forgotten.
    fn voiding(&self, world: &World, chain: Chain) -> Option<Tx> {
        let party = world.parties[chain as usize].as_ref()?;
        let is_lost = party.payment.is_none() && !party.swap.is_initiator();
        let is_due = is_lost && self.withdrawn != Some(Assumption::Voiding);
        let lock = world.outputs[chain as usize][0]?;
        (is_due && !lock.is_mined(Kind::Lock)).then_some(Tx(chain, 0, Kind::Revoke))
    }

    fn pulsar_moves_on(&self, world: &mut World, sight: Sight, rivals_win: bool) {
        if world.pulsar == Phase::Open {
            if self.terms.offer.grace >= SAFETY.pulsar_depth {
                self.fair_block(world, Chain::Pulsar, sight, rivals_win);
            }
            world.pulsar = Phase::Expired;
        } else {
            self.fair_block(world, Chain::Pulsar, sight, rivals_win);
            // The maker reads that block, which may show the secret.
            world.work(self, (Role::Seller, Chain::Pulsar), sight, Disk::Works);
            world.pulsar = Phase::Settled;
        }
    }

    fn settle(&self, world: &mut World) {
        world.height = world.height.max(self.horizon());
        // One round each for a lock, a spend, the spend that it makes possible, its depth, and to
        // read that.
        for _ in 0..5 {
            self.pulsar_moves_on(world, Sight::Blocks, true);
            self.fair_block(world, Chain::Bitcoin, Sight::Blocks, true);
        }
        world.is_over = true;
    }

    fn faults(&self, world: &World) -> impl Iterator<Item = &'static str> {
        let endings = ROLES.map(|role| world.is_over.then(|| world.ending(self, role)).flatten());
        let is_other_honest = self.hostile.is_none();
        endings.into_iter().flatten().filter_map(move |ending| ending.fault(is_other_honest))
    }
}

impl Model for Instance {
    type State = World;
    type Action = Event;

    fn init_states(&self) -> Vec<World> {
        vec![World::new(self)]
    }

    fn actions(&self, world: &World, events: &mut Vec<Event>) {
        if world.is_over {
            return;
        }
        // Once each leg has had its locks, and they are spent for good, no order of events matters.
        let is_spent =
            |chain| world.on(chain).next().is_some() && world.on(chain).all(Output::is_settled);
        if world.height == self.horizon() || Chain::BOTH.into_iter().all(is_spent) {
            return events.push(Event::Settle);
        }
        for role in ROLES {
            self.events_of(role, world, events);
        }
        let is_exposed = world.is_exposed();
        let owes_pulsar =
            self.pulsar_settles_by().filter(|_| is_exposed && world.pulsar != Phase::Settled);
        let bitcoin_moves = owes_pulsar.is_none_or(|by| world.height < by);
        let pulsar_moves = world.height >= self.terms.offer.pulsar_refund_height
            && (world.pulsar == Phase::Open || owes_pulsar.is_some());
        for (chain, moves) in Chain::BOTH.into_iter().zip([pulsar_moves, bitcoin_moves]) {
            for index in 0..world.on(chain).count() {
                let txs = Kind::ALL.into_iter().map(|kind| Tx(chain, index, kind));
                events.extend(txs.filter(|&tx| world.can_mine(self, tx)).map(Event::Mine));
            }
            let is_firm = chain == Chain::Bitcoin && world.is_firm;
            if self.allows(Fault::Reorg) && world.has_shallow(chain) && !is_firm {
                events.push(Event::Reorg(chain));
            }
            for sight in self.sights().filter(|_| moves && is_exposed) {
                events.push(Event::FairBlock { chain, sight, rivals_win: false });
                if !world.on(chain).all(Output::is_settled) {
                    events.push(Event::FairBlock { chain, sight, rivals_win: true });
                }
            }
        }
        events.extend(world.has_shallow(Chain::Pulsar).then_some(Event::BuryPulsar));
        let may_be_unfair = bitcoin_moves && (world.unfair + 1 < SAFETY.margin || !is_exposed);
        events.extend((pulsar_moves && !is_exposed).then_some(Event::UnfairGrace));
        events.extend(may_be_unfair.then_some(Event::UnfairBlock));
    }

    fn next_state(&self, last: &World, event: Event) -> Option<World> {
        let mut world = last.clone();
        match event {
            Event::Work(role, chain, sight, disk) => {
                world.work(self, (role, chain), sight, disk);
            }
            Event::CallOff(role) => {
                let swap = &mut world.party(role).swap;
                swap.cancel(Reason::Cancelled).ok()?;
                swap.reason = None;
            }
            Event::Release(index) => {
                let chain = self.terms.offer.first_chain();
                let output = world.output(chain, index);
                (output.is_released, output.release_is_held[chain as usize]) = (true, true);
            }
            Event::Rescue { role, keeps_payment } => {
                world.rescue(self, role, self.terms, keeps_payment)?
            }
            Event::Search(role) => world.rescue(self, role, last.inferred_terms(self)?, false)?,
            Event::Mine(tx) => world.mine(self, tx),
            Event::Reorg(chain) => world.reorg(self, chain),
            Event::BuryPulsar => world.bury(Chain::Pulsar),
            Event::UnfairBlock => {
                world.bury(Chain::Bitcoin);
                let unfair = if world.is_exposed() { world.unfair + 1 } else { 0 };
                (world.height, world.unfair, world.is_firm) = (world.height + 1, unfair, false);
            }
            Event::UnfairGrace => world.pulsar = Phase::Expired,
            Event::FairBlock { chain: Chain::Pulsar, sight, rivals_win } => {
                self.pulsar_moves_on(&mut world, sight, rivals_win);
            }
            Event::FairBlock { chain, sight, rivals_win } => {
                self.fair_block(&mut world, chain, sight, rivals_win);
            }
            Event::Settle => self.settle(&mut world),
        }
        (world != *last).then_some(world)
    }

    /// The graph has cycles, in which `eventually` proves nothing. But every state that is not over
    /// has a new block or `Settle` among its events, and those lead to the end. So that every swap
    /// ends is an invariant of the states that are over.
    fn properties(&self) -> Vec<Property<Self>> {
        fn ends_in(world: &World, state: State) -> bool {
            world.is_over && world.parties.iter().flatten().any(|party| party.swap.state == state)
        }
        vec![
            Property::always(KEEPS_FUNDS, |instance: &Self, world: &World| {
                let has_lost = |role| !instance.is_hostile(role) && world.has_lost(instance, role);
                !ROLES.into_iter().any(has_lost)
                    && instance.faults(world).all(|fault| fault != LOSS)
            }),
            Property::always("every swap ends, and says how", |instance: &Self, world: &World| {
                instance.faults(world).next().is_none()
            }),
            Property::always("no release is wrong", |_, world: &World| !world.has_wrong_release),
            Property::sometimes(ENDINGS[0], |_, world| ends_in(world, State::Completed)),
            Property::sometimes(ENDINGS[1], |_, world| ends_in(world, State::Refunded)),
            Property::sometimes(ENDINGS[2], |_, world| ends_in(world, State::Cancelled)),
        ]
    }
}
