//! All that is saved of one swap. The names of these fields are the format of its file.

use std::collections::BTreeMap;

use pulsar_consensus::Ratio;
use secp256k1::schnorr::Signature;
use serde::{Deserialize, Serialize};

use super::observation::{Leg, Observation};
use super::pruned::{SeenSpend, hides_outcome};
use super::state::{Action, Approval, Reason, State};
use super::summary::{Event, FirstLock, LegSummary};
use super::swap::Swap;
use crate::config::MakerAddress;
use crate::keys::Nonce;
use crate::terms::{Chain, Flow, LockId, SwapId};

/// The newest releases that are kept. Far fewer locks are looked at at once.
pub const MAX_RELEASES: usize = 16;
/// How far below the tip the search for a new swap's Bitcoin lock starts, in case of a reorg.
pub const REORG_ROOM: u32 = 12;
/// Reorgs could make the timeline as long as they liked.
const MAX_EVENTS: usize = 32;

/// All that is saved of one swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub swap: Swap,
    /// Whether we gave the quote.
    pub maker: bool,
    pub created: u64,
    /// Derives an initiator's secret. A rescue from the chains alone has none.
    pub nonce: Option<Nonce>,
    /// An outside address for our claim.
    pub payout: Option<String>,
    /// No Bitcoin lock can be in a lower block.
    pub first_height: u32,
    /// The height, on its own chain, since which each transaction has waited. Its fee rises with
    /// the blocks since then.
    pub waiting_since: BTreeMap<Purpose, u64>,
    pub bitcoin: LegSummary,
    pub pulsar: LegSummary,
    /// It ended so long ago that the chains are no longer watched for it.
    pub archived: bool,
    /// Its terms were inferred from the chains, where a lookalike may have misled us.
    #[serde(default)]
    pub inferred: bool,
    /// A buyer's newest payment of its lock, in case the wallet's file is lost while it is pending.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_lock: Option<SignedLock>,
    /// The spend of the Pulsar lock, as of the last reading that showed that lock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pulsar_spend: Option<SeenSpend>,
    /// An outside address for our refunds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refund_to: Option<String>,
    /// An outside wallet is to pay our lock.
    #[serde(default)]
    pub external: bool,
    /// On a taker's side, the maker.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub maker_address: Option<MakerAddress>,
    /// The maker's signed offer, as hex of its protobuf. With it, the taker can reopen the swap.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signed_offer: Option<String>,
    #[serde(default)]
    pub pricing: Pricing,
    /// Those that we have signed as participant, or received as initiator, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub releases: Vec<Release>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub first_locks: Vec<FirstLock>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub timeline: Vec<Event>,
}

/// What the amounts were worked out from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pricing {
    /// The maker's network fees, which are part of the amounts.
    pub maker_fee_sats: u64,
    /// On a maker's side, its price without the spread, at which its books value the coins.
    pub middle_price: Option<Ratio>,
    /// On a maker's side, the fees that it expects to lose if it locks and the swap fails.
    pub risk_sats: u64,
}

/// The participant's consent to an early refund of one output of the first leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub lock: LockId,
    pub amount: u64,
    pub signature: Signature,
}

/// A Bitcoin transaction that pays our lock in its first output.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedLock {
    pub transaction: bitcoin::Transaction,
    pub fee: bitcoin::Amount,
}

/// What one of our transactions is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Fund,
    Revoke,
    Claim,
    Refund,
}

impl Purpose {
    /// `None` for an action that sends nothing.
    pub fn of(action: Action) -> Option<Self> {
        match action {
            Action::SendFunding => Some(Self::Fund),
            Action::Revoke => Some(Self::Revoke),
            Action::Claim(_) => Some(Self::Claim),
            Action::Refund(_) => Some(Self::Refund),
            Action::SignFunding | Action::DropFunding | Action::Release(_) | Action::Archive => {
                None
            }
        }
    }
}

impl Record {
    pub fn new(swap: Swap, nonce: Option<Nonce>, first_height: u32, created: u64) -> Self {
        Self {
            swap,
            maker: false,
            created,
            nonce,
            payout: None,
            first_height,
            waiting_since: BTreeMap::new(),
            bitcoin: LegSummary::default(),
            pulsar: LegSummary::default(),
            archived: false,
            inferred: false,
            signed_lock: None,
            pulsar_spend: None,
            refund_to: None,
            external: false,
            maker_address: None,
            signed_offer: None,
            pricing: Pricing::default(),
            releases: Vec::new(),
            first_locks: Vec::new(),
            timeline: Vec::new(),
        }
    }

    /// [`Swap::step`], which also restarts the fee of any transaction that is no longer wanted.
    /// A Pulsar leg that [hides the outcome](hides_outcome) counts as unread.
    pub fn step(&mut self, seen: &Observation) -> Vec<Action> {
        let pulsar = seen.pulsar.clone().filter(|_| !hides_outcome(&self.swap, seen));
        let seen = &Observation { pulsar, ..seen.clone() };
        let actions = self.swap.step(seen);
        if seen.both(|leg| leg.current) {
            let is_wanted = |purpose| actions.iter().any(|&a| Purpose::of(a) == Some(purpose));
            self.waiting_since.retain(|&purpose, _| is_wanted(purpose));
        }
        actions
    }

    /// A leg with those of its locks marked of which we hold a release.
    pub fn marked(&self, mut leg: Leg, chain: Chain) -> Leg {
        let is_first = chain == self.swap.terms.offer.first_chain();
        for lock in &mut leg.locks {
            lock.released = is_first && self.release_of(lock.id, lock.amount).is_some();
        }
        leg
    }

    pub fn release_of(&self, lock: LockId, amount: u64) -> Option<&Release> {
        self.releases.iter().find(|release| (release.lock, release.amount) == (lock, amount))
    }

    pub fn add_release(&mut self, release: Release) {
        if self.release_of(release.lock, release.amount).is_none() {
            self.releases.push(release);
            self.releases.drain(..self.releases.len().saturating_sub(MAX_RELEASES));
        }
    }

    /// Whether a call-off can still end the swap early, since no second lock is known.
    pub fn can_call_off(&self) -> bool {
        let second = self.summary(self.swap.terms.offer.second_chain());
        let is_unsigned =
            if self.swap.is_initiator() { second.lock_txid.is_none() } else { self.swap.may_fund };
        is_unsigned && !self.swap.revealed
    }

    /// Whether the other side should hear that we have called the swap off. A maker that locks
    /// first does so at the opening, so our release is all that it can use.
    pub fn calls_off(&self) -> bool {
        self.swap.abandoned && self.can_call_off() && (self.maker || self.swap.is_initiator())
    }

    /// Our releases of locks that no block has spent yet.
    pub fn releases_to_send(&self) -> impl Iterator<Item = &Release> {
        let is_open = |release: &&Release| {
            self.first_locks.iter().any(|lock| lock.id == release.lock && !lock.is_spent)
        };
        self.releases.iter().filter(|_| !self.swap.is_initiator()).filter(is_open)
    }

    /// Whether a call-off or a release from the other side could move the swap on.
    pub fn awaits_notice(&self) -> bool {
        if !self.swap.is_initiator() {
            return self.swap.owes_answer();
        }
        let is_stuck =
            |lock: &FirstLock| !lock.is_spent && self.release_of(lock.id, lock.amount).is_none();
        self.first_locks
            .iter()
            .any(|lock| is_stuck(lock) && (!lock.is_principal || self.can_call_off()))
    }

    /// Follows the other side, which has called the swap off.
    pub fn accept_call_off(&mut self) {
        if self.can_call_off() {
            self.swap.abandon(Reason::OtherSide);
        }
    }

    /// Adds the swap's state to the timeline, if it is new.
    pub fn note_state(&mut self, time: u64, bitcoin_height: u32) {
        let state = self.swap.state;
        if self.timeline.last().is_none_or(|last| last.state != state) {
            self.timeline.push(Event { state, time, bitcoin_height });
            self.timeline.drain(1..=self.timeline.len().saturating_sub(MAX_EVENTS));
        }
    }

    /// Whether a maker has set nothing aside for this swap, and has yet to decide on it.
    pub fn is_unreserved(&self) -> bool {
        let is_undecided = matches!(self.swap.approval, Approval::Deferred | Approval::Due { .. });
        is_undecided && !self.swap.is_initiator() && self.swap.may_fund
    }

    /// Whether only a new block can move the swap on, so that it needs no round until then.
    pub fn waits_for_blocks(&self) -> bool {
        let is_unpaid = self.summary(self.swap.terms.offer.first_chain()).lock_txid.is_none();
        self.swap.state.is_final() || (is_unpaid && (self.external || self.is_unreserved()))
    }

    /// Whether a maker may delete the swap to make room. Nothing has come of it, and either it is
    /// called off or the taker can reopen it.
    pub fn may_be_forgotten(&self) -> bool {
        let swap = &self.swap;
        let is_untouched = swap.may_fund && swap.traded.is_none() && !swap.has_released;
        let is_unpaid = self.first_locks.is_empty()
            && self.bitcoin.lock_txid.is_none()
            && self.pulsar.lock_txid.is_none();
        let is_dispensable = match swap.reason {
            Some(reason) => reason != Reason::Cancelled,
            None => self.is_unreserved() && self.signed_offer.is_some(),
        };
        self.maker
            && swap.pay_by.is_some()
            && !swap.is_initiator()
            && is_untouched
            && is_unpaid
            && is_dispensable
    }

    /// Whether we may yet sign a lock for this swap, so that no new swap may count on its coins.
    pub fn has_coins_promised(&self) -> bool {
        !self.archived && self.swap.may_fund && !self.swap.abandoned && !self.is_unreserved()
    }

    /// Whether BTC is at stake, so that the swap goes ahead of those that cost a stranger nothing.
    pub fn is_urgent(&self) -> bool {
        let Swap { state, role, may_fund, terms, .. } = self.swap;
        // Until we pay our own lock, an output to the Bitcoin script puts nothing of ours at stake.
        let is_stray =
            may_fund && (role.pays_on() == Chain::Bitcoin || terms.offer.flow == Flow::PayFirst);
        let is_locked = self.bitcoin.lock_txid.is_some() && !is_stray;
        state == State::Claiming || (is_locked && !state.is_final())
    }

    /// The Bitcoin height at which the swap was agreed.
    pub fn opening_height(&self) -> u32 {
        self.first_height.saturating_add(REORG_ROOM)
    }

    pub fn summary(&self, chain: Chain) -> &LegSummary {
        if chain == Chain::Bitcoin { &self.bitcoin } else { &self.pulsar }
    }

    pub fn id(&self) -> SwapId {
        self.swap.terms.offer.id()
    }
}
