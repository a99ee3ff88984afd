//! What a party remembers of a swap: only what a reorg cannot take back.

use serde::{Deserialize, Serialize};

use super::observation::{Leg, LockOutput, Observation};
use super::state::{Action, Approval, Reason, State};
use crate::keys::Secret;
use crate::terms::{Chain, LockId, Role, Safety, Terms};

/// Why a swap cannot be cancelled.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the secret is out, so this swap can no longer be cancelled; it finishes by itself")]
pub struct SecretIsOut;

/// What a party remembers of a swap.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Swap {
    /// The agreement.
    pub terms: Terms,
    /// Our side of it.
    pub role: Role,
    /// Our time-outs and depths, as they were configured when we agreed.
    pub safety: Safety,
    /// Where it stood at the last step.
    pub state: State,
    /// False once we have signed a payment, and whenever one may be on its way that we have not
    /// signed: after a rescue, or from an outside wallet.
    pub may_fund: bool,
    /// The user has cancelled, or it is too late: we will neither fund nor reveal the secret.
    pub abandoned: bool,
    /// The secret may be public.
    pub revealed: bool,
    /// The secret, once a chain or a mempool has shown it.
    pub learned: Option<Secret>,
    /// Why it was abandoned. The first release did not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<Reason>,
    /// The Bitcoin height by which the taker's lock must be in a block, if one was stated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pay_by: Option<u32>,
    #[serde(default)]
    pub approval: Approval,
    /// The first lock against which we, as participant, sign our own. It is never released.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traded: Option<LockId>,
    /// We have decided on a release, so the other side may hold one.
    #[serde(default)]
    pub has_released: bool,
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
            reason: None,
            pay_by: None,
            approval: Approval::Given,
            traded: None,
            has_released: false,
        }
    }

    /// Takes back the part of a step that counts only once it is on disk. `before` is the swap as
    /// it was before that step.
    ///
    /// A restart would forget that we had revealed the secret, paid our lock or released theirs, so
    /// we do none of that.
    /// But a full disk must not cost us the money: refunds, revocations and claims with a public
    /// secret commit us to nothing new, and still go out.
    pub fn after_failed_save(&mut self, before: &Self, actions: &mut Vec<Action>) {
        self.revealed &= before.revealed || self.learned.is_some();
        actions.retain(|action| match action {
            Action::Claim(_) => self.revealed,
            Action::Refund(_) | Action::Revoke => true,
            Action::SignFunding | Action::SendFunding | Action::Release(_) => false,
            Action::DropFunding | Action::Archive => false,
        });
    }

    /// Calls the swap off. Whatever is locked comes back once it is released, or at its time-out.
    pub fn cancel(&mut self, reason: Reason) -> Result<(), SecretIsOut> {
        if self.revealed {
            return Err(SecretIsOut);
        }
        self.abandon(reason);
        Ok(())
    }

    /// The first reason is the one that is kept.
    pub(super) fn abandon(&mut self, reason: Reason) {
        if !std::mem::replace(&mut self.abandoned, true) {
            self.reason = Some(reason);
        }
    }

    /// For a record that may be older than what we last did. We may have paid our lock since, so we
    /// neither pay it nor release anything.
    pub fn disarm(&mut self) {
        (self.may_fund, self.traded) = (false, None);
    }

    /// Whether our answer to the other side's lock is still to come: our own lock, or our claim.
    pub fn owes_answer(&self) -> bool {
        if self.is_initiator() { self.holds_secret() } else { self.may_fund && !self.abandoned }
    }

    /// The one lock on `leg` that is traded, and its index.
    pub fn principal<'a>(&self, leg: &'a Leg, chain: Chain) -> Option<(usize, &'a LockOutput)> {
        let is_fixed = chain == self.terms.offer.first_chain() && !self.may_fund;
        let traded =
            leg.locks.iter().enumerate().find(|(_, lock)| is_fixed && Some(lock.id) == self.traded);
        traded.or_else(|| leg.principal(self.terms.offer.amount(chain)))
    }

    /// The chain on which an action is performed.
    pub fn chain_of(&self, action: Action) -> Chain {
        match action {
            Action::Claim(_) => self.role.pays_on().other(),
            // Only the BTC wallet needs to be told: the other forgets a final payment by itself.
            Action::Archive => Chain::Bitcoin,
            // A release too, so that it cannot be signed while our own lock is being signed.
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
}
