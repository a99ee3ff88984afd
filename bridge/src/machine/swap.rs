//! The rules of one swap: the side with the secret locks first.
//!
//! The *initiator* holds the secret and pays the first lock, which has the longer time-out. The
//! *participant* pays the second lock once the first is deep. The initiator claims the second lock,
//! which reveals the secret, and the participant then claims the first. The rules are the same
//! whichever chain each leg is on.
//!
//! Every step decides afresh from the saved [`Swap`] and an [`Observation`] of both chains. The
//! swap holds only what a reorg cannot take back, so restarts and reorgs need no code of their own.
//! With one leg missing from the observation, a step claims and refunds, but it never funds and
//! never reveals the secret.

use serde::{Deserialize, Serialize};

use super::observation::{Depth, Funding, Leg, LockOutput, Observation};
use super::state::{Action, State};
use crate::keys::Secret;
use crate::terms::{Chain, Role, Safety, Terms};

/// Why a swap cannot be cancelled.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the secret is out, so this swap can no longer be cancelled; it finishes by itself")]
pub struct SecretIsOut;

/// What a party remembers of a swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Swap {
    /// The agreement.
    pub terms: Terms,
    /// Our side of it.
    pub role: Role,
    /// Our time-outs and depths, as they were configured when we agreed.
    pub safety: Safety,
    /// Where it stood at the last step.
    pub state: State,
    /// False once we have signed a payment, and after a rescue, when one may be on its way.
    pub may_fund: bool,
    /// The user has cancelled, or it is too late: we will neither fund nor reveal the secret.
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
    principal: Option<(usize, &'a LockOutput)>,
    depth: u32,
}

impl<'a> Side<'a> {
    fn new(swap: &Swap, seen: &'a Observation, chain: Chain) -> Option<Self> {
        let leg = seen.leg(chain)?;
        let principal = leg.principal(swap.terms.offer.amount(chain));
        Some(Self { leg, principal, depth: swap.safety.depth(chain) })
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

    /// Whether the payer has funds on this leg, or on their way to it, that are not yet spent for good.
    fn is_at_stake(self) -> bool {
        let in_flight = match self.leg.funding {
            None => false,
            Some(Funding::Unsent | Funding::Pending) => true,
            Some(Funding::Mined) => self.leg.locks.is_empty(),
            Some(Funding::Displaced(depth)) => depth < self.depth,
        };
        let settled = |lock: &LockOutput| self.buried(lock.spend.map(|(_, depth)| depth));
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
            state: State::locking(terms.offer.first_chain()),
            may_fund: true,
            abandoned: false,
            revealed: false,
            learned: None,
        }
    }

    /// Brings the swap up to date and says what to do. Save it before doing any of that, and call
    /// [`Self::after_failed_save`] if that fails.
    pub fn step(&mut self, seen: &Observation) -> Vec<Action> {
        let chain = self.role.pays_on();
        let ours = Side::new(self, seen, chain).filter(|_| !self.may_have_missed_claim(seen));
        let theirs = Side::new(self, seen, chain.other());

        let shown = |side: Option<Side>| side?.leg.secret();
        self.learned = self.learned.or_else(|| shown(ours)).or_else(|| shown(theirs));
        self.may_fund &= ours.is_none_or(|ours| ours.leg.funding.is_none());
        self.abandoned |= self.is_too_late(ours, seen.height);
        self.revealed |= self.learned.is_some() || self.may_reveal(ours, theirs);

        let mut actions = Vec::new();
        actions.extend(theirs.and_then(|theirs| self.claim(ours, theirs, seen)));
        if let Some(ours) = ours {
            actions.extend(self.fund(ours, theirs));
            actions.extend(self.refunds(ours, theirs, seen));
        }
        if let (Some(ours), Some(theirs)) = (ours, theirs) {
            self.state = self.describe(ours, theirs, seen);
            if actions.is_empty() && self.is_long_over(seen) {
                actions.push(Action::Archive);
            }
        }
        actions
    }

    /// Takes back the part of a step that counts only once it is on disk. `before` is the swap as
    /// it was before that step.
    ///
    /// A restart would forget that we had revealed the secret or paid our lock, so we do neither.
    /// But a full disk must not cost us the money: refunds, revocations and claims with a public
    /// secret commit us to nothing new, and still go out.
    pub fn after_failed_save(&mut self, before: &Self, actions: &mut Vec<Action>) {
        self.revealed &= before.revealed || self.learned.is_some();
        actions.retain(|action| match action {
            Action::Claim(_) => self.revealed,
            Action::Refund(_) | Action::Revoke => true,
            Action::SignFunding | Action::SendFunding => false,
            Action::ReleaseFunding | Action::Archive => false,
        });
    }

    /// Calls the swap off at the user's wish. Whatever is locked comes back at its time-out.
    pub fn cancel(&mut self) -> Result<(), SecretIsOut> {
        self.abandoned |= !self.revealed;
        if self.revealed { Err(SecretIsOut) } else { Ok(()) }
    }

    /// The chain on which an action is performed.
    pub fn chain_of(&self, action: Action) -> Chain {
        match action {
            Action::Claim(_) => self.role.pays_on().other(),
            // Only the BTC wallet needs to be told: the other forgets a final payment by itself.
            Action::Archive => Chain::Bitcoin,
            _ => self.role.pays_on(),
        }
    }

    /// Whether we hold the secret and lock first.
    pub fn is_initiator(&self) -> bool {
        self.role.pays_on() == self.terms.offer.first_chain()
    }

    /// Whether we alone know the secret, and may yet reveal it.
    pub fn holds_secret(&self) -> bool {
        self.is_initiator() && !self.revealed && !self.abandoned
    }

    /// Whether we may have paid a lock that the initiator then claimed, all in blocks that could
    /// not be read. The swap would seem never to have been funded, and would end as cancelled
    /// while the other lock is ours to claim. So our leg then counts as unread.
    pub fn may_have_missed_claim(&self, seen: &Observation) -> bool {
        let chain = self.role.pays_on();
        let may_have_paid = !self.is_initiator() && !self.may_fund && !self.state.is_final();
        let is_blank = |ours: &Leg| ours.has_gap && ours.locks.is_empty() && ours.funding.is_none();
        // A node that is behind may not show the initiator's lock yet.
        let is_open =
            |theirs: &Leg| !theirs.current || theirs.locks.iter().any(LockOutput::is_open);
        may_have_paid
            && self.learned.is_none()
            && seen.leg(chain).is_some_and(is_blank)
            && seen.leg(chain.other()).is_none_or(is_open)
    }

    /// Whether our next move would come too close to the time-out of the second lock.
    fn is_too_late(&self, ours: Option<Side>, height: u32) -> bool {
        let (offer, Safety { margin, bitcoin_depth, .. }) = (self.terms.offer, self.safety);
        let unfunded = ours.is_some_and(|ours| match ours.leg.funding {
            Some(Funding::Mined) => false,
            Some(Funding::Unsent | Funding::Pending) if self.is_initiator() => false,
            _ => ours.principal.is_none_or(|(_, lock)| !lock.depth.is_mined()),
        });
        let time_to_lock = if self.is_initiator() { margin } else { bitcoin_depth };
        let left = offer.refund_height(offer.first_chain().other()).saturating_sub(height);
        left <= margin.saturating_add(if unfunded { time_to_lock } else { 0 })
    }

    /// The initiator reveals only against a sound lock, and only once the participant can claim in
    /// turn. A claim that cannot pay the going fee would give the secret away and never confirm.
    fn may_reveal(&self, ours: Option<Side>, theirs: Option<Side>) -> bool {
        self.holds_secret()
            && theirs.is_some_and(|theirs| theirs.is_sound() && !theirs.leg.fees_too_high)
            && ours.is_some_and(Side::is_deep)
    }

    fn fund(&self, ours: Side, theirs: Option<Side>) -> Option<Action> {
        let is_our_turn = |theirs: Side| match self.is_initiator() {
            true => theirs.leg.current && !theirs.leg.fees_too_high,
            false => theirs.is_sound(),
        };
        let wanted = !self.abandoned && ours.leg.current && theirs.is_some_and(is_our_turn);
        let Some(funding) = ours.leg.funding else {
            let is_due = wanted && self.may_fund && ours.principal.is_none();
            return is_due.then_some(Action::SignFunding);
        };
        match (funding, self.is_initiator()) {
            (Funding::Mined | Funding::Displaced(_), _) => None,
            // A late first lock is harmless, since the secret stays ours and we refund it. So one
            // that has timed out before our node took it can be let go, though it may yet confirm.
            (Funding::Unsent, true) if ours.leg.refundable => Some(Action::ReleaseFunding),
            (_, true) => Some(Action::SendFunding),
            // A late second lock is not: the initiator could refund its own and then claim ours.
            (_, false) if self.abandoned => Some(Action::Revoke),
            (_, false) => wanted.then_some(Action::SendFunding),
        }
    }

    /// Once the secret is out we claim, however late, unless we are getting our own funds back.
    fn claim(&self, ours: Option<Side>, theirs: Side, seen: &Observation) -> Option<Action> {
        let (index, lock) = theirs.principal?;
        let never_seen = self.learned.is_none();
        // Once our own lock has timed out, a secret that may still be private waits for a late
        // reading of that lock: the other side could use it to take both.
        let timed_out = seen.height >= self.terms.offer.refund_height(self.role.pays_on());
        // So does a public secret, if that reading may show our refund in a block.
        let may_be_refunded = matches!(self.state, State::Refunding | State::Refunded);
        let may_be_withdrawing = (timed_out && never_seen) || may_be_refunded;
        let withdrawing = ours.map_or(seen.is_late && may_be_withdrawing, |ours| {
            ours.refund().is_some_and(Depth::is_mined) || (ours.leg.refundable && never_seen)
        });
        (self.revealed && lock.is_open() && !withdrawing).then_some(Action::Claim(index))
    }

    /// After the time-out we take back every lock on our leg but the one that we are paid for.
    fn refunds<'a>(
        &self,
        ours: Side<'a>,
        theirs: Option<Side>,
        seen: &Observation,
    ) -> impl Iterator<Item = Action> + 'a {
        // With the secret out, a late reading of the other leg may show that we are being paid.
        let may_be_paid = self.state == State::Completed || (seen.is_late && self.revealed);
        let paid = theirs.map_or(may_be_paid, |theirs| {
            let claimable = self.revealed && theirs.leg.current && theirs.is_deep();
            theirs.claim().is_some_and(Depth::is_mined) || (claimable && !theirs.leg.refundable)
        });
        let traded = ours.principal.filter(|_| paid).map(|(index, _)| index);
        let due = move |(index, lock): (usize, &LockOutput)| {
            let due = ours.leg.refundable && lock.is_open() && Some(index) != traded;
            due.then_some(Action::Refund(index))
        };
        ours.leg.locks.iter().enumerate().filter_map(due)
    }

    /// Whether the swap ended a whole time-out ago, so that a reorg or a late lock is unlikely.
    fn is_long_over(&self, seen: &Observation) -> bool {
        let last_timeout = self.terms.offer.refund_height(self.terms.offer.first_chain());
        self.state.is_final()
            && seen.height >= last_timeout.saturating_add(self.safety.pulsar_timeout)
            && seen.both(|leg| leg.refundable && leg.current)
    }

    fn describe(&self, ours: Side, theirs: Side, seen: &Observation) -> State {
        let (first, second) = if self.is_initiator() { (ours, theirs) } else { (theirs, ours) };
        let called_off = self.abandoned || matches!(ours.leg.funding, Some(Funding::Displaced(_)));
        // A claim takes nothing of ours if someone else paid the lock.
        let funded = ours.leg.funding.map_or(!self.may_fund, |funding| funding == Funding::Mined);
        let refunded = ours.leg.locks.iter().any(|lock| lock.refund().is_some());
        let paid_out = ours.claim().filter(|_| funded && !refunded);
        if theirs.buried(theirs.claim()) {
            State::Completed
        } else if ours.buried(paid_out) && theirs.buried(theirs.refund()) {
            State::Lost
        } else if paid_out.or(theirs.claim()).is_some()
            || self.claim(Some(ours), theirs, seen).is_some()
        {
            State::Claiming
        } else if called_off && ours.is_at_stake() {
            if ours.leg.refundable { State::Refunding } else { State::AwaitingRefund }
        } else if called_off {
            if refunded { State::Refunded } else { State::Cancelled }
        } else if !first.is_deep() {
            State::locking(self.terms.offer.first_chain())
        } else if !second.is_deep() {
            State::locking(self.terms.offer.first_chain().other())
        } else {
            State::Locked
        }
    }
}
