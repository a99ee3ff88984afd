//! The swap state machine (docs/protocol.md, section 9). It does no I/O.
//!
//! Every step decides afresh from the saved [`Swap`] and an [`Observation`] of both chains. The
//! record holds only what a reorg cannot take back, so restarts and reorgs need no code of their own.

use serde::{Deserialize, Serialize};

use crate::keys::Secret;
use crate::observation::{Depth, Funding, Leg, Lock, Observation};
use crate::terms::{Role, Safety, Terms};

/// Where a swap stands. A reorg can move it back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// The seller's lock is short of its depth.
    LockingCoins,
    /// The buyer's lock is short of its depth.
    LockingBtc,
    /// Both locks stand, and the seller has yet to reveal the secret.
    Locked,
    /// Our claim is short of its depth.
    Claiming,
    /// The trade is off, and our lock has yet to time out.
    AwaitingRefund,
    /// Our refund is short of its depth.
    Refunding,
    /// We have what we traded for.
    Completed,
    /// We have our own funds back.
    Refunded,
    /// The trade is off, and we locked nothing.
    Cancelled,
    /// The other side took both legs, as it can if we stay away for longer than the margin.
    Lost,
}

impl State {
    /// Whether the swap has ended.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Refunded | Self::Cancelled | Self::Lost)
    }
}

/// A transaction to get confirmed. It is asked for at every step until a block holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Pay our lock, with the payment already signed if there is one.
    Fund,
    /// Spend the inputs of our pending Bitcoin payment back to ourselves.
    Revoke,
    /// Claim the lock with this index on the other side's leg.
    Claim(usize),
    /// Refund the lock with this index on our leg.
    Refund(usize),
}

/// What a party remembers of a swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Swap {
    /// The agreement.
    pub terms: Terms,
    /// Our side of it.
    pub role: Role,
    /// Our demands, as they were when we agreed.
    pub safety: Safety,
    /// Where it stood at the last step.
    pub state: State,
    /// False once we have signed a payment, and after a rescue, when one may be on its way.
    pub may_fund: bool,
    /// We will neither fund nor be the first to reveal.
    pub abandoned: bool,
    /// The secret may be public.
    pub revealed: bool,
    /// The secret, once a chain or a mempool has shown it.
    pub learned: Option<Secret>,
}

/// A leg together with the amount and depth that we ask of it.
#[derive(Clone, Copy)]
struct Side<'a> {
    leg: &'a Leg,
    principal: Option<(usize, &'a Lock)>,
    depth: u32,
}

impl<'a> Side<'a> {
    fn new(leg: &'a Leg, amount: u64, depth: u32) -> Self {
        Self { leg, principal: leg.principal(amount), depth }
    }

    fn claim(self) -> Option<Depth> {
        self.principal.and_then(|(_, lock)| lock.claim())
    }

    fn refund(self) -> Option<Depth> {
        self.principal.and_then(|(_, lock)| lock.refund())
    }

    fn buried(self, depth: Option<Depth>) -> bool {
        depth.is_some_and(|depth| depth.reaches(self.depth))
    }

    fn is_deep(self) -> bool {
        self.buried(self.principal.map(|(_, lock)| lock.depth))
    }

    /// Whether the agreed lock can be relied on: deep, unspent and seen by a node that is current.
    fn is_sound(self) -> bool {
        let unspent = self.principal.is_some_and(|(_, lock)| lock.spend.is_none());
        self.leg.current && self.is_deep() && unspent
    }

    /// Whether the payer has funds on this leg, or on their way to it, whose fate is open.
    fn is_at_stake(self) -> bool {
        let in_flight = match self.leg.funding {
            None => false,
            Some(Funding::Pending) => true,
            Some(Funding::Mined) => self.leg.locks.is_empty(),
            Some(Funding::Displaced(depth)) => depth < self.depth,
        };
        let settled = |lock: &Lock| self.buried(lock.spend.map(|(_, depth)| depth));
        in_flight || !self.leg.locks.iter().all(settled)
    }
}

impl Swap {
    /// A swap that has just been agreed.
    pub fn new(terms: Terms, role: Role, safety: Safety) -> Self {
        Self {
            terms,
            role,
            safety,
            state: State::LockingCoins,
            may_fund: true,
            abandoned: false,
            revealed: false,
            learned: None,
        }
    }

    /// Brings the record up to date and says what to send. Save the record before sending anything.
    pub fn step(&mut self, seen: &Observation) -> Vec<Action> {
        let (offer, safety) = (&self.terms.offer, &self.safety);
        let btc = seen.bitcoin.as_ref().map(|leg| Side::new(leg, offer.sats, safety.bitcoin_depth));
        let coins =
            seen.pulsar.as_ref().map(|leg| Side::new(leg, offer.atoms, safety.pulsar_depth));
        let (ours, theirs) = match self.role {
            Role::Seller => (coins, btc),
            Role::Buyer => (btc, coins),
        };
        let left = offer.bitcoin_refund_height.saturating_sub(seen.height);

        let shown = |side: Option<Side>| side?.leg.secret();
        self.learned = self.learned.or_else(|| shown(btc)).or_else(|| shown(coins));
        self.may_fund &= ours.is_none_or(|ours| ours.leg.funding.is_none());
        self.abandoned |= self.is_too_late(ours, left);
        self.revealed |= self.learned.is_some() || self.may_reveal(btc, coins);

        let mut actions = Vec::new();
        actions.extend(theirs.and_then(|theirs| self.claim(ours, theirs)));
        if let Some(ours) = ours {
            actions.extend(self.fund(ours, theirs));
            actions.extend(self.refunds(ours, theirs));
        }
        if let (Some(ours), Some(theirs)) = (ours, theirs) {
            self.state = self.describe(ours, theirs);
        }
        actions
    }

    /// Whether our next move would come too close to the Bitcoin time-out, `left` blocks away.
    fn is_too_late(&self, ours: Option<Side>, left: u32) -> bool {
        let Safety { margin, bitcoin_depth, .. } = self.safety;
        let unfunded = ours.is_some_and(|ours| match (self.role, ours.leg.funding) {
            (_, Some(Funding::Mined)) | (Role::Seller, Some(Funding::Pending)) => false,
            _ => ours.principal.is_none_or(|(_, lock)| !lock.depth.is_mined()),
        });
        let reserve = match self.role {
            _ if !unfunded => 0,
            Role::Seller => margin,
            Role::Buyer => bitcoin_depth,
        };
        left <= margin.saturating_add(reserve)
    }

    /// The seller reveals only against a sound lock, and only once the buyer can claim in turn.
    fn may_reveal(&self, btc: Option<Side>, coins: Option<Side>) -> bool {
        self.role == Role::Seller
            && !self.abandoned
            && btc.is_some_and(Side::is_sound)
            && coins.is_some_and(Side::is_deep)
    }

    fn fund(&self, ours: Side, theirs: Option<Side>) -> Option<Action> {
        let wanted = !self.abandoned
            && ours.leg.current
            && theirs.is_some_and(|theirs| match self.role {
                Role::Seller => theirs.leg.current,
                Role::Buyer => theirs.is_sound(),
            });
        match (ours.leg.funding, self.role) {
            (None, _) if wanted && self.may_fund && ours.principal.is_none() => Some(Action::Fund),
            // A late Pulsar lock is harmless: the secret stays ours and we refund it.
            (Some(Funding::Pending), Role::Seller) => Some(Action::Fund),
            // A late Bitcoin lock is not: the seller could refund the coins and then claim it.
            (Some(Funding::Pending), Role::Buyer) if self.abandoned => Some(Action::Revoke),
            (Some(Funding::Pending), Role::Buyer) if wanted => Some(Action::Fund),
            _ => None,
        }
    }

    /// Once the secret is out we claim, however late, unless we are getting our own funds back.
    fn claim(&self, ours: Option<Side>, theirs: Side) -> Option<Action> {
        let (index, lock) = theirs.principal?;
        let withdrawing = ours.is_some_and(|ours| {
            let never_seen = self.learned.is_none();
            ours.refund().is_some_and(Depth::is_mined) || (ours.leg.refundable && never_seen)
        });
        (self.revealed && lock.is_open() && !withdrawing).then_some(Action::Claim(index))
    }

    /// After the time-out we take back every lock on our leg but the one that we are paid for.
    fn refunds<'a>(
        &self,
        ours: Side<'a>,
        theirs: Option<Side>,
    ) -> impl Iterator<Item = Action> + 'a {
        let paid = theirs.map_or(self.state == State::Completed, |theirs| {
            let claimable = self.revealed && theirs.leg.current && theirs.is_deep();
            theirs.claim().is_some_and(Depth::is_mined) || (claimable && !theirs.leg.refundable)
        });
        let traded = ours.principal.filter(|_| paid).map(|(index, _)| index);
        let due = move |(index, lock): (usize, &Lock)| {
            let due = ours.leg.refundable && lock.is_open() && Some(index) != traded;
            due.then_some(Action::Refund(index))
        };
        ours.leg.locks.iter().enumerate().filter_map(due)
    }

    fn describe(&self, ours: Side, theirs: Side) -> State {
        let (btc, coins) = if self.role == Role::Buyer { (ours, theirs) } else { (theirs, ours) };
        let called_off = self.abandoned || matches!(ours.leg.funding, Some(Funding::Displaced(_)));
        // A claim takes nothing of ours if someone else paid the lock.
        let funded = ours.leg.funding.map_or(!self.may_fund, |funding| funding == Funding::Mined);
        let refunded = ours.leg.locks.iter().any(|lock| lock.refund().is_some());
        let paid_out = ours.claim().filter(|_| funded && !refunded);
        if theirs.buried(theirs.claim()) {
            State::Completed
        } else if ours.buried(paid_out) && theirs.buried(theirs.refund()) {
            State::Lost
        } else if paid_out.or(theirs.claim()).is_some() || self.claim(Some(ours), theirs).is_some()
        {
            State::Claiming
        } else if called_off && ours.is_at_stake() {
            if ours.leg.refundable { State::Refunding } else { State::AwaitingRefund }
        } else if called_off {
            if refunded { State::Refunded } else { State::Cancelled }
        } else if !coins.is_deep() {
            State::LockingCoins
        } else if !btc.is_deep() {
            State::LockingBtc
        } else {
            State::Locked
        }
    }
}
