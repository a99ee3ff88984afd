//! All that is saved of one swap. The names of these fields are the format of its file.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::observation::Observation;
use super::pruned::{SeenSpend, hides_outcome};
use super::state::{Action, State};
use super::swap::Swap;
use crate::keys::Nonce;
use crate::terms::{Chain, SwapId};

/// All that is saved of one swap.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub swap: Swap,
    /// Whether we gave the quote.
    pub maker: bool,
    pub created: u64,
    /// Derives a seller's secret. A rescue from the chains alone has none.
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
            Action::SignFunding | Action::ReleaseFunding | Action::Archive => None,
        }
    }
}

/// A leg as it was last seen. It is shown to the user, and stands in for blocks that are pruned.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LegSummary {
    pub lock_txid: Option<String>,
    /// Counted up to the depth that we ask for, as is the next.
    pub lock_confirmations: u32,
    pub spend_txid: Option<String>,
    pub spend_confirmations: u32,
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

    /// Whether we may yet sign a lock for this swap, so that no new swap may count on its coins.
    pub fn has_coins_promised(&self) -> bool {
        !self.archived && self.swap.may_fund && !self.swap.abandoned
    }

    /// Whether BTC is at stake, so that the swap goes ahead of those that cost a stranger nothing.
    pub fn is_urgent(&self) -> bool {
        let Swap { state, role, may_fund, .. } = self.swap;
        // Until we pay our own lock, an output to its script is a stranger's, and may be tiny.
        let is_stray = role.pays_on() == Chain::Bitcoin && may_fund;
        let is_locked = self.bitcoin.lock_txid.is_some() && !is_stray;
        state == State::Claiming || (is_locked && !state.is_final())
    }

    pub fn summary(&self, chain: Chain) -> &LegSummary {
        if chain == Chain::Bitcoin { &self.bitcoin } else { &self.pulsar }
    }

    pub fn id(&self) -> SwapId {
        self.swap.terms.offer.id()
    }
}
