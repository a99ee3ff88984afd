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

use super::observation::{Depth, Funding, LockOutput, Observation};
use super::side::Side;
use super::state::{Action, Approval, Reason, State};
use super::swap::Swap;
use super::{deadline, release};
use crate::terms::{Chain, Flow, Safety};

impl Swap {
    /// Brings the swap up to date and says what to do. Save it before doing any of that, and call
    /// [`Self::after_failed_save`] if that fails.
    pub fn step(&mut self, seen: &Observation) -> Vec<Action> {
        let chain = self.role.pays_on();
        let ours = Side::new(self, seen, chain).filter(|_| !self.may_have_missed_claim(seen));
        let theirs = Side::new(self, seen, chain.other());

        let shown = |side: Option<Side>| side?.leg.secret();
        self.learned = self.learned.or_else(|| shown(ours)).or_else(|| shown(theirs));
        self.may_fund &= ours.is_none_or(|ours| ours.leg.funding.is_none());
        let first = if self.is_initiator() { ours } else { theirs };
        let too_late = self.is_too_late(ours, seen.height).then_some(Reason::TooLate);
        let missed = first.and_then(|first| deadline::missed_payment(self, first));
        let released =
            ours.filter(|&ours| release::ends_swap(self, ours)).map(|_| Reason::OtherSide);
        if let Some(reason) = missed.or(released).or(too_late) {
            self.abandon(reason);
        }
        self.approval = theirs.map_or(self.approval, |theirs| deadline::approval(self, theirs));
        self.revealed |= self.learned.is_some() || self.may_reveal(ours, theirs);

        let mut actions = Vec::new();
        actions.extend(theirs.and_then(|theirs| self.claim(ours, theirs, seen)));
        if let Some(ours) = ours {
            actions.extend(self.fund(ours, theirs));
            actions.extend(self.refunds(ours, theirs, seen));
        }
        if let (Some(ours), Some(theirs)) = (ours, theirs) {
            if !self.is_initiator() && actions.contains(&Action::SignFunding) {
                self.traded = theirs.principal.map(|(_, lock)| lock.id);
            }
            let releases = release::due(self, ours, theirs);
            self.has_released |= !releases.is_empty();
            actions.extend(releases);
            self.state = self.describe(ours, theirs, seen);
            if actions.is_empty() && self.is_long_over(seen) {
                actions.push(Action::Archive);
            }
        }
        actions
    }

    /// Whether our next move would come too close to the time-out of the second lock.
    fn is_too_late(&self, ours: Option<Side>, height: u32) -> bool {
        let (offer, Safety { margin, bitcoin_depth, .. }) = (self.terms.offer, self.safety);
        let unfunded = ours.is_some_and(|ours| match ours.leg.funding {
            Some(Funding::Mined) => false,
            Some(Funding::Unsent | Funding::Pending) if self.is_initiator() => false,
            _ => ours.principal.is_none_or(|(_, lock)| !lock.depth.is_mined()),
        });
        // A Pulsar lock needs many Bitcoin blocks to become deep.
        let is_quick = !self.is_initiator() && self.role.pays_on() == Chain::Bitcoin;
        let time_to_lock = if is_quick { bitcoin_depth } else { margin };
        let left = offer.refund_height(offer.second_chain()).saturating_sub(height);
        left <= margin.saturating_add(if unfunded { time_to_lock } else { 0 })
    }

    /// The initiator reveals only against a sound lock, and only once the participant can claim in
    /// turn. A claim that cannot pay the going fee would give the secret away and never confirm.
    fn may_reveal(&self, ours: Option<Side>, theirs: Option<Side>) -> bool {
        // The secret opens every output with the lock's conditions, so a buyer who has paid twice
        // first takes the other payment back. A small one is not worth that wait, with which anyone
        // could hold the swap up.
        let may_repeat = self.terms.offer.flow == Flow::PayFirst;
        let is_at_risk = |ours: Side, lock: &LockOutput| {
            may_repeat && lock.amount >= self.terms.offer.sats / 10 && !ours.is_settled(lock)
        };
        let is_alone = |ours: Side| !ours.strays().any(|(_, lock)| is_at_risk(ours, lock));
        self.holds_secret()
            && self.approval == Approval::Given
            && theirs.is_some_and(|theirs| theirs.is_sound() && !theirs.leg.fees_too_high)
            && ours.is_some_and(|ours| ours.is_deep() && is_alone(ours))
    }

    fn fund(&self, ours: Side, theirs: Option<Side>) -> Option<Action> {
        let is_our_turn = |theirs: Side| match self.is_initiator() {
            true => theirs.leg.current && !theirs.leg.fees_too_high,
            false => self.approval == Approval::Given && theirs.is_sound(),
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
            (Funding::Unsent, true) if ours.leg.refundable => Some(Action::DropFunding),
            // BTC would be tied up for days, so it is taken back while that is possible.
            (_, true) if self.abandoned && self.role.pays_on() == Chain::Bitcoin => {
                Some(Action::Revoke)
            }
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
        // A reorg may undo our refund, so until that is deep we do not let go of a claim that
        // cannot be raced. A participant has time to wait for that depth, up to its last margin.
        let their_timeout = self.terms.offer.refund_height(self.role.pays_on().other());
        let can_wait =
            !self.is_initiator() && their_timeout.saturating_sub(seen.height) > self.safety.margin;
        let is_pressing = theirs.leg.current && !theirs.leg.refundable && !can_wait;
        let withdrawing = ours.map_or(seen.is_late && may_be_withdrawing, |ours| {
            if is_pressing {
                // After a repeated payment, any lock of the agreed amount can pay for the claim.
                let agreed = self.terms.offer.amount(self.role.pays_on());
                let mut locks = ours.leg.locks.iter().filter(|lock| lock.amount == agreed);
                return ours.principal.is_some() && locks.all(|lock| ours.buried(lock.refund()));
            }
            ours.refund().is_some_and(Depth::is_mined) || (ours.leg.refundable && never_seen)
        });
        (self.revealed && lock.is_open() && !withdrawing).then_some(Action::Claim(index))
    }

    /// After its time-out or its release we take back every lock on our leg but the one that we are paid for.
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
            let due = ours.leg.can_refund(lock) && lock.is_open() && Some(index) != traded;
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
        let refunds = || ours.leg.locks.iter().filter(|lock| lock.refund().is_some());
        let paid_out = ours.claim().filter(|_| funded && refunds().all(|lock| lock.released));
        let is_refunding = |lock: &LockOutput| ours.leg.can_refund(lock) && !ours.is_settled(lock);
        if theirs.buried(theirs.claim()) {
            State::Completed
        } else if ours.buried(paid_out) && theirs.buried(theirs.refund()) {
            State::Lost
        } else if paid_out.or(theirs.claim()).is_some()
            || self.claim(Some(ours), theirs, seen).is_some()
        {
            State::Claiming
        } else if called_off && ours.is_at_stake() {
            if ours.leg.refundable || ours.leg.locks.iter().any(is_refunding) {
                State::Refunding
            } else {
                State::AwaitingRefund
            }
        } else if called_off {
            if refunds().next().is_some() { State::Refunded } else { State::Cancelled }
        } else if !first.is_deep() {
            State::locking(self.terms.offer.first_chain())
        } else if !second.is_deep() {
            State::locking(self.terms.offer.second_chain())
        } else {
            State::Locked
        }
    }
}
